"""Drift alone, and what a chain's links add up to."""

import numpy as np
import pytest
from helpers import rotation, smooth_field, texture, tissue
from movies import crawling
from scipy import ndimage

from napari_laglddmm import register_series
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.transforms.field_map import FieldMap
from napari_laglddmm.transforms.maps import AffineMap, FlowMap
from napari_laglddmm.transforms.series.composing import Composed
from napari_laglddmm.transforms.series.ties import Ties, partners, tied

GRID = Grid((64, 64), np.eye(3))


def drift_of(series):
    return np.array([each.inverse.apply_points([48, 48]) - 48 for each in series.transforms])


@pytest.mark.parametrize(("mode", "count"), [("movie", 40), ("chain", 8), ("fixed", 3)])
@pytest.mark.parametrize("motion", ["translation", "rigid"])
@pytest.mark.first_case_only
def test_the_stage_is_undone_and_cells_keep_their_motion(mode, count, motion):
    drift = np.outer(range(count), [0.9, -0.6]) + np.sin(np.arange(count))[:, None]
    frames, tracks = crawling(count, 0.4, drift)
    series = register_series(frames, mode=mode, motion=motion)
    assert np.abs(drift_of(series) - drift).max() < 0.4 + 0.06 * count
    rows = np.insert(tracks[-1][(np.abs(tracks[-1] - 48) < 40).all(1)], 0, count - 1, axis=1)
    moved = series.apply_points(rows)[:, 1:]
    np.testing.assert_allclose(
        *(np.linalg.norm(p - p[0], axis=1) for p in (moved, rows[:, 1:])), atol=1e-6
    )
    assert series.notes == ()


@pytest.mark.parametrize("seed", [0, 3])
def test_a_movie_that_wanders_out_of_its_first_view_is_followed(seed):
    drift = np.outer(range(100), [0.5, -0.55])
    frames, _ = crawling(100, 0, drift, (64, 64), photons=10, seed=seed)
    series = register_series(frames, mode="movie", motion="translation")
    assert np.abs(drift_of(series) - drift).max() < 0.5


def test_a_slow_rotation_is_followed():
    scene = tissue((160, 160), 3, 3)
    frames = np.array(
        [ndimage.rotate(scene, 1.5 * t, reshape=False, order=1)[40:-40, 40:-40] for t in range(30)]
    )
    series = register_series(frames, mode="movie", motion="rigid")
    np.testing.assert_allclose(
        series.transforms[-1].matrix[:2, :2], rotation(-43.5)[:2, :2], atol=0.01
    )


def test_errors_do_not_pile_up_and_a_wrong_tie_is_dropped():
    rng, count = np.random.default_rng(0), 400
    truth = np.array([affine_matrix([1, 1], [t / 9, 0]) @ rotation(t / 4) for t in range(count)])
    pairs = np.array([(p, t) for t in range(count) for p in partners(t, (4, 16, 64))])
    # A bias, as interpolation gives to a slow drift, and noise.
    errors = 0.05 + rng.normal(0, 0.1, (len(pairs), 2))
    errors[rng.random(len(pairs)) < 0.03] = 30
    exact = truth[pairs[:, 1]] @ np.linalg.inv(truth[pairs[:, 0]])
    matrices = np.array([affine_matrix([1, 1], error) for error in errors]) @ exact
    found = tied(count, Ties(*pairs.T, matrices, np.ones(len(pairs))), GRID)
    assert np.quantile(np.abs(found - truth).max((1, 2)), 0.98) < 0.8 < 0.05 * count
    np.testing.assert_allclose(np.linalg.det(found), 1)


def test_a_long_chain_is_one_field_that_follows_its_links():
    cells = GRID.resized((32, 32))
    links = [
        (FlowMap(smooth_field((32, 32), 0.5, seed)[None], cells, 1), AffineMap(rotation(1)))
        for seed in range(12)
    ]
    chain, points = Composed.at_rest(GRID, links), np.random.default_rng(0).uniform(4, 60, (50, 2))
    exact = points
    for link in links:
        chain, exact = chain.then(link), link[1].move(link[0].move(exact))
    field, matrix = chain.maps()
    assert isinstance(field, FieldMap)
    np.testing.assert_allclose(matrix.move(field.move(points)), exact, atol=0.03)
    assert chain.distorted_share() == 0


def test_a_chain_that_is_drawn_into_threads_still_has_an_inverse():
    rng = np.random.default_rng(0)
    links = [
        (
            FlowMap(
                ndimage.gaussian_filter(rng.normal(0, 25, (1, 2, 64, 64)), (0, 0, 3, 3)), GRID, 8
            ),
        )
        for _ in range(12)
    ]
    chain = Composed.at_rest(GRID, links)
    for link in links:
        chain = chain.then(link)
    assert chain.distorted_share() > 0.25
    assert chain.maps()[0].folds == 0


@pytest.mark.filterwarnings("ignore:The registration failed")
def test_good_links_that_add_up_to_a_ruin_are_not_good():
    """Each frame is the last one stirred a little, in a scene that always has fresh detail."""
    cells, frames = np.indices((64, 64)), [texture((64, 64), 0, 2)]
    stir = 2.2 * np.sin(cells[::-1] / 5)
    for seed in range(1, 9):
        stirred = ndimage.map_coordinates(frames[-1], cells + stir, mode="mirror")
        frames.append(0.93 * stirred + 0.12 * texture((64, 64), seed, 2))
    verdicts = register_series(np.array(frames), mode="chain", preset="fast").verdicts
    assert verdicts[1].grade == "good"
    assert (verdicts[-1].grade, verdicts[-1].codes[-1]) == ("failed", "chain-distorted")
