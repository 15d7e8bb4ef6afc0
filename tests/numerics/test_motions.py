"""Affine motions."""

import numpy as np
import pytest
from helpers import assert_taylor
from scipy.linalg import expm

from napari_laglddmm.numerics.motions import exponential, exponential_slope


@pytest.mark.parametrize("size", [1e-3, 1, 3])
def test_the_exponential_and_its_derivative(size):
    motion, change = np.random.default_rng(0).normal(size=(2, 4, 4)) * size
    motion[:3, 3], motion[3] = 500 * motion[:3, 3], 0
    np.testing.assert_allclose(exponential(motion), expm(motion), rtol=1e-9, atol=1e-12)
    change[3] = 0
    assert_taylor(
        lambda h: expm(motion + h * change / size), exponential_slope(motion, change / size)
    )
