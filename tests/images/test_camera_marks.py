"""The filter for specks."""

import numpy as np
import pytest
from scipy import ndimage

from napari_laglddmm.images.camera_marks import _ring_rank


@pytest.mark.parametrize("radius", [1, 2])
@pytest.mark.parametrize("shape", [(9, 11), (2, 6, 7)])
def test_the_ring_is_ranked_as_by_scipy(shape, radius):
    values = np.random.default_rng(0).integers(0, 9, shape).astype(float)
    ring = np.pad(np.zeros((2 * radius - 1,) * 2, bool), 1, constant_values=True)
    expected = ndimage.rank_filter(
        values, 2 * radius - 1, footprint=ring, mode="mirror", axes=(-2, -1)
    )
    np.testing.assert_array_equal(_ring_rank(values, radius), expected)
