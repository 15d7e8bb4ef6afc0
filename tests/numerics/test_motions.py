"""Affine motions."""

import numpy as np
import pytest
from helpers import assert_taylor
from scipy.linalg import expm

from napari_laglddmm.numerics.motions import exponential, exponential_slope, normal_equations


@pytest.mark.parametrize("size", [1e-3, 1, 3])
def test_the_exponential_and_its_derivative(size):
    motion, change = np.random.default_rng(0).normal(size=(2, 4, 4)) * size
    motion[:3, 3], motion[3] = 500 * motion[:3, 3], 0
    np.testing.assert_allclose(exponential(motion), expm(motion), rtol=1e-9, atol=1e-12)
    change[3] = 0
    assert_taylor(
        lambda h: expm(motion + h * change / size), exponential_slope(motion, change / size)
    )


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_normal_equations_are_those_of_the_whole_jacobian(ndim):
    rng = np.random.default_rng(1)
    slopes, points = rng.normal(size=(2, 50, 4)), rng.normal(size=(50, ndim))
    scales, misses = rng.normal(size=(2, 2, 50))
    lifted = np.insert(points, ndim, 1, axis=1)
    rows = np.einsum("cn,cni,nj->cnij", scales, slopes[..., :ndim], lifted).reshape(100, -1)
    products, pull = normal_equations(slopes, scales, misses, points)
    np.testing.assert_allclose(products, rows.T @ rows, atol=1e-10)
    np.testing.assert_allclose(pull, rows.T @ misses.ravel(), atol=1e-10)
