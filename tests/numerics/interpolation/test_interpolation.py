"""Splines, resampling and conservative remapping."""

import numpy as np
import pytest
import scipy.linalg
from helpers import texture
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_laglddmm.numerics.grids import Grid, affine_matrix, to_lanes
from napari_laglddmm.numerics.interpolation.remap import remap
from napari_laglddmm.numerics.interpolation.resampling import coarsen, fill_gaps, interpolate
from napari_laglddmm.numerics.interpolation.splines import (
    CUBIC,
    LINEAR,
    QUADRATIC,
    SplineGrid,
    smoothing_spline,
)

shapes = st.lists(st.integers(2, 9), min_size=2, max_size=3).map(tuple)
seeds = st.integers(0, 1000)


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


@pytest.mark.parametrize("outside", ["edge", "zero"])
@pytest.mark.parametrize("width", [2, 3, 4])
@pytest.mark.parametrize("shape", [(5, 6), (4, 5, 3)])
def test_the_slope_is_the_derivative_beyond_the_border_too(shape, width, outside):
    rng, ndim = np.random.default_rng(0), len(shape)
    splines = SplineGrid(shape, width, np.eye(ndim + 1), float)
    table, points = splines.table(rng.random(shape), outside), rng.uniform(-6, 12, (600, ndim))
    step = rng.normal(size=ndim) * 1e-7
    (behind, _), (_, slopes), (ahead, _) = (
        splines.gather(table, to_lanes(points + h * step, float)) for h in (-1, 0, 1)
    )
    np.testing.assert_allclose(slopes[:, :ndim] @ step, (ahead - behind) / 2, atol=1e-13)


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
