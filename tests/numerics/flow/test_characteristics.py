"""RK4 characteristics and their Jacobian."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_laglddmm.numerics.flow.characteristics import FORWARD, Flow, Velocity
from napari_laglddmm.numerics.flow.jacobian import determinants
from napari_laglddmm.numerics.grids import to_lanes

shapes = st.lists(st.integers(2, 9), min_size=2, max_size=3).map(tuple)
seeds = st.integers(0, 1000)


def test_rk4_is_of_fourth_order_on_a_linear_flow():
    generator, offsets = np.array([[0.1, -0.9], [0.8, -0.2]]), np.indices((21, 21)) - 10.0
    velocity = Velocity(np.einsum("ij,j...->i...", generator, offsets)[None])
    start = np.array([2.0, -3.0])
    exact = scipy.linalg.expm(generator) @ start + 10
    errors = [
        np.abs(Flow(velocity, n, FORWARD).ends(to_lanes([start + 10], float))[0, :2] - exact).max()
        for n in (2, 4, 8)
    ]
    assert errors[0] / errors[1] > 13
    assert errors[1] / errors[2] > 13


def test_velocity_is_linear_in_time():
    values = np.zeros((3, 2, 4, 4))
    values[:, 0] = np.array([0.0, 2.0, 1.0])[:, None, None]
    ends = Flow(Velocity(values), 2, FORWARD).ends(to_lanes([[1.0, 1.0]], float))
    np.testing.assert_allclose(ends[0, :2], [1 + 0.5 + 0.75, 1])


def test_points_that_are_not_numbers_are_safe():
    starts = to_lanes([[np.nan, 1e30], [-np.inf, 1.0], [1.0, 1.0]], np.float32)
    ends = Flow(Velocity(np.ones((1, 2, 4, 4), np.float32)), 2, FORWARD).ends(starts)
    np.testing.assert_allclose(ends[2, :2], 2)


@given(shapes, seeds)
def test_determinants_equal_central_differences(shape, seed):
    places = np.random.default_rng(seed).normal(size=(len(shape), *shape))
    expected = np.linalg.det(np.stack([np.stack(np.gradient(part), -1) for part in places], -2))
    found = determinants(to_lanes(places.reshape(len(shape), -1).T, float), shape)
    np.testing.assert_allclose(found.values, expected, atol=1e-12)
    assert found[1:] == pytest.approx((expected.min(), expected.max(), (expected <= 0).sum()))


@pytest.mark.parametrize("shape", [(12, 14), (8, 9, 10)])
def test_the_rough_adjoint_is_exact_for_its_flow_and_nears_the_true_one(shape):
    rng = np.random.default_rng(0)
    values, change = ndimage.gaussian_filter(
        rng.normal(size=(2, 1, len(shape), *shape)), 2, axes=range(3, 3 + len(shape))
    )
    values *= 2 / np.abs(values).max()
    starts = to_lanes(rng.uniform(2, 6, (90, len(shape))), float)
    forces, ones = to_lanes(rng.normal(size=(90, len(shape))), float), np.ones(90)

    def flow(steps, h=0.0):
        return Flow(Velocity(values + h * change), steps, FORWARD)

    slope = (flow(2, 1e-6).rough().ends(starts) - flow(2, -1e-6).rough().ends(starts)) / 2e-6
    rough = flow(2).rough().adjoint(starts, forces, ones)
    assert (rough * change).sum() == pytest.approx((slope * forces).sum(), rel=1e-5)
    errors = [
        np.linalg.norm(
            np.subtract(*(f.adjoint(starts, forces, ones) for f in (each, each.rough())))
        )
        for each in (flow(2), flow(8))
    ]
    assert errors[0] < 0.15 * np.linalg.norm(rough)
    assert errors[1] < errors[0] / 4
