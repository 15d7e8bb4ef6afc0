"""Mutual information, from a joint histogram with spline windows."""

from functools import cache
from typing import ClassVar

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.symbols import LANES
from napari_laglddmm.numerics.distances.base import BuiltinDistance, ImageLevel, Mismatch
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.numerics.interpolation.splines import CUBIC, SplineGrid

_MARGIN = 3
_EMPTY_BIN = 1e-3


class MutualInformation(BuiltinDistance):
    """The entropy of `R` given `u`, summed over cells: a constant less the mutual information.

    Intensities must lie in [0, 1].
    """

    weakest_alpha: ClassVar = {2: 3.0, 3: 0.7}
    # With one histogram for the whole image, a few voxels can move to a wrong but common intensity.
    finest_cell = 4

    def compare(self, warped: Array, level: ImageLevel) -> Mismatch:
        (bins, counts), weight = level.once(_histogram), level.weight
        pairs = np.zeros((warped.size, LANES))
        pairs[:, 0], pairs[:, 1] = level.reference.reshape(-1), warped.reshape(-1)
        joint = bins.deposit(pairs, counts) + _EMPTY_BIN
        minus_log = -np.log(joint / joint.sum(0))

        @cache
        def scores() -> Array:
            slopes = bins.gather(bins.table(minus_log, "zero"), pairs)[1]
            return slopes[:, 1].astype(warped.dtype).reshape(warped.shape)

        def hessian(change: Array) -> Array:
            # The Fisher information: the expected curvature of the log-likelihood.
            return (weight * scores() ** 2).sum() / weight.sum() * weight * change

        return Mismatch(float((joint * minus_log).sum()), lambda: weight * scores(), hessian)


def _histogram(level: ImageLevel) -> tuple[SplineGrid, Array]:
    """Return the bins, and what each cell adds to them."""
    # Coarse levels have too few cells to fill many bins.
    count = int(np.clip(np.sqrt(level.reference.size) / 3, 12, 48))
    to_bins = affine_matrix([count, count], _MARGIN)
    # Double precision: a background bin sums millions of cells.
    bins = SplineGrid((count + 2 * _MARGIN + 1,) * 2, CUBIC, to_bins, np.float64)
    return bins, level.weight.reshape(-1).astype(np.float64)
