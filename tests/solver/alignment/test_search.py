"""One image is found on the other at any rotation and scale, in whole or in part."""

import numpy as np
import pytest
from helpers import ball, inner_points, mean_miss, prealigned, rotation, tissue
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage.data import brick, page

from napari_laglddmm import Image, Settings, load_transform, register
from napari_laglddmm.solver.agreement.measure import PyramidPair
from napari_laglddmm.solver.alignment.shifts import ShiftSearch
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.plan import align
from napari_laglddmm.solver.preparation import prepare


def seen_through(scene, linear, shape, centre=None):
    """Return a view of the scene, some of its points, and where those lie in the scene."""
    centre = (np.array(scene.shape) - 1) / 2 if centre is None else centre
    offset = centre - linear @ (np.array(shape) - 1) / 2
    points = inner_points(shape, min(shape) // 4)[::11]
    view = ndimage.affine_transform(scene, linear, offset, shape, order=1)
    return view, points, points @ linear.T + offset


@pytest.mark.parametrize(("degrees", "scale"), [(77, 1), (180, 1), (-131, 0.55), (23, 1.8)])
@pytest.mark.first_case_only
def test_any_rotation_and_scale_in_2d(degrees, scale):
    scene = tissue((120, 110), 1, 3) * ball((120, 110), 50, axes=(1.1, 1))
    side = round(120 / scale)
    view, start, end = seen_through(scene, scale * rotation(degrees)[:2, :2], (side, side))
    assert mean_miss(prealigned(view, scene).transform, start, end) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("angles", [(0, 90, 0), (100, -70, 55)], ids=str)
def test_any_rotation_in_3d(angles):
    scene = tissue((40, 40, 40), 2) * ball((40, 40, 40), 15, axes=(1.15, 0.9, 1))
    linear = Rotation.from_rotvec(angles, degrees=True).as_matrix()
    view, start, end = seen_through(scene, linear, scene.shape)
    assert mean_miss(prealigned(view, scene).transform, start, end) < 0.3


@pytest.mark.parametrize("part_moves", [True, False])
@pytest.mark.parametrize(
    ("whole", "part", "centre", "degrees"),
    [
        ((170, 180), (52, 56), (120, 47), 65),
        ((80, 110), (80, 110), (39.5, 108), 0),
        pytest.param((44, 48, 46), (10, 48, 46), (31, 23.5, 22.5), 0, marks=pytest.mark.slow),
    ],
    ids=["tile", "half an overlap", "slab"],
)
def test_a_part_is_found_within_a_whole(whole, part, centre, degrees, part_moves):
    scene = tissue((*whole[:-1], 2 * whole[-1]), 3)
    view, start, end = seen_through(scene, rotation(degrees, len(whole))[:-1, :-1], part, centre)
    scene, inside = scene[..., : whole[-1]], end[:, -1] < whole[-1] - 4
    found = (
        register(view, scene).transform if part_moves else register(scene, view).transform.inverse
    )
    assert mean_miss(found, start[inside], end[inside]) < 0.3


@pytest.mark.parametrize("prealign", ["translation", "rigid", "affine"])
@pytest.mark.parametrize("distance", ["ssd", "ngf", "mi"])
def test_a_good_start_is_not_left_for_a_twin(distance, prealign):
    pattern, rng = tissue((48, 48), 4), np.random.default_rng(0)
    scene = np.tile(pattern, (3, 3)) + 0.03 * rng.normal(size=(144, 144))
    tile = Image(pattern, spacing=(1, 1), origin=(98, 46))
    found = prealigned(tile, scene, distance=distance, prealign=prealign).transform
    points = inner_points((48, 48), 12)
    assert mean_miss(found, np.add(points, (98, 46)), np.add(points, (96, 48))) < 0.3


def test_a_mirror_image_is_searched_only_on_request(tmp_path):
    scene, points = tissue((72, 80), 5), inner_points((72, 80), 12)
    unasked = prealigned(scene[:, ::-1], scene)
    assert np.linalg.det(unasked.transform.geometry.maps[-1].matrix) > 0

    result = register(scene[:, ::-1], scene, mirror=True)
    result.transform.save(tmp_path / "mirror.laglddmm")
    for transform in (result.transform, load_transform(tmp_path / "mirror.laglddmm")):
        assert mean_miss(transform, points * (1, -1) + (0, 79), points) < 0.1
    assert any("mirror" in note for note in result.notes)
    assert result.folds == 0
    np.testing.assert_allclose(result.jacobian.data, 1, atol=0.05)
    assert np.isfinite(result.transform.at(0.5).apply_points(points)).all()


def test_allowing_a_mirror_does_not_flip_a_symmetric_image():
    half = tissue((64, 32), 6)
    scene, points = np.hstack([half, half[:, ::-1]]), inner_points((64, 64), 12)
    found = prealigned(np.roll(scene, 3, 0), scene, mirror=True).transform
    assert mean_miss(found, np.add(points, (3, 0)), points) < 0.3


@pytest.mark.parametrize("shape", [(60, 64), (24, 26, 28)])
def test_landmarks_that_describe_a_mirror_are_followed_with_a_note(shape):
    scene = tissue(shape, 7)
    fixed = np.random.default_rng(1).uniform(0.15, 0.85, (6, len(shape))) * shape
    moving = np.column_stack([shape[0] - 1 - fixed[:, 0], fixed[:, 1:]])
    result = register(scene[::-1], scene, template_landmarks=moving, reference_landmarks=fixed)
    assert np.abs(result.warped.data - scene).mean() < 0.01
    assert any("mirror" in note for note in result.notes)
    assert result.folds == 0


def test_a_large_rotation_of_lines_of_text_is_found_at_another_scale():
    scene = page()[:, :200].astype(float)
    view, start, end = seen_through(scene, 1.3 * rotation(120)[:2, :2], (150, 150))
    assert mean_miss(prealigned(view, scene).transform, start, end) < 1


def test_a_thin_volume_is_left_where_it_equals_the_reference():
    scene, points = tissue((3, 48, 52), 8), np.argwhere(np.ones((3, 48, 52)))[::13]
    assert mean_miss(register(scene, scene).transform, points, points) < 0.01


def strongly_bent(scene, seed):
    noise = np.random.default_rng(seed).normal(size=(2, *scene.shape))
    field = ndimage.gaussian_filter(noise, (0, 27, 27), mode="wrap")
    places = np.indices(scene.shape) + field * 14 / np.linalg.norm(field, axis=0).max()
    return ndimage.map_coordinates(scene, places, order=1, mode="reflect")


@pytest.mark.parametrize("seed", [1, 5])
def test_a_strongly_bent_pattern_is_not_left_for_a_corner_that_fits_better(seed):
    scene = ndimage.zoom(ndimage.gaussian_filter(brick().astype(float), 1), 0.375, order=1)
    points = inner_points(scene.shape, 60)[::50]
    assert mean_miss(prealigned(scene, strongly_bent(scene, seed)).transform, points, points) < 20


def test_two_thin_slabs_are_never_crossed():
    slabs = [ndimage.gaussian_filter(tissue((3, 64, 64), seed), 2) for seed in (1, 2)]
    assert abs(prealigned(*slabs).transform.geometry.maps[-1].matrix[0, 1:3]).max() < 0.3


def test_a_thin_slab_is_searched_on_coarse_cells():
    slab = tissue((2, 200, 200))
    pair = prepare(Inputs(slab, slab), Settings())
    assert (
        ShiftSearch(PyramidPair.of(pair.template, pair.reference), 1.0, 13)._grid.size
        < slab.size / 10
    )


@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_rotation_peaks_at_the_same_shift_alone_and_in_a_batch(is_swapped):
    scene = tissue((80, 96), 3)
    images = np.rot90(scene[10:50, 20:80]), scene
    pair = prepare(Inputs(*(images[::-1] if is_swapped else images)), Settings())
    search = ShiftSearch(PyramidPair.of(pair.template, pair.reference), 1.0, 64)
    quarter = np.array([[0.0, -1], [1, 0]])
    expected = np.array([[0, -1, 79], [1, 0, -10], [0, 0, 1]])
    expected, quarter = (np.linalg.inv(m) if is_swapped else m for m in (expected, quarter))
    for rotations in ([quarter], [np.eye(2), -quarter, quarter, -np.eye(2)]):
        found = (batch() for batch in search.batches(np.array(rotations)))
        matrices, scores = map(np.concatenate, zip(*found, strict=True))
        assert len(scores) == 2 * len(rotations)
        np.testing.assert_allclose(matrices[scores.argmax()], expected, atol=0.6)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_round_object_is_found_far_away(noise):
    specks = np.random.default_rng(0).normal(0, noise, (2, 96, 96))
    template, reference = (ball((96, 96), 10, at, edge=3) for at in ((70, 62), (28, 34)))
    result = register(template + specks[0], reference + specks[1])
    assert mean_miss(result.transform, [[70, 62]], [[28, 34]]) < 0.7
    assert result.verdict.grade != "failed"


def test_the_candidates_are_ranked_and_chance_comes_from_the_wrong_ones():
    scene = tissue((80, 80), 5)
    pair = prepare(Inputs(np.rot90(scene), scene), Settings())
    found = align(pair, Settings(), lambda: None).candidates
    merits = [each.merit for each in found.ranked]
    assert merits == sorted(merits, reverse=True)
    np.testing.assert_allclose(found.ranked[0].matrix[:2], [[0, -1, 79], [1, 0, 0]], atol=0.2)
    assert found.ranked[-1].evidence <= found.chance + 1e-6 < found.ranked[0].evidence / 3
