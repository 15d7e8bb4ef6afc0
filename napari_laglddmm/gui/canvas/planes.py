"""A volume's three planes, upright and at true scale, in one picture around napari's slice."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw

from napari_laglddmm.gui.canvas.flattening import LayerOnTop, flattened
from napari_laglddmm.gui.canvas.scene import Scene
from napari_laglddmm.gui.canvas.tiles import Layout, font_of
from napari_laglddmm.gui.layers.placement import LayerData
from napari_laglddmm.gui.layers.slices import View
from napari_laglddmm.images.upright import UprightPlane, upright_planes
from napari_laglddmm.numerics.compiled.kernels import Array

# In the picture's pixels.
_LONGEST_SIDE, _GAPS, _FONT, _CROSS_GAP = 360, np.array([34, 12]), 18, 6
_CELLS = ((0, 1), (1, 0), (1, 1))
_CROSS, _LETTERS = (60, 150, 200, 255), (255, 220, 60)


class _Panel(NamedTuple):
    plane: UprightPlane
    corner: Array
    size: Array


@dataclass(frozen=True, eq=False)
class ThreePlanes:
    scene: Scene
    layout: Layout

    def key(self, time: int, on_top: tuple[LayerOnTop, ...]) -> tuple[Any, ...]:
        scene, view = self.scene, self.layout.view
        drawn = scene.frame, scene.shown, scene.is_before, scene.spot, scene.flow, time, on_top
        return *drawn, scene.target, view, view.cursor

    def layer(self, time: int, on_top: tuple[LayerOnTop, ...]) -> LayerData:
        """The top left cell is clear, and napari's own slice lies there."""
        height, width = np.max([each.corner + each.size for each in self._panels], 0)
        picture = Picture.new("RGBA", (int(width), int(height)))
        pen, view = ImageDraw.Draw(picture), self.layout.view
        _write(pen, "napari's slice", _above(self._native, self._native_size))
        for panel in self._panels:
            plane, corner, size = panel
            assert plane.axis is not None
            own = View(plane.axis, view.cursor[plane.axis], boldness=view.boldness)
            colours = flattened(self.scene, replace(own, pixels=int(size.max())), time, on_top)
            upright = Picture.fromarray(plane.shown(colours.data.squeeze(plane.axis)))
            picture.paste(upright.resize(tuple(size[::-1])), tuple(corner[::-1].tolist()))
            self._annotate(pen, panel)
        first = self.layout.box[0] - self._native * self._pixel
        return self.layout.sheet(np.asarray(picture), first, self._pixel)

    def voxel_at(self, position: Array) -> Array | None:
        """Return the voxel under a place on the screen, if that lies in one of the planes."""
        pixels = (position - self.layout.box[0]) / self._pixel + self._native
        shape = np.array(self.layout.target.grid.shape)
        for plane, corner, size in self._panels:
            if (np.abs(away := (pixels - corner) / size - 0.5) < 0.5).all():
                axes, index = [plane.down, plane.across], np.array(self.layout.view.cursor)
                index[axes] = (0.5 + away * plane.steps) * shape[axes]
                return index
        return None

    def _annotate(self, pen: ImageDraw.ImageDraw, panel: _Panel) -> None:
        (plane, corner, size), cursor = panel, np.array(self.layout.view.cursor)
        _write(pen, plane.name, _above(corner, size))
        axes = [plane.down, plane.across]
        shares = (cursor + 0.5) / self.layout.target.grid.shape
        y, x = corner + size * (0.5 + (shares[axes] - 0.5) * plane.steps)
        (top, left), (bottom, right) = corner, corner + size - 1
        for line in (
            (left, y, x - _CROSS_GAP, y),
            (x + _CROSS_GAP, y, right, y),
            (x, top, x, y - _CROSS_GAP),
            (x, y + _CROSS_GAP, x, bottom),
        ):
            pen.line(line, _CROSS, 2)
        (down, across), inset = corner + size / 2, 0.7 * _FONT
        sides = (top + inset, across), (bottom - inset, across), (down, left + inset)
        for letter, side in zip(plane.letters, (*sides, (down, right - inset)), strict=False):
            _write(pen, letter, np.array(side), _LETTERS)

    @cached_property
    def _extent(self) -> Array:
        """The length of each array axis on the screen."""
        target = self.layout.target
        return np.linalg.norm(target.placement.to_screen[:-1, :-1], axis=0) * target.grid.shape

    @cached_property
    def _pixel(self) -> float:
        return float(self._extent.max() / _LONGEST_SIDE)

    @cached_property
    def _native_size(self) -> Array:
        return np.ptp(self.layout.box, axis=0) / self._pixel

    @property
    def _native(self) -> Array:
        """Where napari's slice begins."""
        return np.array([_GAPS[0], 0])

    @cached_property
    def _panels(self) -> list[_Panel]:
        assert self.scene.frame is not None
        planes = upright_planes(self.scene.frame.previews.given[1])
        sizes = [np.ceil(self._extent[[p.down, p.across]] / self._pixel) for p in planes]
        first = np.maximum(self._native_size, [sizes[0][0], sizes[1][1]])
        return [
            _Panel(plane, (self._native + cell * (first + _GAPS)).astype(int), size.astype(int))
            for plane, cell, size in zip(planes, _CELLS, sizes, strict=True)
        ]


def _above(corner: Array, size: Array) -> Array:
    return np.array([corner[0] - _GAPS[0] / 2, corner[1] + size[1] / 2])


def _write(pen: ImageDraw.ImageDraw, text: str, middle: Array, colour: Any = "white") -> None:
    pen.text(
        tuple(middle[::-1]), text, colour, font_of(_FONT), "mm", stroke_width=2, stroke_fill="black"
    )
