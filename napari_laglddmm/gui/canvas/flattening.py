"""One slice of a scene as one colour picture, for where napari cannot draw its layers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw

from napari_laglddmm.gui.canvas.frame_layers import frame_layers
from napari_laglddmm.gui.canvas.line_drawings import canvas_of
from napari_laglddmm.gui.canvas.scene import Scene
from napari_laglddmm.gui.canvas.styles import STYLES
from napari_laglddmm.gui.canvas.tiles import Layout
from napari_laglddmm.gui.layers.outputs import FIRST_OVER_CARRIED
from napari_laglddmm.gui.layers.placement import LayerData
from napari_laglddmm.gui.layers.slices import View
from napari_laglddmm.images.image import Image, computed, grid_of
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid

_SHADES = np.linspace(0, 1, 1024)
_TABLES = {
    role: np.rint(255 * style["colormap"].map(_SHADES) * [1, 1, 1, style.get("opacity", 1)]).astype(
        np.uint8
    )
    for role, style in STYLES.items()
    if "colormap" in style
}


@dataclass(frozen=True, eq=False)
class LayerOnTop:
    """Labels or a grey image in the reference's world, with their layer's colours."""

    image: Image
    colormap: Any
    opacity: float
    limits: tuple[float, float] | None


def flattened(scene: Scene, view: View, time: int, on_top: tuple[LayerOnTop, ...]) -> Image:
    """Return the frame's visible layers over each other, on the view's canvas."""
    frame, target = scene.frame, scene.target
    assert frame is not None
    assert target is not None
    canvas = canvas_of(target.grid, view)

    def make() -> Image:
        shape = [n for n in canvas.shape if n > 1]
        picture = Picture.new("RGBA", (shape[1], shape[0]), "black")
        share = (view.index + 0.5) / target.grid.shape[view.axis or 0]
        still = replace(scene, paths=None, flow=())
        wanted = frame_layers(still, step or frame, Layout(target, view), 0)
        drawn = {role: draw() for role, _, draw, visible in wanted if visible and draw}
        for role in STYLES:
            if role == FIRST_OVER_CARRIED:
                for each in on_top:
                    picture.alpha_composite(_coloured_layer(each, canvas))
            if role == "velocity" and role in drawn:
                _draw_arrows(picture, drawn[role], np.array(canvas.shape) > 1)
            elif role in drawn:
                picture.alpha_composite(
                    _coloured(role, drawn[role], view.axis, share, picture.size)
                )
        colours = np.asarray(picture)[..., :3].reshape(*canvas.shape, 3)
        return Image(colours, affine=canvas.to_world, unit=frame.small.unit, rgb=True)

    step = scene.flow[time] if scene.flow else None
    key = view, scene.shown, scene.is_before, scene.spot, step, on_top
    return frame.memo(f"flat {view.axis}", key, make)


def _coloured(
    role: str, made: LayerData, axis: int | None, share: float, size: tuple[int, int]
) -> Picture.Image:
    """Every layer covers the reference's field, so `share` of its depth finds the slice."""
    data, attributes, _ = made
    data, rgb = data[-1] if attributes["multiscale"] else data, attributes["rgb"]
    if data.ndim - rgb == 3:
        axis = axis or 0
        data = data[(slice(None),) * axis + (int(share * data.shape[axis]),)]
    low, high = {**attributes, **STYLES[role]}.get("contrast_limits", (0, 255))
    values = np.nan_to_num((computed(data).astype(np.float32) - low) / (high - low)).clip(0, 1)
    if role in _TABLES:
        colours = _TABLES[role][(values * (len(_SHADES) - 1)).astype(np.intp)]
    else:
        colours = ((values[..., :3] if rgb else values) * 255).astype(np.uint8)
    return Picture.fromarray(colours).convert("RGBA").resize(size, Picture.Resampling.BILINEAR)


def _draw_arrows(picture: Picture.Image, made: LayerData, in_plane: Array) -> None:
    vectors, attributes, _ = made
    pen, colour = ImageDraw.Draw(picture), STYLES["velocity"]["edge_color"]
    for start, move in vectors[..., in_plane][..., ::-1]:
        neck, barb = start + 0.6 * move, 0.2 * move[::-1] * [1, -1]
        pen.line([*start, *neck], colour, max(round(attributes["edge_width"]), 1))
        pen.polygon([*(start + move), *(neck + barb), *(neck - barb)], colour)


def _coloured_layer(layer: LayerOnTop, canvas: Grid) -> Picture.Image:
    grid = grid_of(layer.image)
    cells = np.rint(canvas.points(grid.to_index, np.float32)[:, : grid.ndim]).astype(np.intp)
    is_inside = ((cells >= 0) & (cells < grid.shape)).all(1)
    values = np.zeros(len(cells), layer.image.data.dtype)
    values[is_inside] = layer.image.data[tuple(cells[is_inside].T)]
    present, which = np.unique(values, return_inverse=True)
    if layer.limits:
        present = np.interp(present, layer.limits, (0, 1))
    colours = np.rint(255 * layer.colormap.map(present) * [1, 1, 1, layer.opacity])
    shape = [n for n in canvas.shape if n > 1]
    return Picture.fromarray(colours.astype(np.uint8)[which].reshape(*shape, 4))
