"""Limits on a flow: one axis, a kept volume, rigid pieces, and a region."""

import numpy as np
import pytest
from helpers import (
    bent,
    gaussian,
    inner_points,
    radius,
    recovery_error,
    smooth_field,
    tissue,
    warped_pair,
)
from scipy import ndimage
from scipy.spatial.distance import pdist

from napari_laglddmm import Image, InputError, register, register_series
from napari_laglddmm.transforms.verdict import remedies_of

pytestmark = pytest.mark.filterwarnings("ignore:The registration failed")
SHAPES = [(96, 100), (40, 44, 42)]


def under(field, seed=2):
    """A template that `field` carries onto a reference."""
    scene = tissue(field.shape[1:], seed)
    return ndimage.map_coordinates(scene, np.indices(scene.shape) + field, mode="nearest"), scene


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("axis", [0, 1])
def test_only_one_axis_moves(shape, axis):
    field = smooth_field(shape, 3)
    field[np.arange(len(shape)) != axis] = 0
    # The array's axes are not the world's, so the solver transposes it.
    affine = np.eye(len(shape) + 1)[[1, 0, *range(2, len(shape) + 1)]]
    template, reference = (Image(each, affine=affine) for each in under(field))
    result = register(template, reference, along=axis)
    points = inner_points(shape)
    order = [1, 0, *range(2, len(shape))]
    moves = result.transform.apply_points(points[:, order])[:, order] - points
    assert np.abs(np.delete(moves, axis, 1)).max() < 1e-4
    assert np.abs(moves[:, axis] - field[axis][tuple(points.T)]).mean() < 0.15
    assert result.verdict.grade == "good"


def test_echo_planar_distortion_is_corrected_with_its_pile_up():
    shape = (80, 72)
    scene, (y, x) = tissue(shape, 6) * (radius(shape) < 30), np.indices(shape)
    pushed = y + 4 * np.exp(-((y - 25) ** 2 + (x - 36) ** 2) / 200)
    distorted = ndimage.map_coordinates(scene, [pushed, x], order=1) * np.gradient(pushed, axis=0)
    result = register(distorted, scene, model="mass", along=0)
    points = np.argwhere(radius(shape, (25, 36)) < 12)
    expected = np.transpose([pushed[tuple(points.T)], points[:, 1]])
    assert np.linalg.norm(result.transform.apply_points(points) - expected, axis=1).mean() < 0.3
    assert result.warped.data.sum() == pytest.approx(distorted.sum(), rel=1e-3)


def test_the_wrong_axis_is_not_called_good():
    field = smooth_field((96, 100), 6) * [[[1]], [[0]]]
    verdict = register(*under(field), along=1).verdict
    assert verdict.grade != "good"
    assert remedies_of(verdict)[0].changes == {"along": "any"}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_vortex_is_recovered_with_its_volume_kept(shape):
    centred = np.indices(shape) - (np.reshape(shape, (-1, *[1] * len(shape))) - 1) / 2
    angle = 0.35 * np.exp(-((radius(shape) / (0.3 * shape[0])) ** 2))
    change = (centred[0] + 1j * centred[1]) * (np.exp(1j * angle) - 1)
    field = np.array([change.real, change.imag, 0 * angle][: len(shape)])
    pair = [
        each + np.random.default_rng(n).normal(0, 0.03, shape)
        for n, each in enumerate(under(field))
    ]
    result = register(*pair, regularizer="incompressible")
    assert np.abs(result.jacobian.data - 1).max() <= 0.03
    assert recovery_error(result.transform, field) <= recovery_error(
        register(*pair).transform, field
    )


def test_the_volume_is_kept_even_where_the_images_pull_against_it():
    template, reference = gaussian((64, 64), 6), gaussian((64, 64), 9)
    result = register(
        template / template.max(), reference / reference.max(), regularizer="incompressible"
    )
    assert np.abs(result.jacobian.data - 1).max() <= 0.03


@pytest.mark.parametrize("shape", SHAPES)
def test_rigid_pieces_keep_their_shape_and_the_rest_bends(shape):
    field = smooth_field(shape, 4)
    pieces = [radius(shape, np.multiply(shape, s)) < 0.12 * shape[0] for s in (0.3, 0.7)]
    free, held = (register(*under(field), keep_rigid=m) for m in (None, pieces[0] | pieces[1]))
    for piece in pieces:
        points = np.argwhere(piece)[::5]
        bend, kept = (
            np.abs(pdist(r.transform.apply_points(points)) - pdist(points)).max()
            for r in (free, held)
        )
        assert kept < 0.05 < 0.3 < bend
    assert 0.4 < held.jacobian.data.min() < held.jacobian.data.max() < 2.5
    assert recovery_error(held.transform, field) < 0.4


@pytest.mark.parametrize("shape", [(128, 136), (64, 68, 66)])
def test_a_piece_of_fifty_voxels_keeps_its_shape(shape):
    piece = radius(shape) < 26
    result = register(*under(smooth_field(shape, 4)), keep_rigid=piece)
    points = np.argwhere(piece)[:: piece.sum() // 400]
    assert np.abs(pdist(result.transform.apply_points(points)) - pdist(points)).max() < 0.05
    assert result.folds == 0


@pytest.mark.parametrize(("gap", "codes"), [(1, ("piece-bent",)), (5, ())])
def test_pieces_too_close_to_slide_past_each_other_are_named(gap, codes):
    y, x = np.indices((96, 100))
    pieces = (abs(y - 48) < 25) & (abs(x - 50) < 25) & ~((x >= 50) & (x < 50 + gap))
    sliding = np.array([3 * np.tanh((x - 49.5) / 3), 0 * x])
    assert register(*under(sliding), keep_rigid=pieces).verdict.codes == codes


def test_a_start_that_has_bent_a_piece_is_refused():
    template, reference = under(smooth_field((96, 100), 5))
    start, piece = register(template, reference).transform, radius((96, 100)) < 25
    with pytest.raises(InputError, match="keep_rigid does not go with this initial"):
        register(template, reference, initial=start, keep_rigid=piece)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_local_correction_meets_its_landmark_and_changes_nothing_outside(shape):
    template, reference = under(smooth_field(shape, 2))
    start, region = register(template, reference).transform, radius(shape) < 0.3 * shape[0]
    centre = (np.array([shape]) - 1) / 2
    wanted = start.inverse.apply_points(centre) + 2.5
    marks = {"template_landmarks": wanted, "reference_landmarks": centre}
    result = register(template, reference, initial=start, within=region, **marks)
    assert np.linalg.norm(result.transform.inverse.apply_points(centre) - wanted) < 0.5
    outside = np.argwhere(~region)
    before, after = (each.inverse.apply_points(outside) for each in (start, result.transform))
    np.testing.assert_allclose(after, before, atol=1e-4)
    assert result.folds == 0


def test_limits_combine_with_masks_and_extra_pairs():
    shape = (96, 100)
    field = smooth_field(shape, 3) * [[[1]], [[0]]]
    region, piece = radius(shape) < 40, radius(shape, (40, 40)) < 7
    options = {
        "along": 0,
        "within": region,
        "keep_rigid": piece,
        "reference_mask": radius(shape) < 45,
    }
    transform = register(*under(field), extra_pairs=[under(field, 9)], **options).transform
    cells = np.moveaxis(np.indices(shape), 0, -1)
    moves = transform.apply_points(cells) - cells
    assert np.abs(moves[..., 1]).max() < 1e-4
    assert np.abs(moves[~region]).max() < 1e-4
    assert np.ptp(moves[piece][:, 0]) < 0.01
    assert np.abs(moves[..., 0] - field[0])[radius(shape) < 30].mean() < 0.3


def test_a_flat_volume_takes_limits():
    template, reference = (each[None] for each in under(smooth_field((64, 60), 2)))
    region = radius((1, 64, 60)) < 22
    moves = (
        register(template, reference, along=2, within=region, keep_rigid=radius((1, 64, 60)) < 5)
        .transform.displacement()
        .data
    )
    assert np.abs(moves[:2]).max() < 1e-4
    assert np.abs(moves[2][~region]).max() < 1e-4
    assert np.abs(moves[2]).max() > 0.2


def test_a_series_takes_a_motion():
    scene = tissue((64, 70))
    series = register_series(
        np.array([np.roll(scene, n, 1) for n in range(3)]), motion="translation"
    )
    shifts = [transform.matrix[:2, 2] for transform in series.transforms]
    np.testing.assert_allclose(shifts, [[0, 0], [0, -1], [0, -2]], atol=0.05)


MASK = radius((48, 56)) < 12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"within": MASK, "motion": "rigid"}, "within does not go with motion='rigid'"),
        ({"regularizer": "incompressible", "along": 0}, "incompressible' does not go with along"),
        ({"keep_rigid": MASK, "motion": "affine"}, "keep_rigid does not go with motion='affine'"),
        ({"along": 1, "motion": "rigid"}, "along does not go with motion='rigid'"),
        ({"blockwise": True, "keep_rigid": MASK}, "blockwise does not go with keep_rigid"),
        ({"along": True}, "along"),
        ({"along": 2}, "along=2 is no axis"),
        ({"keep_rigid": 0 * MASK}, "keep_rigid mask is empty"),
        ({"within": 0 * MASK}, "within mask is empty"),
        ({"within": MASK[1:]}, "within mask has shape"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        register(*warped_pair()[:2], **options)


@pytest.mark.parametrize("options", [{}, {"motion": "translation"}, {"along": 0}, {"mirror": True}])
def test_every_remedy_changes_something_and_is_allowed(options):
    scene = tissue((72, 76), 11)
    pair = bent(scene)[::-1], scene
    verdict = register(*pair, prealign="none", **options).verdict
    assert verdict.grade != "good"
    for remedy in remedies_of(verdict):
        asked = {"prealign": "none", **options}
        assert remedy.tool or {**asked, **remedy.changes} != asked
        register(*pair, **{**asked, **remedy.changes}, max_iterations=1)


def test_a_region_that_leaves_no_room_says_so():
    line, points = np.indices((48, 56))[0] == 20, np.array([[20.0, 30], [5, 5]])
    marks = {"template_landmarks": points + 1, "reference_landmarks": points}
    notes = " ".join(register(*warped_pair()[:2], within=line, **marks).notes)
    assert "Nothing moved" in notes
    assert "have no effect: 2." in notes
