"""The layers that a widget owns. It never touches any other."""

from typing import Any

import numpy as np

from napari_laglddmm.gui.layers.placement import OUTPUT, LayerData

_GEOMETRY = ("scale", "translate", "affine")


class OutputLayers:
    """Layers by role, updated in place. One that the user deletes stays away until `renew`."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._layers: dict[str, Any] = {}
        self._placed: dict[str, dict[str, Any]] = {}
        self._deleted: set[str] = set()
        viewer.layers.events.removed.connect(self._on_removed)

    def get(self, role: str) -> Any:
        return self._layers.get(role)

    def is_due(self, role: str) -> bool:
        """Tell whether `put` would add a layer."""
        return role not in self._layers and role not in self._deleted

    def renew(self) -> None:
        self._deleted.clear()

    def remove(self, role: str) -> None:
        if role in self._layers:
            self._viewer.layers.remove(self._layers.pop(role))
        self._deleted.discard(role)

    def clear(self) -> None:
        for role in list(self._layers):
            self.remove(role)

    def put(
        self, role: str, layer_data: LayerData, style: dict[str, Any], above: str | None = None
    ) -> Any:
        """Show the data. `style` applies only to a new layer, so the user's changes last."""
        if role in self._deleted:
            return None
        data, attributes, kind = layer_data
        attributes = {**attributes, "metadata": {**attributes["metadata"], OUTPUT: role}}
        layer, before = self._layers.get(role), self._placed.get(role, {})
        self._placed[role] = attributes
        if layer is None or not _can_hold(before, attributes):
            return self._add(role, kind, data, {**attributes, **style}, above)
        for name in _GEOMETRY:
            if not np.array_equal(before[name], attributes[name]):
                setattr(layer, name, attributes[name])
        layer.data = data
        if before["name"] != attributes["name"] and layer.name.startswith(before["name"]):
            layer.name = attributes["name"]
        layer.metadata = attributes["metadata"]
        return layer

    def _add(
        self, role: str, kind: str, data: Any, attributes: dict[str, Any], above: str | None
    ) -> Any:
        layers = self._viewer.layers
        neighbour = self._layers.get(role) or self._layers.get(above or "")
        is_new = role not in self._layers
        position = len(layers) if neighbour is None else layers.index(neighbour) + is_new
        self.remove(role)
        layer = self._layers[role] = getattr(self._viewer, f"add_{kind}")(data, **attributes)
        if position < len(layers) - 1:
            layers.move(len(layers) - 1, position)
        return layer

    def _on_removed(self, event: Any) -> None:
        for role in [role for role, layer in self._layers.items() if layer is event.value]:
            del self._layers[role]
            self._deleted.add(role)


def _can_hold(before: dict[str, Any], attributes: dict[str, Any]) -> bool:
    same = all(before.get(key) == attributes.get(key) for key in ("units", "rgb"))
    return same and not (before.get("multiscale") or attributes.get("multiscale"))
