"""How an image is read between its cell centres."""

import math
from dataclasses import dataclass

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import blur, coarsen, interpolate
from napari_laglddmm.numerics.interpolation.splines import (
    CUBIC,
    LINEAR,
    QUADRATIC,
    Outside,
    SplineGrid,
    smoothing_spline,
)

_SHADING_CELLS = 2
SPLINE_WIDTHS = {"linear": LINEAR, "quadratic": QUADRATIC, "spline": CUBIC}


@dataclass(frozen=True)
class ImageModel:
    """B-splines of `width` taps. With `smoothing`, the paper's theta, they are its cubic spline."""

    width: int
    outside: Outside
    smoothing: float | None = None
    blur: float = 0.0
    """The variance, in cells, of a blur that comes first."""
    removes_shading: bool = False

    def coefficients(self, values: Array) -> Array:
        if self.removes_shading:
            blocks = coarsen(values, tuple(-(-n // _SHADING_CELLS) for n in values.shape))
            values = values - interpolate(blur(blocks, 1 / 4), values.shape)
        for _ in range(passes := math.ceil(2 * self.blur)):
            values = blur(values, self.blur / (2 * passes))
        return values if self.smoothing is None else smoothing_spline(values, self.smoothing)

    def at_centres(self, values: Array) -> Array:
        """Pass the reference through the model too, so that equal images match at rest."""
        values = self.coefficients(values)
        if self.width == LINEAR or (self.width == QUADRATIC and self.outside == "edge"):
            return values if self.width == LINEAR else blur(values, 1 / 8)
        identity = np.eye(values.ndim + 1)
        splines = SplineGrid(values.shape, self.width, identity, values.dtype)
        centres = Grid(values.shape, identity).points(identity, values.dtype)
        table = splines.table(values, self.outside)
        return splines.values(table, centres).reshape(values.shape)
