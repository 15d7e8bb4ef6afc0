"""The numerical parts against closed forms and plain NumPy."""

import numpy as np
import pytest
import scipy.linalg
from helpers import texture
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_laglddmm.numerics.characteristics import FORWARD, Flow, Velocity
from napari_laglddmm.numerics.grids import Grid, affine_matrix, to_lanes
from napari_laglddmm.numerics.jacobian import determinants
from napari_laglddmm.numerics.optimizers import conjugate_gradients
from napari_laglddmm.numerics.regularizers import CosineBasis
from napari_laglddmm.numerics.remap import remap
from napari_laglddmm.numerics.resampling import coarsen, fill_gaps, interpolate
from napari_laglddmm.numerics.splines import CUBIC, LINEAR, QUADRATIC, SplineGrid, smoothing_spline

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


@given(shapes, seeds, st.integers(0, 3))
def test_regularisers_equal_their_finite_differences(shape, seed, intervals):
    rng, ndim = np.random.default_rng(seed), len(shape)
    spacing, world = 0.5 + rng.random(ndim), rng.normal(size=(intervals + 1, ndim, *shape))
    basis = CosineBasis(shape, spacing, intervals, float)
    squares = basis.coefficients(world / spacing.reshape(-1, *[1] * ndim)) ** 2
    weights = np.convolve(np.ones(intervals), [0.5, 0.5]) / intervals if intervals else np.ones(1)

    def integral(values):
        return spacing.prod() * weights @ (values**2).reshape(len(values), -1).sum(1)

    steps = [np.diff(world, axis=2 + a) / h for a, h in enumerate(spacing)]
    laplacian = sum(
        np.diff(step, axis=2 + a, prepend=0, append=0) / spacing[a] for a, step in enumerate(steps)
    )
    in_time = spacing.prod() * intervals * (np.diff(world, axis=0) ** 2).sum()
    diffusion = sum(map(integral, steps))
    assert (basis.stiffness("diffusion") * squares).sum() == pytest.approx(diffusion)
    assert (basis.stiffness("curvature") * squares).sum() == pytest.approx(integral(laplacian))
    assert (basis.stiffness("diffusion", 2.0) * squares).sum() == pytest.approx(
        diffusion + 2 * in_time
    )


@given(shapes, seeds, st.sampled_from([LINEAR, QUADRATIC, CUBIC]))
def test_splines_equal_scipys_and_deposit_is_their_transpose(shape, seed, width):
    rng = np.random.default_rng(seed)
    values, masses = rng.random(shape), rng.random(70)
    points = rng.uniform(-4, np.array(shape) + 3, (70, len(shape)))
    splines = SplineGrid(shape, width, np.eye(len(shape) + 1), float)
    for outside, mode in (("edge", "nearest"), ("zero", "grid-constant")):
        sampled = splines.gather(splines.table(values, outside), to_lanes(points, float))[0]
        expected = ndimage.map_coordinates(
            values, points.T, order=width - 1, prefilter=False, mode=mode
        )
        np.testing.assert_allclose(sampled, expected, atol=1e-12)
    assert np.vdot(splines.deposit(to_lanes(points, float), masses), values) == pytest.approx(
        masses @ sampled
    )


@pytest.mark.parametrize("shape", [(2, 3), (9, 12)])
def test_smoothing_spline_solves_its_equations(shape):
    values = expected = np.random.default_rng(0).random(shape)
    for axis, n in enumerate(shape):
        p, w = (scipy.linalg.toeplitz(np.pad(row, (0, n))[:n]) for row in ([4, 1], [96, -54, 0, 6]))
        expected = np.moveaxis(
            np.tensordot(6 * np.linalg.solve(p @ p + 0.1 * w, p), expected, (1, axis)), 0, axis
        )
    np.testing.assert_allclose(smoothing_spline(values, 0.1), expected)


@given(shapes, seeds)
def test_determinants_equal_central_differences(shape, seed):
    places = np.random.default_rng(seed).normal(size=(len(shape), *shape))
    expected = np.linalg.det(np.stack([np.stack(np.gradient(part), -1) for part in places], -2))
    found = determinants(to_lanes(places.reshape(len(shape), -1).T, float), shape)
    np.testing.assert_allclose(found.values, expected, atol=1e-12)
    assert found[1:] == pytest.approx((expected.min(), expected.max(), (expected <= 0).sum()))


@given(shapes, seeds)
def test_coarsening_keeps_the_mean_and_interpolation_the_range(shape, seed):
    values = np.random.default_rng(seed).random(shape)
    assert coarsen(values, tuple(-(-n // 2) for n in shape)).mean() == pytest.approx(values.mean())
    finer = interpolate(values, tuple(2 * n + 1 for n in shape))
    assert values.min() - 1e-12 <= finer.min() <= finer.max() <= values.max() + 1e-12


def test_gaps_are_filled_without_an_edge():
    values = texture((40, 40), grain=6)
    known = np.ones(values.shape, bool)
    known[10:20, 25:] = False
    filled = fill_gaps(np.where(known, values, np.nan), known)
    np.testing.assert_array_equal(filled[known], values[known])
    assert np.abs(np.diff(filled)).max() < 3 * np.abs(np.diff(values)).max()


@given(shapes, seeds)
def test_remapping_keeps_mass_and_sign(shape, seed):
    rng, ndim = np.random.default_rng(seed), len(shape)
    masses = rng.random(shape) ** 4
    matrix = affine_matrix(np.eye(ndim) + rng.uniform(-0.4, 0.4, (ndim, ndim)), 12)
    corners = Grid(tuple(n + 1 for n in shape), matrix).points(np.eye(ndim + 1), float)
    moved = remap(masses, corners, (34,) * ndim)
    assert moved.sum() == pytest.approx(masses.sum(), rel=1e-12)
    assert moved.min() >= 0


def test_conjugate_gradients_solve_a_system():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(30, 12)), rng.normal(size=12)
    solution, residuals = conjugate_gradients((root.T @ root).__matmul__, right, np.copy, 1e-10, 40)
    np.testing.assert_allclose(root.T @ root @ solution, right, atol=1e-8)
    assert residuals[-1] <= 1e-10 < residuals[-2]
