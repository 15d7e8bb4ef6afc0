"""Mutual information, from a joint histogram with spline windows."""

from functools import cache
from typing import ClassVar

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.simd import LANES
from napari_laglddmm.numerics.distances.base import Distance, Mismatch
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.numerics.interpolation.splines import CUBIC, SplineGrid

_MARGIN = 3
_EMPTY_BIN = 1e-3


class MutualInformation(Distance):
    """The entropy of `R` given `u`, summed over cells: a constant less the mutual information.

    Intensities must lie in [0, 1].
    """

    weakest_alpha: ClassVar = {2: 3.0, 3: 0.7}
    # With one histogram for the whole image, a few voxels can move to a wrong but common shade.
    finest_cell = 4

    def __post_init__(self) -> None:
        # Coarse levels have too few cells to fill many bins.
        bins = int(np.clip(np.sqrt(self.reference.size) / 3, 12, 48))
        to_bins = affine_matrix([bins, bins], _MARGIN)
        # Double precision: a background bin sums millions of cells.
        self._bins = SplineGrid((bins + 2 * _MARGIN + 1,) * 2, CUBIC, to_bins, np.float64)
        self._counts = self.weight.reshape(-1).astype(np.float64)

    def __call__(self, image: Array) -> Mismatch:
        pairs = np.zeros((image.size, LANES))
        pairs[:, 0], pairs[:, 1] = self.reference.reshape(-1), image.reshape(-1)
        joint = self._bins.deposit(pairs, self._counts) + _EMPTY_BIN
        surprise = -np.log(joint / joint.sum(0))

        @cache
        def scores() -> Array:
            slopes = self._bins.gather(self._bins.table(surprise, "zero"), pairs)[1]
            return slopes[:, 1].astype(image.dtype).reshape(image.shape)

        def hessian(change: Array) -> Array:
            # The Fisher information: the expected curvature of the log-likelihood.
            information = (self.weight * scores() ** 2).sum() / self.weight.sum()
            return information * self.weight * change

        return Mismatch(float((joint * surprise).sum()), lambda: self.weight * scores(), hessian)
