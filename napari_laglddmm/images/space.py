"""Where an image lies, without its values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_laglddmm.images.header import World
from napari_laglddmm.images.image import Image, grid_of, header_of
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.numerics.grids import Grid, affine_matrix


@dataclass(frozen=True)
class Space:
    """The grid of an image, and the unit of its world."""

    grid: Grid
    unit: str | None
    world: World | None = None

    @classmethod
    def of(cls, image: Image) -> Self:
        return cls(grid_of(image), image.unit, header_of(image).world)

    def in_unit(self, unit: str | None) -> Grid:
        return self.grid.moved(affine_matrix(np.full(self.grid.ndim, unit_factor(self.unit, unit))))
