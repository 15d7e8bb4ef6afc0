"""What differs between two images without having moved."""

import numpy as np
import pytest
from helpers import gaussian, radius, recovery_error, smooth_field, texture, tissue, warped_pair
from scipy import ndimage

from napari_laglddmm import iterate, register
from napari_laglddmm.images.camera_marks import filters
from napari_laglddmm.transforms.verdict import remedies_of

SHAPE = (160, 168)
Y, X = np.indices(SHAPE)


def noisy(values, seed, deviation=0.01):
    return values + np.random.default_rng(seed).normal(0, deviation, values.shape)


def moved(scene, field):
    return ndimage.map_coordinates(scene, np.indices(scene.shape) + field, mode="nearest")


def marks(kind, seed):
    rng = np.random.default_rng(0)
    hot = (rng.random(SHAPE) < 0.004) * rng.uniform(2, 20, SHAPE)
    return {
        "hot pixels": hot,
        "hot clusters": ndimage.maximum_filter(hot, 2),
        "columns": rng.normal(0, 0.15, SHAPE[1]) + 0 * Y,
        "rolling rows": 0.2 * np.sign(np.sin(Y / 3 + 2 * seed)),
        "ripples": 0.2 * np.sin(X / 2 + Y / 3 + 2 * seed),
        "fixed grain": rng.normal(0, 0.05, SHAPE),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["hot pixels", "hot clusters", "columns", "rolling rows", "ripples", "fixed grain"]
)
def test_the_scene_is_followed_and_not_the_camera(kind):
    scene, field = texture(SHAPE, 1, 4), smooth_field(SHAPE, 2) + np.reshape([3, -4], (2, 1, 1))
    pair = (5 + noisy(s + marks(kind, n), n) for n, s in enumerate((moved(scene, field), scene)))
    assert recovery_error(register(*pair).transform, field, 16) < 0.5


@pytest.mark.parametrize("kind", ["beads", "layers", "lattice"])
def test_what_looks_like_marks_but_moves_is_kept(kind):
    scene = {
        "beads": ndimage.gaussian_filter(marks("hot pixels", 0), 0.4),
        "layers": texture(SHAPE[:1], 2, 1.5)[:, None] + 0.2 * texture(SHAPE, 3),
        "lattice": np.sin(X / 2 + Y / 3) + 2 * texture(SHAPE, 3),
    }[kind]
    result = register(noisy(np.roll(scene, (2, -3), (0, 1)), 0), noisy(scene, 1))
    assert recovery_error(result.transform, np.array([0 * Y - 2, 0 * X + 3]), 16) < 0.5
    assert not any("do not move with the scene" in note for note in result.notes)


@pytest.mark.parametrize("shape", [SHAPE, (48, 52, 50)])
@pytest.mark.parametrize("shade", [0.0, 1.4])
def test_a_lesion_keeps_its_volume_and_shows_in_the_doubt(shape, shade):
    scene, field = tissue(shape, 4, shape[0] / 30), smooth_field(shape, 1.5)
    lesion = radius(shape) < shape[0] / 9
    template = noisy(np.where(lesion, shade, moved(scene, field)), 0)
    steps = list(iterate(template, noisy(scene, 1)))
    result = steps[-1]
    assert 0.85 < result.transform.apply(lesion * 1.0).sum() / lesion.sum() < 1.2
    doubt = result.verdict.doubt.data
    assert doubt[lesion].mean() > np.median(doubt) + 0.3
    order = [(step.level, step.iteration, step.progress) for step in steps]
    assert order == sorted(order)
    assert [each.level for each in result.history if each.stop_reason] == list(
        range(result.level + 1)
    )


def test_a_part_that_really_shrinks_is_followed():
    centred = np.array([Y - 79.5, X - 83.5])
    field = -0.3 * centred * np.exp(-((radius(SHAPE) / 25) ** 2))
    scene = tissue(SHAPE, 5, 4)
    result = register(noisy(moved(scene, field), 0), noisy(scene, 1))
    assert recovery_error(result.transform, field, 60) < 0.5
    assert not any("counterpart" in note for note in result.notes)


def test_a_growth_across_modalities_that_rests_on_little_is_checked():
    distance, folds = radius(SHAPE, axes=(1, 1.15)), tissue(SHAPE, 6, 4)
    brain, scalp = distance < 50, (distance > 55) & (distance < 62)
    anatomy = noisy(ndimage.gaussian_filter(brain * (0.9 - 0.4 * folds) + scalp, 1), 0, 0.02)
    uptake = noisy(ndimage.gaussian_filter(brain * (0.4 + 0.5 * folds), 2), 1, 0.02)
    assert register(uptake, anatomy).verdict.grade == "good"
    # Landmarks that take the cortex for the scalp.
    centre, ways = np.array([79.5, 83.5]), np.array([[1, 0], [-1, 0], [0, 1.15], [0, -1.15]])
    marked = {"template_landmarks": centre + 49 * ways, "reference_landmarks": centre + 61 * ways}
    verdict = register(uptake, anatomy, **marked).verdict
    assert verdict.codes == ("volume-change",)
    assert remedies_of(verdict)[0].changes == {"regularizer": "incompressible"}


@pytest.mark.parametrize("centres", [[(60, 70)], [(40, 84), (80, 84), (120, 84)]])
def test_bright_objects_on_a_dark_field_are_no_gain_of_their_rows(centres):
    template, reference = (sum(gaussian(SHAPE, width, c) for c in centres) for width in (7, 8))
    result = register(template, np.roll(reference, 2, 0))
    assert not any("do not move with the scene" in note for note in result.notes)
    np.testing.assert_allclose(
        result.transform.apply_points(centres), np.add(centres, [2, 0]), atol=0.3
    )


def test_a_smooth_texture_is_not_taken_for_ripples():
    template, reference, _ = warped_pair((96, 100))
    offers = [offer for each in filters(2) for offer in each([template, reference])]
    assert max(offer.share for offer in offers) < 0.1
