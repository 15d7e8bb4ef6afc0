"""Lays pictures out beside the result, and captions them."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont

from napari_laglddmm.gui.canvas.scene import Target, Tile
from napari_laglddmm.gui.layers.placement import LayerData, Placement, layer_data, on_leading_axes
from napari_laglddmm.gui.layers.slices import View
from napari_laglddmm.images.image import Image, grid_of, with_data
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine

# As shares of a tile's longer side.
_GAPS = np.array([0.11, 0.04])
_PIXELS, _FONT_PIXELS = 1000, 24


@dataclass(frozen=True)
class Layout:
    """Cells of the reference's size, in the plane that is shown."""

    target: Target
    view: View

    def shifted(self, cell: tuple[float, float]) -> Placement:
        """Return the reference's placement, moved to a cell."""
        shift = affine_matrix(np.ones(self.target.grid.ndim), self._offset(cell))
        return self.target.placement.moved_on_screen(shift)

    def can_show(self, tile: Tile) -> bool:
        """A flat picture among volumes has only the last two axes."""
        is_flat = tile.image is not None and grid_of(tile.image).ndim < self.target.grid.ndim
        return not is_flat or self.view.axis == 0

    def placement_of(self, tile: Tile) -> Placement:
        """Return where a tile's image lies, fitted to its cell."""
        if tile.placement is None or tile.image is None:
            return self.shifted(tile.cell or (0, 0))
        if tile.cell is None:
            return tile.placement
        if len(tile.placement.to_screen) < len(self.target.placement.to_screen):
            return self._flat.placement_of(tile)
        box = tile.placement.box(grid_of(tile.image))
        zoom = (self._size / np.ptp(box, axis=0)[self._plane]).min()
        offset = self._box.mean(0) + self._offset(tile.cell) - zoom * box.mean(0)
        fitted = tile.placement.moved_on_screen(affine_matrix(np.full(len(offset), zoom), offset))
        return replace(fitted, unit=self.target.placement.unit)

    def picture(self, tile: Tile) -> LayerData:
        assert tile.image is not None
        placement = self.placement_of(tile)
        name = re.split(r":| \(", tile.caption)[0].lower()
        data, attributes, kind = layer_data(
            _upright(tile.image, placement), f"view: {name}", placement
        )
        look = {} if tile.image.rgb else tile.look
        return on_leading_axes((data, {**attributes, **look}, kind), tile.leading)

    def captions(self, tiles: tuple[Tile, ...]) -> LayerData:
        """Return the captions as a picture: napari takes a second to draw its first text."""
        gaps = _GAPS * self._size.max()
        corners = np.array([self._offset(tile.cell or (0, 0))[self._plane] for tile in tiles])
        first = corners.min(0) - [gaps[0], 0]
        extent = corners.max(0) + self._size - first
        pixel = extent.max() / _PIXELS
        anchors = (corners - first + [-gaps[0] / 2, self._size[1] / 2]) / pixel
        picture = _lettering(
            tuple(np.ceil(extent / pixel).astype(int).tolist()),
            tuple(
                (tile.caption, *anchor)
                for tile, anchor in zip(tiles, anchors.tolist(), strict=True)
            ),
            float((self._size[1] + gaps[1] / 2) / pixel),
            _FONT_PIXELS * self.view.boldness**0.5,
        )
        return self.sheet(picture, self.box[0] + first, pixel)

    def sheet(self, picture: Array, corner: Array, pixel: float) -> LayerData:
        """Return a picture that lies on the screen as it is, in the slice that is shown."""
        to_screen, rgb = self.target.placement.to_screen, picture.ndim == 3
        index = np.zeros(self.target.grid.ndim)
        index[self.view.axis or 0] = self.view.index
        origin, scale = apply_affine(to_screen, index), np.linalg.norm(to_screen[:-1, :-1], axis=0)
        origin[self._plane], scale[self._plane] = corner + pixel / 2, pixel
        picture = picture.swapaxes(0, 1) if self._plane[0] > self._plane[1] else picture
        if len(scale) == 3:
            picture = np.expand_dims(picture, 3 - sum(self._plane))
        placement = Placement(
            affine_matrix(scale, origin), np.eye(len(to_screen)), self.target.placement.unit
        )
        return picture, {**placement.attributes(), "rgb": rgb}, "image"

    @property
    def box(self) -> Array:
        """The reference's top left and bottom right corners on the screen."""
        return self._box[:, self._plane]

    @cached_property
    def _flat(self) -> "Layout":
        low, high = self._box[:, 1:]
        to_screen = affine_matrix(high - low, (low + high) / 2)
        placement = Placement(to_screen, np.eye(3), self.target.placement.unit)
        target = Target(placement, Grid((1, 1), to_screen), "")
        return Layout(target, View(None, 0, self._plane[0] - 1, self._plane[1] - 1))

    @cached_property
    def _plane(self) -> list[int]:
        return [axis % self.target.grid.ndim for axis in (self.view.down, self.view.across)]

    @cached_property
    def _box(self) -> Array:
        return self.target.placement.box(self.target.grid)

    @cached_property
    def _size(self) -> Array:
        return np.ptp(self._box, axis=0)[self._plane]

    def _offset(self, cell: tuple[float, float]) -> Array:
        offset = np.zeros(self.target.grid.ndim)
        offset[self._plane] = cell * (self._size + _GAPS * self._size.max())
        return offset


@lru_cache
def font_of(pixels: float) -> Any:
    return ImageFont.load_default(pixels)


@lru_cache(maxsize=2)
def _lettering(
    shape: tuple[int, ...], texts: tuple[tuple[str, float, float], ...], widest: float, size: float
) -> Array:
    picture = Picture.new("L", (shape[1], shape[0]))
    longest = max(font_of(size).getlength(text) for text, _, _ in texts)
    font = font_of(max(size * min(widest / longest, 1), 6))
    for text, row, column in texts:
        ImageDraw.Draw(picture).text(
            (column, row), text, 255, font, "mm", stroke_width=2, stroke_fill=102
        )
    return np.asarray(picture, np.float32) / 255


def _upright(image: Image, placement: Placement) -> Image:
    """Put the array's axes in the screen's order: napari cannot slice a turned volume."""
    order = np.abs(placement.for_grid(grid_of(image)).to_screen[:-1, :-1]).argmax(1).tolist()
    if image.stack_axes or len(set(order)) < len(order) or order == sorted(order):
        return image
    levels = [level.transpose(*order, *[len(order)] * image.rgb) for level in image.pyramid]
    return with_data(image, levels, affine=image.affine[:, [*order, len(order)]])
