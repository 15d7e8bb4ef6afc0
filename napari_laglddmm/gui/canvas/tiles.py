"""Lays pictures out beside the result, and captions them."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont

from napari_laglddmm.gui.canvas.scene import Target, Tile
from napari_laglddmm.gui.layers.placement import LayerData, Placement, layer_data
from napari_laglddmm.gui.layers.slices import View
from napari_laglddmm.images.image import Image, grid_of, with_data
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine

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

    def placement_of(self, tile: Tile) -> Placement:
        """Return where a tile's image lies, fitted to its cell."""
        if tile.placement is None or tile.image is None:
            return self.shifted(tile.cell or (0, 0))
        if tile.cell is None:
            return tile.placement
        box = tile.placement.box(grid_of(tile.image))
        zoom = (self._size / np.ptp(box, axis=0)[self._plane]).min()
        offset = self._box.mean(0) + self._offset(tile.cell) - zoom * box.mean(0)
        fitted = tile.placement.moved_on_screen(affine_matrix(np.full(len(offset), zoom), offset))
        return replace(fitted, unit=self.target.placement.unit)

    def picture(self, tile: Tile) -> LayerData:
        assert tile.image is not None
        placement = self.placement_of(tile)
        name = tile.caption.partition(":")[0].lower()
        data, attributes, kind = layer_data(
            _upright(tile.image, placement), f"view: {name}", placement
        )
        return data, {**attributes, **({} if tile.image.rgb else tile.look)}, kind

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
        )
        to_screen = self.target.placement.to_screen
        index = np.zeros(self.target.grid.ndim)
        index[self.view.axis or 0] = self.view.index
        origin, scale = apply_affine(to_screen, index), np.linalg.norm(to_screen[:-1, :-1], axis=0)
        origin[self._plane], scale[self._plane] = (
            self._box[0, self._plane] + first + pixel / 2,
            pixel,
        )
        picture = picture.T if self._plane[0] > self._plane[1] else picture
        if len(scale) == 3:
            picture = np.expand_dims(picture, 3 - sum(self._plane))
        placement = Placement(
            affine_matrix(scale, origin), np.eye(len(to_screen)), self.target.placement.unit
        )
        return picture, {**placement.attributes(), "rgb": False}, "image"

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


@lru_cache(maxsize=2)
def _lettering(
    shape: tuple[int, ...], texts: tuple[tuple[str, float, float], ...], widest: float
) -> Array:
    picture = Picture.new("L", (shape[1], shape[0]))
    longest = max(ImageFont.load_default(_FONT_PIXELS).getlength(text) for text, _, _ in texts)
    font = ImageFont.load_default(max(_FONT_PIXELS * min(widest / longest, 1), 6))
    for text, row, column in texts:
        ImageDraw.Draw(picture).text(
            (column, row), text, 255, font, "mm", stroke_width=2, stroke_fill=102
        )
    return np.asarray(picture, np.float32) / 255


def _upright(image: Image, placement: Placement) -> Image:
    """Put the array's axes in the screen's order: napari cannot slice a turned volume."""
    order = np.abs(placement.for_grid(grid_of(image)).to_screen[:-1, :-1]).argmax(1).tolist()
    if len(set(order)) < len(order) or order == sorted(order):
        return image
    levels = [level.transpose(*order, *[len(order)] * image.rgb) for level in image.pyramid]
    return with_data(image, levels, affine=image.affine[:, [*order, len(order)]])
