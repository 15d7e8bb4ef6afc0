"""Clicking landmark pairs on the two images, side by side above the result."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.live_run import register
from napari_laglddmm.gui.actions.views import show_start
from napari_laglddmm.gui.canvas.scene import NO_EXTRAS, THE_MATCH, Tile
from napari_laglddmm.gui.canvas.tiles import Layout
from napari_laglddmm.gui.layers.outputs import OPAQUE, set_attributes
from napari_laglddmm.gui.layers.placement import DRAWN, TO_WORLD, Placement, grey_scale_of
from napari_laglddmm.gui.layers.slices import current_view, index_at, viewer_unit
from napari_laglddmm.gui.state.pair import ROLES, SIDES, TITLES, Pair
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.request import (
    image_in,
    landmark_pairs,
    landmarks_of,
    placement_of,
    require_images,
    rotation_on_screen,
    target_of,
)
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine

COLOURS = ("#ff5252", "#40c4ff", "#ffd740", "#69f0ae", "#e040fb", "#ff9e40", "#b388ff", "#c6ff00")
LOOK = {
    "border_color": "black",
    "text": {"string": "{pair}", "color": "white", "anchor": "upper_left", "size": 10},
}
_CELLS = {"template": (-1, -0.5), "reference": (-1, 0.5)}
_GRAB_PIXELS, _CLICK_PIXELS = 10, 4
# Pairs that all lie this close already, as a share of the image, need no new pre-alignment.
_NEARLY_MATCHED = 0.03
_LEFT_BUTTON = 1


def residuals(run: PastRun, landmarks: list[Array]) -> Array:
    """Return how far each of the template's landmarks ends from its partner."""
    template, reference = landmarks
    if not len(template) or template.shape != reference.shape:
        return np.zeros(0)
    return np.linalg.norm(run.result.transform.apply_points(template) - reference, axis=1)


class LandmarkTool:
    """Open while the state's `tool` says so. It draws in Points layers of its own."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._viewer = controller, controller.viewer
        self._layers: dict[str, Any] = {}
        self._homes: dict[str, Placement] = {}
        self._tiles: dict[str, tuple[Placement, tuple[int, ...]]] = {}
        controller.changed.connect(self._follow_state)
        self._viewer.dims.events.order.connect(self._follow_axes)

    def open(self) -> None:
        controller, viewer, pair = self._controller, self._viewer, self._controller.state.pair
        require_images(pair)
        self.close()
        viewer.dims.ndisplay = 2
        controller.stage.begin(pair, OPAQUE)
        target, tiles = target_of(pair), {role: _tile(pair, role) for role in ROLES}
        layout = Layout(target, current_view(viewer, target.placement, target.grid))
        # Cells like the reference's, so that the points leave the sliders' steps as they are.
        steps = np.linalg.norm(target.placement.to_screen[:-1, :-1], axis=1)
        lattice = affine_matrix(steps, target.placement.to_screen[:-1, -1])
        points = {role: landmarks_of(pair, role) for role in ROLES}
        for role, tile in tiles.items():
            assert tile.image is not None
            placement = layout.placement_of(tile)
            self._tiles[role] = placement, grid_of(tile.image).shape
            self._homes[role] = placement_of(pair, role)
            layer = self._own_layer(pair, role, max(target.grid.shape) / 30)
            _place(layer, replace(placement, to_screen=lattice), points[role])
            pair = pair.with_choice(role, landmarks=layer)
            layer.events.data.connect(self._on_points)
        controller.state.tool = "landmarks"
        controller.choose(pair)
        self._layers = {role: pair.choice(role).landmarks for role in ROLES}
        scene, shown = controller.state.scene, (*tiles.values(), Tile("Match", (0, 0)))
        if scene.frame is None:
            show_start(controller, THE_MATCH, shown)
        else:
            controller.stage.draw(shown=THE_MATCH, tiles=shown, **NO_EXTRAS)
        viewer.mouse_drag_callbacks.append(self._on_mouse)
        self._prompt()

    def close(self) -> None:
        """Put the points back on the images themselves."""
        if not self._layers:
            return
        controller, state, layers = self._controller, self._controller.state, self._layers
        self._layers = {}
        self._viewer.mouse_drag_callbacks.remove(self._on_mouse)
        for role, layer in layers.items():
            layer.events.data.disconnect(self._on_points)
            points = apply_affine(Placement.of(layer, layer.ndim).affine, layer.data)
            _place(layer, self._homes[role], points)
            layer.visible = False
        controller.update(tool=None if state.tool == "landmarks" else state.tool)
        if any(tile.cell == _CELLS["template"] for tile in state.scene.tiles):
            controller.stage.draw(tiles=())
            is_paired = len({len(layer.data) for layer in layers.values()}) == 1
            controller.say("" if is_paired else "The last point has no partner, so it is not used.")

    def remove(self, index: int) -> None:
        for layer in self._layers.values():
            if index < len(layer.data):
                layer.remove([index])

    def _own_layer(self, pair: Pair, role: str, size: float) -> Any:
        layers, choice = self._viewer.layers, pair.choice(role)
        layer = choice.landmarks
        if layer is None or DRAWN not in layer.metadata:
            layer = self._viewer.add_points(
                ndim=pair.ndim,
                name=f"{choice.image.name} landmarks",
                size=size,
                features={"pair": np.zeros(0, int)},
                **LOOK,
                **{**self._homes[role].attributes(), "metadata": {DRAWN: True}},
            )
        layers.move(layers.index(layer), len(layers))
        layer.visible = True
        return layer

    def _follow_axes(self) -> None:
        if self._layers:
            self._controller.later(self.open)

    def _follow_state(self) -> None:
        state = self._controller.state
        has_lost_layer = any(layer not in state.pair.layers for layer in self._layers.values())
        if self._layers and (state.tool != "landmarks" or has_lost_layer):
            self._controller.later(self.close)

    def _on_mouse(self, _: Any, event: Any) -> Iterator[None]:
        """A click adds a point, a drag moves one or pans, and a right click removes a pair."""
        pressed, camera = np.array(event.pos), self._viewer.scene.camera
        if self._viewer.dims.ndisplay == 3 or event.modifiers:
            return
        grabbed = self._point_at(event.position)
        if grabbed and event.button != _LEFT_BUTTON:
            self.remove(grabbed[1])
        elif grabbed:
            camera.mouse_pan = False
            yield from self._drag(*grabbed, event)
            camera.mouse_pan = True
        elif event.button == _LEFT_BUTTON:
            position = event.position
            yield
            while event.type == "mouse_move":
                yield
            if np.abs(np.array(event.pos) - pressed).max() <= _CLICK_PIXELS:
                self._add(position)

    def _point_at(self, position: Any) -> tuple[str, int] | None:
        reach = _GRAB_PIXELS / self._viewer.scene.camera.zoom
        for role, layer in self._layers.items():
            placement = Placement.of(layer, layer.ndim)
            steps = np.diag(placement.to_screen)[:-1] / viewer_unit(self._viewer, placement)
            away = layer.data - index_at(self._viewer, position, placement)
            hidden = [a - self._viewer.dims.ndim for a in self._viewer.dims.not_displayed]
            is_in_slice = (np.abs(away[:, [a for a in hidden if a >= -layer.ndim]]) <= 0.5).all(1)
            distances = np.where(is_in_slice, np.linalg.norm(away * steps, axis=1), np.inf)
            if len(distances) and distances.min() <= reach:
                return role, int(distances.argmin())
        return None

    def _drag(self, role: str, index: int, event: Any) -> Iterator[None]:
        layer = self._layers[role]
        yield
        while event.type == "mouse_move":
            if self._role_at(event.position) == role:
                points = layer.data.copy()
                points[index] = index_at(
                    self._viewer, event.position, Placement.of(layer, layer.ndim)
                )
                layer.data = points
            yield

    def _role_at(self, position: Any) -> str | None:
        for role, (placement, shape) in self._tiles.items():
            index = index_at(self._viewer, position, placement)
            if ((index >= -0.5) & (index <= np.array(shape) - 0.5)).all():
                return role
        return None

    def _add(self, position: Any) -> None:
        """A second click on the same image moves the point that has no partner yet."""
        if (role := self._role_at(position)) and self._layers:
            layer, paired = self._layers[role], min(len(e.data) for e in self._layers.values())
            point = index_at(self._viewer, position, Placement.of(layer, layer.ndim))
            kept = layer.data[: -1 if len(layer.data) > paired else None]
            layer.data = np.vstack([kept, point])

    def _on_points(self, event: Any) -> None:
        if event.action in ("added", "changed", "removed"):
            self._controller.later(self._solve)

    def _solve(self) -> None:
        if not self._layers:
            return
        controller, state = self._controller, self._controller.state
        for layer in self._layers.values():
            _number(layer)
        if len({len(layer.data) for layer in self._layers.values()}) == 1:
            misses = residuals(state.run, landmark_pairs(state.pair)) if state.run else [np.inf]
            near = _NEARLY_MATCHED * target_of(state.pair).grid.extent.max()
            register(controller, warm=bool(len(misses)) and max(misses) < near)
        self._prompt()

    def _prompt(self) -> None:
        template, reference = (len(layer.data) for layer in self._layers.values())
        if template == reference:
            self._controller.say(
                "Click a point on one image, then its partner on the other. "
                "Drag to move a point; right-click to remove a pair."
            )
        else:
            role = ROLES[template > reference]
            self._controller.say(
                f"Click point {min(template, reference) + 1} on the {SIDES[role]} image."
            )


def _tile(pair: Pair, role: str) -> Tile:
    placement = placement_of(pair, role)
    if role == "template":
        placement = placement.moved_on_screen(rotation_on_screen(pair))
    look = grey_scale_of(pair.choice(role).image)
    return Tile(TITLES[role], _CELLS[role], image_in(pair, role), placement, look)


def _place(layer: Any, placement: Placement, world: Array) -> None:
    attributes = placement.attributes()
    attributes["metadata"] = {DRAWN: True, TO_WORLD: placement.to_world}
    layer.data = placement.to_data(world)
    set_attributes(layer, attributes)
    _number(layer)


def _number(layer: Any) -> None:
    count = len(layer.data)
    layer.selected_data = set()
    layer.features = {"pair": np.arange(1, count + 1)}
    if count:
        layer.face_color = [COLOURS[i % len(COLOURS)] for i in range(count)]
