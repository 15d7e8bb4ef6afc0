"""Right results are good. Wrong ones are not, and their reason names a remedy that works."""

import numpy as np
import pytest
from helpers import (
    ball,
    bent,
    inner_points,
    mean_miss,
    radius,
    recovery_error,
    sine_bent,
    smooth_field,
    texture,
    tissue,
)
from scipy import ndimage

from napari_laglddmm import Image, iterate, register
from napari_laglddmm.samples import SAMPLES
from napari_laglddmm.solver.alignment.landmark_fit import stray_pair
from napari_laglddmm.transforms.verdict import remedies_of

pytestmark = pytest.mark.filterwarnings("ignore:The registration failed")
SHAPE = (96, 100)


@pytest.fixture(scope="module")
def scene():
    return tissue(SHAPE, 11)


@pytest.mark.parametrize("distance", ["auto", "ssd", "mi", "ngf"])
def test_a_right_result_is_good(scene, distance):
    result = register(bent(scene), scene, distance=distance)
    assert (result.verdict.grade, result.verdict.reasons, result.notes) == ("good", (), ())
    assert np.median(result.verdict.doubt.data) < 0.2


@pytest.mark.parametrize(
    ("shape", "size", "noise", "grain"),
    [((128, 128), 40, 0.04, 2), ((64, 64, 64), 9, 0, 1)],
    ids=["noisy", "blank"],
)
def test_an_empty_background_is_not_structure_that_fails_to_match(shape, size, noise, grain):
    inside = np.clip((size - radius(shape)) / (4 if noise else 1), 0, 1)
    scene = inside * (0.2 + texture(shape, 3, grain))
    specks = np.random.default_rng(0).normal(0, noise, (2, *shape))
    masks = {f"{role}_mask": np.ones(shape) for role in ("template", "reference")}
    verdict = register(bent(scene) + specks[0], scene + specks[1], preset="fast", **masks).verdict
    assert (verdict.grade, verdict.reasons) == ("good", ())
    assert np.median(verdict.doubt.data[radius(shape) > size + 12]) == pytest.approx(0.5, abs=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"distance": "ssd"}, {"distance": "mi"}])
def test_unrelated_images_fail_with_a_warning_at_the_callers_line(scene, options):
    with pytest.warns(UserWarning, match="The registration failed") as caught:
        result = register(tissue(SHAPE, 17), scene, max_iterations=20, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.verdict.grade, result.verdict.codes) == ("failed", ("no-match",))
    assert set(result.verdict.reasons) <= set(result.notes)
    assert np.median(result.verdict.doubt.data) > 0.5


def test_unrelated_images_on_the_line_between_check_and_failed_get_the_same_reason(scene):
    verdict = register(tissue(SHAPE, 12), scene, max_iterations=20).verdict
    assert verdict.grade != "good"
    assert verdict.codes == ("no-match",)


def test_densities_are_graded_under_their_own_model(scene):
    assert register(tissue(SHAPE, 12), scene, model="mass", preset="fast").verdict.grade != "good"
    assert register(*SAMPLES["gaussian"].make(), model="mass").verdict.grade == "good"


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_the_best_of_many_chance_positions_is_not_good(seed):
    verdict = register(*(tissue((64, 64), seed + i) for i in (0, 1)), preset="fast").verdict
    assert verdict.grade == "failed"
    assert verdict.codes == ("no-match",)


@pytest.mark.slow
def test_volumes_are_graded_too():
    volume = tissue((36, 40, 38), 13)
    assert register(bent(volume, 1.5), volume).verdict.grade == "good"
    assert register(tissue(volume.shape, 14), volume, preset="fast").verdict.grade == "failed"


@pytest.mark.parametrize(
    ("spoil", "options", "code", "remedy"),
    [
        (np.flip, {"prealign": "none"}, "better-pose", {"prealign": "affine"}),
        (np.fliplr, {}, "mirror-image", {"mirror": True}),
    ],
    ids=["rotated", "mirrored"],
)
def test_the_remedy_that_is_named_works(scene, spoil, options, code, remedy):
    template = spoil(bent(scene))
    verdict = register(template, scene, **options).verdict
    assert verdict.grade != "good"
    assert verdict.codes == (code,)
    assert register(template, scene, **remedy).verdict.grade == "good"


@pytest.mark.parametrize("spacing", [(5, 5), (3.5, 1)])
def test_wrong_spacings_are_named(scene, spacing):
    verdict = register(Image(bent(scene), spacing), scene).verdict
    assert verdict.grade != "good"
    assert verdict.codes == ("wrong-spacing",)


def landmarks(count, ndim=2):
    return np.random.default_rng(count).uniform(12, 84, (count, ndim))


@pytest.mark.parametrize("count", [5, 9])
def test_a_stray_landmark_is_named(scene, count):
    fixed, template = landmarks(count), np.roll(scene, 2, 0)
    moving = np.add(fixed, (2, 0))
    points = {"template_landmarks": moving, "reference_landmarks": fixed}
    assert register(template, scene, **points).verdict.grade == "good"
    moving[2] += 0.5 * (48 - moving[2]) / np.linalg.norm(48 - moving[2]) * 30
    verdict = register(template, scene, **points).verdict
    assert verdict.grade != "good"
    assert verdict.codes == ("stray-landmark",)
    assert f"Landmark 3 of {count} " in verdict.reasons[0]


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("count", [6, 12, 60])
def test_only_the_stray_pair_is_picked_out(count, ndim):
    fixed = landmarks(count, ndim)
    moving = 1.5 * np.roll(fixed, 1, 1) + np.random.default_rng(0).normal(0, 0.5, fixed.shape)
    assert stray_pair(fixed, moving) is None
    moving[4, 0] += 30
    assert stray_pair(fixed, moving) == 4


def test_shuffled_landmarks_fail(scene):
    fixed = landmarks(6)
    points = {"template_landmarks": np.roll(fixed, 2, 0), "reference_landmarks": fixed}
    verdict = register(bent(scene), scene, **points).verdict
    assert verdict.grade == "failed"
    assert verdict.codes == ("better-pose",)


@pytest.mark.parametrize("role", ["template", "reference"])
@pytest.mark.parametrize("kind", ["lesion", "tear"])
def test_what_is_in_one_image_only_is_doubted_until_it_is_masked(scene, kind, role):
    spot = radius(SHAPE, (40, 60), axes=(1, 1) if kind == "lesion" else (2.5, 0.4)) < 12
    images = {"template": bent(scene, 1), "reference": scene}
    images[role] = np.where(
        spot, 0.3 + texture(SHAPE, 3, 1.5) if kind == "lesion" else 0, images[role]
    )
    verdict = register(**images).verdict
    assert verdict.doubt.data[spot].mean() > 3 * verdict.doubt.data[~spot].mean()
    assert verdict.grade == "check"
    assert verdict.codes == ("unmatched-region",)
    masked = register(**images, **{f"{role}_mask": ~ndimage.binary_dilation(spot, iterations=2)})
    assert masked.verdict.grade == "good"
    assert masked.verdict.doubt.data[spot].mean() > 0.9


@pytest.mark.slow
def test_a_flat_lesion_in_a_volume_is_doubted():
    volume, spot = tissue((36, 40, 38), 13), radius((36, 40, 38)) < 4
    doubt = register(bent(volume, 1.5), np.where(spot, 1.2, volume)).verdict.doubt.data
    assert doubt[spot].mean() > 3 * doubt[~spot].mean()


@pytest.mark.slow
def test_a_thin_tear_in_a_volume_is_doubted():
    volume = tissue((48, 52, 50), 13)
    tear = radius(volume.shape, axes=(1, 2.5, 0.35)) < 4.5
    doubt = register(bent(volume, 1.5), np.where(tear, 0, volume)).verdict.doubt.data
    assert doubt[tear].mean() > doubt[~tear].mean() + 0.1


def test_doubt_lies_on_the_reference_and_marks_blank_and_uncovered_parts():
    wide = tissue((96, 160), 15) * (np.arange(96) < 60)[:, None] + np.linspace(0, 0.1, 160)
    affine = np.array([[0, -2, 7], [0.5, 0, 1], [0, 0, 1]])
    template, reference = (Image(a, affine=affine, unit="mm") for a in (wide[:, :100], wide))
    doubt = register(template, reference).verdict.doubt
    assert (doubt.data.shape, doubt.unit) == (wide.shape, reference.unit)
    np.testing.assert_array_equal(doubt.affine, affine)
    assert 0 <= doubt.data[5:50, 5:90].mean() < 0.2
    assert 0.4 < doubt.data[80:, 5:90].mean() < 0.7
    np.testing.assert_allclose(doubt.data[:, 110:], 1, atol=0.01)


def test_a_flat_volume_is_graded_as_its_plane(scene):
    flat = register(bent(scene)[:, None], scene[:, None]).verdict
    assert flat.grade == "good"
    plain = register(bent(scene), scene).verdict.doubt.data
    np.testing.assert_allclose(flat.doubt.data[:, 0], plain, atol=0.05)


def test_a_shape_that_was_not_reached_is_not_good():
    disc, bar = ball(SHAPE, 14) > 0.5, ball(SHAPE, 14, axes=(2.8, 0.6)) > 0.5
    verdict = register(disc, bar, prealign="none", alpha=1e4).verdict
    assert verdict.grade == "failed"
    assert verdict.codes == ("shapes-differ",)
    assert remedies_of(verdict)[0].changes == {"alpha": "auto"}
    assert register(disc, bar, prealign="none").verdict.grade == "good"


def test_a_round_noisy_object_that_was_matched_is_not_failed():
    shapes = radius((64, 64)) < 12, radius((64, 64), axes=(1.3, 1)) < 12
    result = register(*np.random.default_rng(0).poisson(20 * np.array(shapes) + 1), model="mass")
    assert mean_miss(result.transform, [[43.5, 31.5]], [[47.1, 31.5]]) < 1
    assert result.verdict.grade != "failed"


def test_a_guess_between_twins_is_not_good():
    pattern = tissue((48, 48), 16)
    whole = np.hstack([tissue((48, 60), 17), pattern, pattern])
    result = register(pattern, whole)
    points = inner_points((48, 48), 12)
    assert min(mean_miss(result.transform, points, np.add(points, (0, x))) for x in (60, 108)) < 0.3
    assert result.verdict.grade == "check"
    assert result.verdict.codes == ("ambiguous-pose",)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.first_case_only
def test_like_cells_that_were_sent_to_a_far_pose_get_a_remedy_that_works(seed):
    rng, shape = np.random.default_rng(seed), (180, 180)
    centres = np.array([[40, 40], [45, 135], [90, 85], [135, 35], [140, 140], [95, 150]])
    angles = rng.uniform(0, 2 * np.pi, len(centres))
    moved = centres + 12 * np.transpose([np.cos(angles), np.sin(angles)])
    pair = [sum(ball(shape, 8, centre) for centre in each) for each in (moved, centres)]
    pair = pair + rng.normal(0, 0.02, (2, *shape))
    result = register(*pair)
    if mean_miss(result.transform, moved, centres) > 20:
        assert result.verdict.grade != "good"
        result = register(*pair, **remedies_of(result.verdict)[0].changes)
    assert mean_miss(result.transform, moved, centres) < 2


def test_an_unfinished_result_is_not_good(scene):
    *earlier, last = iterate(bent(scene), scene, max_iterations=5)
    assert {step.verdict.grade for step in earlier} == {"check"}
    assert last.verdict.grade == "good"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.first_case_only
def test_unrelated_spots_are_not_good_though_an_affine_map_can_match_three(seed):
    spots = np.zeros((2, 130, 130))
    for image, positions in zip(
        spots, np.random.default_rng(seed).integers(20, 110, (2, 2, 6)), strict=True
    ):
        image[*positions] = 1
    verdict = register(*ndimage.gaussian_filter(spots, (0, 5, 5)), preset="fast").verdict
    assert verdict.grade != "good"


def test_a_part_that_moved_too_far_to_be_found_is_not_good(scene):
    template = bent(scene, 1)
    template[:, 64:] = np.roll(template[:, 64:], 30, 0)
    verdict = register(template, scene).verdict
    assert verdict.grade != "good"
    assert verdict.doubt.data[:, 70:].mean() > 3 * verdict.doubt.data[:, :55].mean()


@pytest.mark.parametrize("seed", range(3))
def test_a_bend_that_is_followed_in_one_part_only_is_not_good(seed):
    template, reference, positions = sine_bent(tissue((192, 192), seed), 12, seed)
    result, points = register(template, reference), inner_points(template.shape, 14)[::7]
    miss = mean_miss(result.transform, positions[:, *points.T].T, points)
    assert result.verdict.codes == (("unmatched-region",) if miss > 1 else ())


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 3])
def test_unrelated_thin_slabs_get_a_verdict_and_no_error(seed):
    slabs = np.zeros((2, 3, 96, 96))
    for slab, rng in zip(slabs, map(np.random.default_rng, (seed, seed + 1)), strict=True):
        slab[tuple(rng.integers(0, n, 60) for n in slab.shape)] = 1
    assert register(*ndimage.gaussian_filter(slabs, (0, 3, 3, 3))).verdict.grade != "good"


@pytest.mark.parametrize(
    ("contrast", "options", "remedy"),
    [
        (1, {"alpha": 100.0}, {"alpha": "auto"}),
        (1, {"jacobian_bound": 1.05}, {"jacobian_bound": 12}),
        (-1, {"distance": "ssd"}, {"distance": "auto"}),
    ],
    ids=["stiff alpha", "tight bound", "wrong distance"],
)
@pytest.mark.parametrize("amplitude", [2.5, 14])
def test_the_result_is_graded_and_not_the_settings(contrast, options, remedy, amplitude):
    scene, field = tissue(SHAPE), smooth_field(SHAPE, amplitude)
    result = register(contrast * bent(scene, amplitude), scene, **options)
    if amplitude < 10:
        assert recovery_error(result.transform, field) < 0.6
        assert result.verdict.grade == "good"
        return
    assert recovery_error(result.transform, field) > 2
    assert (result.verdict.grade, result.verdict.codes) == ("check", ("unsupported-motion",))
    assert remedies_of(result.verdict)[0].changes == remedy
    mended = register(contrast * bent(scene, amplitude), scene, **remedy)
    assert recovery_error(mended.transform, field) < 0.3


def test_thin_lines_that_stay_apart_over_a_third_of_the_image_are_not_good():
    lines, cells = np.zeros((300, 300), np.float32), np.indices((300, 300))
    lines[30::48] = lines[:, 30::48] = 1
    positions = cells + 7 * np.sin(2 * np.pi * cells[::-1] / 300 + [[[0.5]], [[1.5]]])
    reference = ndimage.map_coordinates(lines, positions, order=1, mode="nearest")
    result, seen = register(lines, reference), reference > 0.5
    miss = mean_miss(result.transform, positions[:, seen].T[::5], cells[:, seen].T[::5])
    assert (result.verdict.grade == "good") == (miss < 1)
