"""Draws frames: the warped template, the Jacobian, the deformed grid and the velocity."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.utils import Colormap

from napari_laglddmm.gui.comparisons import comparison
from napari_laglddmm.gui.frames import Frame, View, overlay
from napari_laglddmm.gui.outputs import Outputs
from napari_laglddmm.gui.placement import Placement, layer_data, unit_name
from napari_laglddmm.numerics.blocks import single_threaded
from napari_laglddmm.numerics.grids import Grid, apply_affine
from napari_laglddmm.registration.image import Image, unit_factor
from napari_laglddmm.registration.transform import geometry_of

JACOBIAN_NAME = "Jacobian (>1: compressed)"
FOLD_COLOUR = (0.2, 1.0, 0.0, 1.0)
_STRONGEST = 4.0
_OVERLAYS = ("jacobian", "grid", "velocity")


def _jacobian_colormap() -> Colormap:
    """Blue below 1 and red above, equal for equal ratios, and clear at 1 so the image shows."""
    logs = np.linspace(-1, 1, 33)
    colours = [
        (*((1.0, 0.2, 0.1) if log > 0 else (0.1, 0.45, 1.0)), 0.75 * abs(log) ** 0.8)
        for log in logs
    ]
    controls = [0.0, *(_STRONGEST ** (logs - 1))]
    return Colormap(
        colors=[colours[0], *colours],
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
        "jacobian": {**flat, "colormap": _jacobian_colormap(), "contrast_limits": (0, _STRONGEST)},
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
        self.outputs = Outputs(viewer)
        self.frame: Frame | None = None
        self.view = View()
        """Kept current, so that a task's thread can read it."""
        self._aim: tuple[Placement, Grid, str] | None = None
        self._comparison: str | None = None
        self._fresh = self._drawing = False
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
        self._aim, self._fresh, self.frame = (placement, grid, name), True, None
        self.outputs.renew()
        self.view = self._current_view()

    def clear(self) -> None:
        """Remove every layer of ours."""
        self._aim = self.frame = None
        self.outputs.clear()

    def draw(self, frame: Frame) -> None:
        assert self._aim is not None
        self.frame, self._drawing = frame, True
        try:
            warped = self._put("warped", frame.warped, self._aim[2])
            if warped is not None and self._fresh and not frame.warped.rgb:
                mass = frame.result.settings.model == "mass"
                limits = frame.stage.reference_limits if mass else frame.stage.template_limits
                warped.contrast_limits_range = warped.contrast_limits = limits
            is_new = self.outputs.get("jacobian") is None
            jacobian = self._put("jacobian", frame.jacobian, JACOBIAN_NAME)
            if jacobian is not None and (is_new or frame.jacobian.pyramid[1:]):
                jacobian.colorbar.visible = True
            self._draw_overlays()
            self._fresh = False
        finally:
            self._drawing = False

    def compare(self, name: str | None) -> None:
        """Show a comparison in place of the overlays, or with None go back to them."""
        self._comparison = name
        self.outputs.remove("comparison")
        for layer in filter(None, map(self.outputs.get, _OVERLAYS)):
            layer.visible = name is None
        with single_threaded():
            self._draw_comparison()

    def _put(self, role: str, image: Image, name: str, above: str | None = None) -> Any:
        style = dict(self._styles[role])
        if role in _OVERLAYS:
            style["visible"] = self._comparison is None
        elif role == "warped" and not image.rgb and self.frame:
            # Left to itself, napari would read a lazy image to find its range.
            style["contrast_limits"] = self.frame.stage.template_limits
        return self.outputs.put(role, layer_data(image, name, self.placement), style, above)

    def _draw_overlays(self) -> None:
        if self.frame is None:
            return
        self.view = self._current_view()
        if self.frame.overlay.view != self.view:
            self.frame = replace(
                self.frame, overlay=overlay(geometry_of(self.frame.result.transform), self.view)
            )
        drawn = self.frame.overlay
        self._put(
            "grid", Image(drawn.lines, affine=drawn.canvas.to_world, rgb=False), "deformed grid"
        )
        attributes = {**self.placement.for_grid(drawn.canvas).attributes(), "name": "velocity"}
        style = {
            **self._styles["velocity"],
            "ndim": drawn.canvas.ndim,
            "edge_width": drawn.arrow_width,
            "visible": self._comparison is None,
        }
        arrows = self.outputs.put("velocity", (drawn.arrows, attributes, "vectors"), style)
        if arrows is not None and arrows.edge_width != drawn.arrow_width:
            arrows.edge_width = drawn.arrow_width
        self._draw_comparison()

    def _draw_comparison(self) -> None:
        if self._comparison and self.frame:
            self._put(
                "comparison",
                comparison(self._comparison, self.frame),
                self._comparison.lower(),
                "warped",
            )

    def _follow_view(self) -> None:
        if self._drawing or self._aim is None or (view := self._current_view()) == self.view:
            return
        self.view, self._drawing = view, True
        try:
            with single_threaded():
                if self.outputs.get("grid") or self.outputs.get("velocity"):
                    self._draw_overlays()
        finally:
            self._drawing = False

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
