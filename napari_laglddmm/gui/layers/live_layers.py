"""Draws frames: the warped template, the Jacobian, the deformed grid and the velocity."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from napari.utils import Colormap

from napari_laglddmm.gui.layers.comparisons import comparison
from napari_laglddmm.gui.layers.frames import Frame, View, overlay
from napari_laglddmm.gui.layers.outputs import OutputLayers
from napari_laglddmm.gui.layers.placement import LayerData, Placement, layer_data, unit_name
from napari_laglddmm.images.image import Image
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.numerics.compiled.threads import single_threaded
from napari_laglddmm.numerics.grids import Grid, apply_affine

JACOBIAN_NAME = "Jacobian (>1: compressed)"
FOLD_COLOUR = (0.2, 1.0, 0.0, 1.0)
_STRONGEST = 4.0
LIVE_ROLES = ("warped", "jacobian", "grid", "velocity")


def _jacobian_colormap() -> Colormap:
    """Blue below 1 and red above, equal for equal ratios, and clear at 1 so the image shows."""
    logs = np.linspace(-1, 1, 33)
    colours = [
        (*((1.0, 0.2, 0.1) if log > 0 else (0.1, 0.45, 1.0)), 0.75 * abs(log) ** 0.8)
        for log in logs
    ]
    controls = [0.0, 0.001, 0.002, *(_STRONGEST ** (logs - 1))]
    return Colormap(
        colors=[FOLD_COLOUR, FOLD_COLOUR, colours[0], *colours],
        controls=controls,
        low_color=FOLD_COLOUR,
        name="Jacobian, log scale",
    )


def _styles() -> dict[str, dict[str, Any]]:
    flat = {"blending": "translucent_no_depth"}
    amber = Colormap(colors=[(1.0, 0.8, 0.1, 0.0), (1.0, 0.8, 0.1, 1.0)], name="grid lines")
    return {
        "warped": flat,
        "comparison": {**flat, "contrast_limits": (0, 255)},
        "jacobian": {
            **flat,
            "colormap": _jacobian_colormap(),
            "contrast_limits": (0, _STRONGEST),
            "depiction": "plane",
        },
        "grid": {
            **flat,
            "colormap": amber,
            "contrast_limits": (0, 1),
            "opacity": 0.6,
            "interpolation2d": "linear",
        },
        "velocity": {
            **flat,
            "edge_color": "#00e0c0",
            "vector_style": "arrow",
            "opacity": 1.0,
            "projection_mode": "none",
        },
    }


class LiveLayers:
    """Keeps the result's layers on the reference, and the overlays on the slice that is shown."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._styles = viewer, _styles()
        self.outputs = OutputLayers(viewer)
        self.frame: Frame | None = None
        self.view = View()
        """Kept current, so that a task's thread can read it."""
        self._aim: tuple[Placement, Grid, str] | None = None
        self._comparison: str | None = None
        self._limits: tuple[float, float] | None = None
        self._drawing = False
        for changed in (
            viewer.dims.events.point,
            viewer.dims.events.order,
            viewer.dims.events.ndisplay,
        ):
            changed.connect(self._follow_view)

    @property
    def placement(self) -> Placement:
        assert self._aim is not None
        return self._aim[0]

    def aim(self, placement: Placement, grid: Grid, name: str) -> None:
        """Say which reference the next frames lie on, and what to call the warped layer."""
        self._aim, self.frame = (placement, grid, name), None
        self.outputs.renew()
        self.view = self._current_view()

    def clear(self) -> None:
        """Remove every layer of ours."""
        self._aim = self.frame = None
        self.outputs.clear()

    def draw(self, frame: Frame, roles: Iterable[str] = (*LIVE_ROLES, "comparison")) -> None:
        self.frame, self._drawing = frame, True
        try:
            self.view = self._current_view()
            if frame.overlay.view != self.view:
                redrawn = overlay(frame.result.transform.geometry, self.view)
                self.frame = replace(frame, overlay=redrawn)
            for role in roles:
                getattr(self, f"_draw_{role}")(self.frame)
        finally:
            self._drawing = False

    def compare(self, name: str | None) -> None:
        """Show a comparison in place of the overlays, or with None go back to them."""
        self._comparison = name
        self.outputs.remove("comparison")
        for layer in filter(None, map(self.outputs.get, LIVE_ROLES[1:])):
            layer.visible = name is None
        self._redraw("comparison")

    def _redraw(self, *roles: str) -> None:
        if self.frame:
            with single_threaded():
                self.draw(self.frame, roles)

    def _put(self, role: str, data: LayerData, above: str | None = None, **style: Any) -> Any:
        visible = self._comparison is None or role not in LIVE_ROLES[1:]
        return self.outputs.put(
            role, data, {**self._styles[role], "visible": visible, **style}, above
        )

    def _draw_warped(self, frame: Frame) -> None:
        assert self._aim is not None
        limits = frame.previews.warped_limits(frame.result)
        style: dict[str, Any] = {} if frame.warped.rgb else {"contrast_limits": limits}
        layer = self._put("warped", layer_data(frame.warped, self._aim[2], self.placement), **style)
        if layer is not None and style and limits != self._limits:
            layer.contrast_limits_range = layer.contrast_limits = self._limits = limits

    def _draw_jacobian(self, frame: Frame) -> None:
        before = self.outputs.get("jacobian")
        shape = None if before is None else before.data.shape
        layer = self._put(
            "jacobian", layer_data(frame.jacobian, JACOBIAN_NAME, self.placement), "warped"
        )
        if layer is None:
            return
        if layer is not before:
            layer.colorbar.visible = True
        if layer.ndim == 3 and (layer is not before or shape != layer.data.shape):
            # Seen in 3D, a whole volume of colour would hide the image, so it is one plane.
            layer.plane.position = tuple((n - 1) / 2 for n in layer.data.shape)

    def _draw_grid(self, frame: Frame) -> None:
        lines = Image(frame.overlay.lines, affine=frame.overlay.canvas.to_world, rgb=False)
        self._put("grid", layer_data(lines, "deformed grid", self.placement))

    def _draw_velocity(self, frame: Frame) -> None:
        drawn, is_new = frame.overlay, self.outputs.is_due("velocity")
        attributes = {**self.placement.for_grid(drawn.canvas).attributes(), "name": "velocity"}
        layer = self._put("velocity", (drawn.arrows, attributes, "vectors"), ndim=drawn.canvas.ndim)
        if layer is not None and layer.edge_width != drawn.arrow_width:
            layer.edge_width = drawn.arrow_width
        if is_new and (warped := self.outputs.get("warped")):
            self._viewer.layers.selection.active = warped

    def _draw_comparison(self, frame: Frame) -> None:
        if name := self._comparison:
            picture = layer_data(comparison(name, frame), name.lower(), self.placement)
            self._put("comparison", picture, "warped")

    def _follow_view(self) -> None:
        if self._drawing or self._aim is None or (view := self._current_view()) == self.view:
            return
        turned, self.view = view.across != self.view.across, view
        roles = ["grid", "velocity", *["comparison"] * turned]
        if present := [role for role in roles if self.outputs.get(role)]:
            self._redraw(*present)

    def _current_view(self) -> View:
        assert self._aim is not None
        placement, grid, _ = self._aim
        dims, extra = self._viewer.dims, self._viewer.dims.ndim - grid.ndim
        shown = [axis - extra for axis in dims.displayed if axis >= extra]
        hidden = [axis for axis in range(grid.ndim) if axis not in shown]
        if extra < 0 or not shown:
            return View()
        if grid.ndim == 2 or not hidden:
            return View(across=shown[-1])
        units = self._viewer.layers.units
        point = np.array(dims.point[extra:]) * unit_factor(
            unit_name(units[-1]) if units else None, placement.unit
        )
        index = round(apply_affine(np.linalg.inv(placement.to_screen), point)[hidden[0]])
        return View(hidden[0], min(max(index, 0), grid.shape[hidden[0]] - 1), shown[-1])
