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
    is_itk: bool = False
    """Whether this is ITK's physical space, which is tied to no image's world or unit."""
    has_grid: bool = True
    """If not, `grid` tells only the dimension."""

    @classmethod
    def of(cls, image: Image) -> Self:
        return cls(grid_of(image), image.unit, header_of(image).world)

    @classmethod
    def of_itk(cls, ndim: int, grid: Grid | None = None) -> Self:
        stand_in = Grid((2,) * ndim, np.eye(ndim + 1))
        return cls(grid or stand_in, None, is_itk=True, has_grid=grid is not None)

    @property
    def length_name(self) -> str:
        """What to call its lengths. Without a unit they are pixels only if the spacing is 1."""
        return self.unit or ("px" if np.allclose(self.grid.spacing, 1) else "units")

    def in_unit(self, unit: str | None) -> Grid:
        return self.grid.moved(affine_matrix(np.full(self.grid.ndim, unit_factor(self.unit, unit))))

    def meets(self, other: "Space") -> bool:
        """Tell whether the upright boxes around the two grids overlap."""
        a, b = self.grid.corners, other.in_unit(self.unit).corners
        return bool((a.min(0) <= b.max(0)).all() and (b.min(0) <= a.max(0)).all())
