"""How much memory a registration takes, and the resolution that fits the budget."""

import math

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of, is_lazy
from napari_laglddmm.images.pyramids import pyramid_level, shrunk_until
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.models import model_of

# Single-precision bytes, from the peaks that benchmarks/large.py prints.
_EXTRA_BYTES_PER_VOXEL = {"mi": 95, "ngf": 70}
_BYTES_PER_UNKNOWN = 115
_MOST_VOXELS_TO_AVERAGE = 2**31


def gigabytes_needed(shape: tuple[int, ...], settings: Settings) -> float:
    """Estimate the solver's peak memory for images of this shape."""
    voxels, ndim = math.prod(shape), len(shape)
    unknowns = ndim * (settings.time_intervals + 1) * voxels / settings.velocity_shrink**ndim
    extra = _EXTRA_BYTES_PER_VOXEL.get(str(settings.distance), 0)
    single = (model_of(settings).bytes_per_voxel + extra) * voxels + _BYTES_PER_UNKNOWN * unknowns
    return single * np.dtype(settings.precision).itemsize / 4e9


def grid_within_budget(grid: Grid, settings: Settings) -> Grid:
    """Return the finest halving of `grid` on which the solver fits its budget."""
    return shrunk_until(grid, lambda g: gigabytes_needed(g.shape, settings) <= settings.memory_gb)


def check_readable(image: Image, wanted: Grid, settings: Settings, role: str) -> None:
    """Refuse at once an image that would have to be read whole and is far too large for that."""
    stored = grid_of(image, pyramid_level(image, wanted))
    if stored.size > max(_MOST_VOXELS_TO_AVERAGE, 2 * wanted.size) and is_lazy(image.data):
        raise InputError(
            f"The {role} {stored.shape} needs "
            f"{gigabytes_needed(stored.shape, settings):,.0f} GB of "
            f"memory, the budget is {settings.memory_gb:g} GB, and it has no coarser level. Pass a "
            "pyramid: write_image(image, 'name.ome.zarr') makes one."
        )
