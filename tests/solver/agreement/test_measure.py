"""The one measure of agreement: its score, its standard error and its local map."""

import numpy as np
import pytest
from helpers import radius, tissue

from napari_laglddmm import Settings
from napari_laglddmm.numerics.agreement.directions import Directions
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.solver.agreement.measure import Overlay, PyramidPair, is_borne_out
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.preparation import prepare

SHAPES = [(90, 96), (28, 30, 32)]


def overlay_of(template, reference):
    pair = prepare(Inputs(template, reference), Settings())
    return Overlay(PyramidPair.of(pair.template, pair.reference), np.eye(template.ndim + 1), 1.0)


def agreement(template, reference, shift=0):
    matrix = affine_matrix(np.ones(template.ndim), np.full(template.ndim, shift))
    return overlay_of(template, reference).agreement(matrix)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_score_does_not_depend_on_the_contrast(shape):
    scene = tissue(shape, 1)
    assert agreement(scene, scene).score == pytest.approx(1, abs=1e-3)
    assert agreement(7 - 3 * scene, scene).correlations == pytest.approx([-1, 1], abs=1e-3)
    assert agreement(np.abs(scene - 0.6), scene).score > 0.5
    assert agreement(tissue(shape, 2), scene).score < 0.08


def test_the_standard_error_is_the_spread_over_new_noise():
    scene, rng = tissue(SHAPES[0]), np.random.default_rng(0)
    found = [agreement(*(scene + rng.normal(0, 0.2, (2, *scene.shape)))) for _ in range(30)]
    spread = np.std([each.score for each in found])
    assert 0.5 * spread < np.mean([each.error for each in found]) < 2 * spread


@pytest.mark.parametrize("shape", SHAPES)
def test_only_the_true_shift_is_borne_out(shape):
    scene = tissue(shape, 3)
    moved = np.roll(scene, 1, tuple(range(len(shape))))
    at_rest, right, wrong = ([agreement(moved, scene, shift)] for shift in (0, 1, -1))
    assert is_borne_out(at_rest, right)
    assert not is_borne_out(at_rest, wrong)
    assert not is_borne_out(right, right)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_local_map_shows_where_the_images_differ(shape):
    scene, centre, size = tissue(shape, 4), np.multiply(shape, 0.4), shape[0] / 4
    overlay = overlay_of(np.where(radius(shape, centre) < size, tissue(shape, 5), scene), scene)
    score, _ = overlay.local(*overlay.warped(np.eye(len(shape) + 1)))
    away = radius(score.shape, centre, np.divide(shape, score.shape)) / size
    assert np.median(score[away < 0.7]) < 0.4
    assert score[away > 1.7].min() > 0.9


@pytest.mark.parametrize("shape", [(7, 8), (5, 6, 7)])
def test_the_directions_pull_back_is_their_derivatives_adjoint(shape):
    rng, spacing = np.random.default_rng(0), np.linspace(1, 2, len(shape))
    values, change = rng.normal(size=(2, *shape))
    weight = np.ones([n - 1 for n in shape])
    behind, here, ahead = (
        Directions(values + h * change, spacing, weight, 0.5) for h in (-1e-6, 0, 1e-6)
    )
    other = rng.normal(size=here.normals.shape)
    slope = (ahead.normals - behind.normals) / 2e-6
    assert (slope * other).sum() == pytest.approx((here.pull_back(other) * change).sum(), rel=1e-5)
