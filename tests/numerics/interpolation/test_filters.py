"""The separable filters equal SciPy's, on any number of threads."""

import dask
import numpy as np
import pytest
from scipy import ndimage

from napari_laglddmm.numerics.compiled import threads
from napari_laglddmm.numerics.interpolation.resampling import blur, gaussian


@pytest.mark.parametrize("workers", [1, 7])
@pytest.mark.parametrize("shape", [(5, 3000), (1, 9, 2), (31, 17, 23)])
def test_blur_and_gaussian(shape, workers, monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_BLOCK_NANOSECONDS", 1)
    values = expected = np.random.default_rng(0).random(shape)
    for axis in range(len(shape)):
        expected = ndimage.convolve1d(expected, [0.2, 0.6, 0.2], axis, mode="nearest")
    widths = np.array([2.5, 0.1, 1.5])[: len(shape)]
    with dask.config.set(num_workers=workers):
        np.testing.assert_allclose(blur(values, 0.2), expected)
        np.testing.assert_allclose(
            gaussian(values, widths),
            ndimage.gaussian_filter(values, widths, mode="constant", truncate=3),
        )
