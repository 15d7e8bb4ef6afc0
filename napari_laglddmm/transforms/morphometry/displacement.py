"""How far each point of the reference has come."""

from functools import partial

import numpy as np

from napari_laglddmm.images.image import Image
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.regions import Region
from napari_laglddmm.transforms.fields import Field, displacement_field
from napari_laglddmm.transforms.geometry import MOST_VALUES_IN_MEMORY, Geometry


def displacement_size(geometry: Geometry) -> Image:
    """Return the length of the displacement on the reference's grid. A large one is lazy."""
    grid, target = geometry.target.in_unit(geometry.unit), geometry.target
    vectors = displacement_field(geometry.maps, grid)
    sizes = Field(partial(_lengths, vectors), grid, (), np.dtype(np.float32))
    data = sizes.lazy() if grid.size > MOST_VALUES_IN_MEMORY else sizes.whole()
    return Image(data, affine=target.grid.to_world, unit=target.unit, rgb=False)


def _lengths(vectors: Field, region: Region) -> Array:
    return np.asarray(np.linalg.norm(vectors.compute(region), axis=0), np.float32)
