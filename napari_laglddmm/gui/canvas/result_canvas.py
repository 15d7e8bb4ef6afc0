"""Keeps our layers in step with a scene, and with the slice that is shown."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Labels

from napari_laglddmm.gui.canvas.backdrop import backdrop
from napari_laglddmm.gui.canvas.comparisons import one_scale
from napari_laglddmm.gui.canvas.flattening import LayerOnTop
from napari_laglddmm.gui.canvas.frame_layers import Wanted
from napari_laglddmm.gui.canvas.scene import Scene, Target
from napari_laglddmm.gui.canvas.styles import STYLES
from napari_laglddmm.gui.canvas.wanted_layers import planes_of, tiles_of, wanted_layers
from napari_laglddmm.gui.layers.outputs import OutputLayers
from napari_laglddmm.gui.layers.placement import (
    CARRIED,
    DRAWN,
    KEPT,
    LEGEND,
    LayerData,
    Placement,
    image_of,
)
from napari_laglddmm.gui.layers.slices import (
    SliceKeeper,
    View,
    current_view,
    fit_camera,
    go_to_index,
    viewer_unit,
)
from napari_laglddmm.numerics.compiled.threads import single_threaded

_TURN_SECONDS = 0.07
_PICTURES = ("warped", "flow", "comparison", "tile 1")


class ResultCanvas:
    """`on_toggled` is given the role of a layer that the user shows, hides or deletes."""

    def __init__(self, viewer: Any, on_toggled: Callable[[str, bool], None]) -> None:
        self._viewer, self._on_toggled = viewer, on_toggled
        self.outputs = OutputLayers(viewer, list(STYLES), self._on_layer_toggled)
        self.view = View()
        """Kept current, so that a task's thread can read it."""
        self.scene, self._drawing = Scene(), False
        self._keys: dict[str, tuple[Any, ...]] = {}
        self._backdrop: tuple[object, LayerData | None] = None, None
        self._layout: object = None
        self._on_top: tuple[object, tuple[LayerOnTop, ...]] = None, ()
        self._slice_keeper, events = SliceKeeper(viewer), viewer.dims.events
        for changed in (events.point, events.order, events.ndisplay, viewer.events.theme):
            changed.connect(self.redraw, position="last")
        viewer.mouse_drag_callbacks.append(self._on_mouse)

    def draw(self, scene: Scene, in_turns: bool = False) -> bool:
        """Draw what has changed. In turns, stop before the window stalls and say if more is due."""
        if self._drawing:
            return False
        self.scene, self._drawing, layers = scene, True, self._viewer.layers
        selected = layers.selection.active
        try:
            with single_threaded():
                is_unfinished = self._draw(
                    time.perf_counter() + _TURN_SECONDS if in_turns else np.inf
                )
        finally:
            self._drawing = False
        if layers.selection.active is not selected:
            warped, is_there = self.outputs.get("warped"), selected in layers
            if is_there or warped:
                is_kept = is_there and (warped is None or DRAWN in selected.metadata)
                layers.selection.active = selected if is_kept else warped
        return is_unfinished

    def aim(self, target: Target | None) -> None:
        """Note which of its slices is shown."""
        view = current_view(self._viewer, target.placement, target.grid) if target else View()
        self.view = replace(view, boldness=self.scene.boldness)

    def fit_camera(self) -> None:
        """Show all that is drawn."""
        roles = ("captions", "planes", "comparison", "warped")
        for role in [role for role in roles if self.outputs.get(role)][:1]:
            fit_camera(self._viewer, self.outputs.get(role), 0.02 if self._layout else 0.05)

    def prepare(self, scene: Scene) -> None:
        """From a task's thread: compute the scene's pictures, which its frame then remembers."""
        for wanted in wanted_layers(scene, self.view, 0, self._on_top[1]):
            if wanted.make:
                wanted.make()

    def keep_warped(self, scene: Scene, mark: object) -> None:
        """Leave a scene's warped template to the user, unless it is deleted or theirs already."""
        is_kept = any(layer.metadata.get(KEPT) == mark for layer in self._viewer.layers)
        if self.outputs.get("warped") and not is_kept:
            self._put(next(wanted_layers(scene, self.view, 0)))
            self.outputs.set_visible("warped", True)
            self.outputs.release("warped", mark)

    def _put(self, wanted: Wanted) -> None:
        assert wanted.make is not None
        data, attributes, kind = wanted.make()
        look = {
            "blending": "translucent_no_depth",
            **STYLES[wanted.role],
            "visible": wanted.visible,
        }
        frame = self.scene.frame
        is_passing = bool(frame and frame.result and not frame.is_final)
        self.outputs.put(wanted.role, (data, {**attributes, **look}, kind), is_passing)
        self._keys[wanted.role] = wanted.key

    def _draw(self, deadline: float) -> bool:
        self.aim(self.scene.target)
        wanted = list(self._wanted())
        roles = {each.role for each in wanted}
        # A hidden drawing's fine cells would become a slider's steps once the axes are turned.
        roles -= {e.role for e in wanted if e.key and not e.make and self._is_across(e.role)}
        self.outputs.remove(STYLES.keys() - roles)
        self._keys = {role: key for role, key in self._keys.items() if self.outputs.get(role)}
        has_drawn = False
        for each in wanted:
            role, key, make, visible = each
            if make and self._keys.get(role) != key and not self.outputs.is_deleted(role):
                # Adding a layer takes a whole turn.
                is_new = deadline < np.inf and not self.outputs.get(role)
                if time.perf_counter() > deadline or (is_new and has_drawn):
                    return True
                self._put(each)
                if is_new:
                    return True
                has_drawn = True
            self.outputs.set_visible(role, visible)
        self._follow_layout()
        return False

    def _wanted(self) -> Iterator[Wanted]:
        scene, dims = self.scene, self._viewer.dims
        step = round(dims.point[0] * (len(scene.flow) - 1)) if self.outputs.get("flow") else 0
        step = min(max(step, 0), max(len(scene.flow) - 1, 0))
        wanted = list(wanted_layers(scene, self.view, step, self._layers_on_top()))
        if scene.flow:
            wanted.append(Wanted("flow", (scene.flow,), self._flow_stack, True))
        if (key := (scene.target, self._viewer.theme)) != self._backdrop[0]:
            self._backdrop = (key, backdrop(self._viewer, scene.target) if scene.target else None)
        if cover := self._backdrop[1]:
            # It goes with the pictures, so hiding those uncovers the user's layers.
            is_needed = any(self._will_show(each) for each in wanted if each.role in _PICTURES)
            yield Wanted("backdrop", key, lambda: cover, is_needed)
        yield from wanted

    def _layers_on_top(self) -> tuple[LayerOnTop, ...]:
        """Return the carried labels and measures that the planes show: those in memory."""
        layers = {
            each: tuple(each.contrast_limits) if LEGEND in each.metadata else None
            for each in self._viewer.layers
            if each.metadata.get(CARRIED) and each.visible and each.ndim == 3
            if isinstance(each, Labels) or LEGEND in each.metadata
            if isinstance(each.data, np.ndarray)
        }
        key = [(id(e.data), id(e.colormap), e.opacity, limits) for e, limits in layers.items()]
        if key != self._on_top[0]:
            made = (
                LayerOnTop(image_of(e, Placement.of(e, 3)), e.colormap, e.opacity, limits)
                for e, limits in layers.items()
            )
            self._on_top = key, tuple(made)
        return self._on_top[1]

    def _will_show(self, wanted: Wanted) -> bool:
        return (
            wanted.visible
            and not self.outputs.is_deleted(wanted.role)
            and not self.outputs.is_hidden_by_user(wanted.role)
        )

    def _is_across(self, role: str) -> bool:
        layer, axis = self.outputs.get(role), self.view.axis
        return layer is not None and axis is not None and layer.data.shape[axis] > 1

    def _flow_stack(self) -> LayerData:
        """Return the flow along a new first axis, t, whatever axes the other layers have."""
        flow, target, dims = self.scene.flow, self.scene.target, self._viewer.dims
        assert target is not None
        first, between = flow[0], dims.ndim - target.grid.ndim
        attributes = target.placement.for_grid(first.previews.grid).attributes(1 + between)
        attributes["scale"][0] = 1 / (len(flow) - 1)
        attributes["translate"][1 : 1 + between] = dims.point[:between]
        attributes["units"][1 : 1 + between] = (self._viewer.layers.units or ["pixel"] * between)[
            :between
        ]
        attributes.update(name="flow", rgb=first.small.rgb, axis_labels=("t", *dims.axis_labels))
        if not first.small.rgb:
            attributes["contrast_limits"] = one_scale(
                first.previews.template_limits, first.warped_limits
            )[1]
        stack = np.stack([frame.small.data for frame in flow])
        return np.expand_dims(stack, tuple(range(1, 1 + between))), attributes, "image"

    def _follow_layout(self) -> None:
        """Show all the tiles when their layout changes, and the result when they go."""
        view, before = self.view, self._layout
        cells = [tile.cell for tile in tiles_of(self.scene) if tile.cell and not view.is_volume]
        has_planes = planes_of(self.scene, view) is not None
        self._layout = (cells, view.down, view.across) if cells or has_planes else None
        if self._layout != before:
            self.fit_camera()

    def _on_mouse(self, _: Any, event: Any) -> Iterator[None]:
        """A click or a drag in one of the three planes moves the point at which they meet."""
        if event.button != 1 or event.modifiers or not self._move_cursor(event.position):
            return
        camera = self._viewer.scene.camera
        pans, camera.mouse_pan = camera.mouse_pan, False
        yield
        while event.type == "mouse_move":
            self._move_cursor(event.position)
            yield
        camera.mouse_pan = pans

    def _move_cursor(self, position: Any) -> bool:
        planes, viewer = planes_of(self.scene, self.view), self._viewer
        if planes is None or not self.outputs.get("planes"):
            return False
        placement = planes.layout.target.placement
        on_screen = np.take(position, viewer.dims.displayed) * viewer_unit(viewer, placement)
        if (voxel := planes.voxel_at(on_screen)) is not None:
            go_to_index(viewer, placement, voxel)
        return voxel is not None

    def _on_layer_toggled(self, role: str, visible: bool) -> None:
        if not self._drawing:
            self._on_toggled(role, visible)

    def redraw(self) -> None:
        """Follow a change of the view."""
        if self.scene.target and self._keys and len(self._viewer.layers):
            self.draw(self.scene)
