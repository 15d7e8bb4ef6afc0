"""Each frame's shift to the nearest cell, from the peak of a cross-correlation."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.fft

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import blur

# Shares of each side. A correlation wraps around, so it cannot tell a half from minus a half.
_REACH, _TAPERED = 0.45, 0.1


class ShiftSearch:
    """Weights each frequency by what it can tell of a shift (Knapp and Carter, 1976).

    `details` are those of some frames, whose noise is taken to be white. Only the `axes` shift.
    """

    def __init__(self, grid: Grid, mask: Array, details: Array, axes: Sequence[int]) -> None:
        self._grid, self._mask, self._axes = grid, mask, tuple(range(-grid.ndim, 0))
        edges = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in grid.shape)
        ramps = (np.minimum(edge / (_TAPERED * len(edge)), 1) for edge in edges)
        self._taper = reduce(np.multiply.outer, ramps).astype(np.float32)
        power = blur((np.abs(self.spectra(mask * details)) ** 2).sum(0), 1 / 4) + 1e-20
        noise = max(np.median(power), 1e-3 * power.mean())
        signal = np.maximum(power - noise, 0)
        # Bending smears the finest detail.
        waves = [*map(np.fft.fftfreq, grid.shape[:-1]), np.fft.rfftfreq(grid.shape[-1])]
        smooth = reduce(np.multiply.outer, [np.exp(-2 * (np.pi * each) ** 2) for each in waves])
        self._weights = (smooth * signal / (noise + 2 * signal)).astype(np.float32)
        self._lags = [np.fft.fftfreq(n, 1 / n) for n in grid.shape]
        within = [np.abs(n) <= _REACH * len(n) * (i in axes) for i, n in enumerate(self._lags)]
        self._within = reduce(np.multiply.outer, within).astype(np.float32)

    def spectra(self, details: Array) -> Array:
        return scipy.fft.rfftn(details * self._taper, axes=self._axes)

    def reference(self, detail: Array) -> Array:
        """Return a reference as `shifts` takes it."""
        return self.spectra(self._mask * detail).conj() * self._weights

    def shifts(self, spectra: Array, reference: Array) -> tuple[Array, Array]:
        """Return the matrices that shift the reference onto each frame, and the peaks' heights."""
        shape = self._grid.shape
        surfaces = scipy.fft.irfftn(spectra * reference, shape, self._axes, overwrite_x=True)
        surfaces *= self._within
        rows = surfaces.reshape(len(surfaces), -1)
        peaks = rows.argmax(1)
        cells = [
            lags[i] for lags, i in zip(self._lags, np.unravel_index(peaks, shape), strict=True)
        ]
        matrices = np.tile(np.eye(len(shape) + 1), (len(rows), 1, 1))
        matrices[:, :-1, -1] = (self._grid.to_world[:-1, :-1] @ cells).T
        return matrices, rows[np.arange(len(rows)), peaks]
