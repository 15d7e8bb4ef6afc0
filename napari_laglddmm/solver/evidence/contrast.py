"""Whether two images show their tissue in the same order of brightness."""

from collections.abc import Sequence

import numpy as np

from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine, to_lanes
from napari_laglddmm.numerics.interpolation.splines import CUBIC, SplineGrid
from napari_laglddmm.solver.prepared import PreparedImage

_MOST_CELLS = {2: 2**16, 3: 2**20}
_SAMPLES = 60_000
_SHADES = 8
# Slopes below this share of the mean have no direction to speak of.
_FLAT = 0.3
# Neighbouring cells are not independent, so this is well above the usual three.
_STANDARD_ERRORS = 4.0


def contrasts_differ(images: Sequence[PreparedImage], matrix: Array) -> bool:
    """Tell whether, in some shade of the reference, the images' slopes mostly oppose each other.

    Misalignment alone brings the slopes' mean cosine toward zero, and not below it.
    """
    template, reference = images[0].moved(np.linalg.inv(matrix)), images[1]
    reference = reference.cropped(reference.grid.region_under(template.grid))
    reference = reference.on_grid(at_most(reference.grid, _MOST_CELLS[reference.grid.ndim]))
    cells = apply_affine(reference.grid.to_index, reference.grid.sample_points(_SAMPLES))
    counted, found = np.ones(len(cells), bool), []
    for image in (template.at_resolution_of(reference.grid), reference):
        to_own = image.grid.to_index @ reference.grid.to_world
        splines = SplineGrid(image.grid.shape, CUBIC, to_own, np.float32)
        values, slopes = splines.gather(
            splines.table(image.values, "edge"), to_lanes(cells, np.float32)
        )
        lengths = np.linalg.norm(slopes, axis=1)
        counted &= image.weight_at(to_lanes(apply_affine(to_own, cells), image.values.dtype)) > 0.9
        counted &= lengths > _FLAT * lengths.mean()
        found.append(slopes / (lengths[:, None] + 1e-30))
    cosines = (found[0] * found[1]).sum(1)[counted][np.argsort(values[counted])]
    return len(cosines) >= 10 * _SHADES and any(
        shade.mean() < -_STANDARD_ERRORS * shade.std() / np.sqrt(len(shade))
        for shade in np.array_split(cosines, _SHADES)
    )
