"""The layers that the widget owns. It never touches any other."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer

from napari_laglddmm.gui.layers.placement import CARRIED, KEPT, OUTPUT, LayerData, in_units_of

OPAQUE = (ImageLayer, Labels)
"""The kinds of layer that hide what is under them."""
FIRST_OVER_CARRIED = "velocity"
"""The lowest role that lies over what a result has carried."""
# A layer cannot change these, so it is replaced.
_FIXED = ("units", "rgb", "multiscale", "axis_labels")


class OutputLayers:
    """Layers by role, stacked as in `roles` and updated in place.

    `on_toggled` is told when one is shown, hidden or deleted. A deleted one stays away
    until `renew`.
    """

    def __init__(
        self, viewer: Any, roles: Sequence[str], on_toggled: Callable[[str, bool], None]
    ) -> None:
        self._viewer, self._roles, self._on_toggled = viewer, roles, on_toggled
        self._layers: dict[str, Any] = {}
        self._given: dict[str, dict[str, Any]] = {}
        self._deleted: set[str] = set()
        viewer.layers.events.removed.connect(self._on_removed)

    def get(self, role: str) -> Any:
        return self._layers.get(role)

    def is_deleted(self, role: str) -> bool:
        return role in self._deleted

    def is_hidden_by_user(self, role: str) -> bool:
        return (
            role in self._layers and self._given[role]["visible"] and not self._layers[role].visible
        )

    def renew(self) -> None:
        self._deleted.clear()

    def put(self, role: str, layer_data: LayerData, is_passing: bool = False) -> None:
        """Show the data. Only attributes that differ from last time are set, so the user's last.

        Passing data, which others will soon replace, leave the layer list and the sliders alone.
        """
        data, attributes, kind = layer_data
        attributes = {**attributes, "metadata": {**attributes["metadata"], OUTPUT: role}}
        layer, before = self._layers.get(role), self._given.get(role, {})
        self._given[role] = attributes
        if (
            layer is None
            or attributes.get("multiscale")
            or any(before.get(name) != attributes.get(name) for name in _FIXED)
        ):
            self._add(role, Layer.create(data, in_units_of(self._viewer.layers, attributes), kind))
        else:
            with ExitStack() as blocked:
                if is_passing and np.shape(data)[1:] == np.shape(layer.data)[1:]:
                    blocked.enter_context(self._viewer.layers.events.blocker())
                    if update_sliders := getattr(self._viewer, "_on_layers_change", None):
                        blocked.enter_context(layer.events.data.blocker(update_sliders))
                    # A thumbnail takes half as long as the rest. The last frame draws its own.
                    layer._update_thumbnail = lambda: None
                    blocked.callback(delattr, layer, "_update_thumbnail")
                layer.data = data
            set_attributes(
                layer, {n: v for n, v in attributes.items() if _differs(before.get(n), v)}
            )

    def set_visible(self, role: str, visible: bool) -> None:
        if (layer := self._layers.get(role)) and self._given[role]["visible"] != visible:
            self._given[role]["visible"] = visible
            if layer.visible != visible:
                layer.visible = visible

    def remove(self, roles: Iterable[str]) -> None:
        layers = [self._layers.pop(role) for role in list(roles) if role in self._layers]
        if layers:
            # Otherwise napari collects garbage after each one.
            with self._viewer.layers.batched_update():
                for layer in layers:
                    self._viewer.layers.remove(layer)

    def release(self, role: str, mark: object) -> None:
        """Leave a layer to the user, with a mark to know it by."""
        if layer := self._layers.pop(role, None):
            layer.metadata[KEPT] = mark
            del layer.metadata[OUTPUT]

    def raise_above(self, kinds: tuple[type, ...]) -> None:
        """Move our layers above all others of these kinds."""
        layers = self._viewer.layers
        for layer in reversed([each for each in layers if each in self._layers.values()]):
            if layers.index(layer) < (floor := self._floor(kinds)):
                layers.move(layers.index(layer), floor)
        self._uncover_carried()

    def _uncover_carried(self) -> None:
        """What a result has carried belongs over it, unless it would hide the result."""
        layers = self._viewer.layers
        under = self._roles[: self._roles.index(FIRST_OVER_CARRIED)]
        pictures = [each for role, each in self._layers.items() if role in under]
        for layer in reversed([each for each in layers if _lies_on_top(each)]):
            if layers.index(layer) < (top := max(map(layers.index, pictures), default=0)):
                layers.move(layers.index(layer), top + 1)

    def _floor(self, kinds: tuple[type, ...]) -> int:
        ours, layers = self._layers.values(), self._viewer.layers
        others = (e for e in layers if isinstance(e, kinds) and not (e in ours or _lies_on_top(e)))
        return max((layers.index(each) + 1 for each in others), default=0)

    def _add(self, role: str, layer: Any) -> None:
        self.remove([role])
        layers, rank = self._viewer.layers, self._roles.index(role)
        below, above = (
            [layers.index(self._layers[each]) for each in roles if each in self._layers]
            for roles in (self._roles[:rank], self._roles[rank:])
        )
        position = max(below) + 1 if below else min(above, default=self._floor(OPAQUE))
        if rank >= self._roles.index(FIRST_OVER_CARRIED):
            position = max([position, *(i for i, e in enumerate(layers, 1) if _lies_on_top(e))])
        self._layers[role] = layer
        layers.insert(position, layer)
        self._uncover_carried()
        layer.events.visible.connect(self._on_visible)

    def _on_visible(self, event: Any) -> None:
        for role, layer in list(self._layers.items()):
            if layer is event.source:
                self._on_toggled(role, layer.visible)

    def _on_removed(self, event: Any) -> None:
        for role in [role for role, layer in self._layers.items() if layer is event.value]:
            del self._layers[role]
            self._deleted.add(role)
            self._on_toggled(role, False)


def _lies_on_top(layer: Any) -> bool:
    is_opaque = isinstance(layer, ImageLayer) and layer.opacity == 1
    return bool(layer.metadata.get(CARRIED)) and not (is_opaque and layer.blending != "additive")


def set_attributes(layer: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        if name == "contrast_limits":
            layer.contrast_limits_range = value
        setattr(layer, name, value)


def _differs(before: Any, now: Any) -> bool:
    if isinstance(now, dict):
        return before.keys() != now.keys() or any(_differs(before[k], now[k]) for k in now)
    return before is not now and not np.array_equal(before, now)
