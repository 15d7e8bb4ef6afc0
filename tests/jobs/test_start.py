"""A start that is given, by hand or as a transform, becomes part of the map."""

import numpy as np
import pytest
import SimpleITK as sitk
from helpers import gaussian, mean_miss, texture, tissue
from scipy import ndimage

from napari_laglddmm import Image, InputError, Settings, load_transform, register
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.solver.inputs import Inputs


@pytest.mark.parametrize(("spacing", "unit"), [(1, "mm"), (1000, "um")])
def test_a_flip_carries_the_mask_and_landmarks_and_is_saved(spacing, unit, tmp_path):
    image, points = tissue((64, 64)), np.array([[10.0, 12], [50, 20], [30, 50]])
    mirrored, mask = points * [1, -1] + [0, 63], np.ones((64, 64), bool)
    template = image[:, ::-1].copy()
    template[:, :8], mask[:, :10] = 1, False
    inputs = Inputs(
        Image(template, (spacing, spacing), unit=unit),
        Image(image, (1, 1), unit="mm"),
        template_mask=mask,
        template_landmarks=spacing * mirrored,
        reference_landmarks=points,
        rough_motion=affine_matrix([1, -1], [0, 63 * spacing]),
    )
    result = Registration(inputs, Settings()).finish()
    result.transform.save(tmp_path / "t.laglddmm")
    moved = load_transform(tmp_path / "t.laglddmm").apply_points(spacing * mirrored)
    np.testing.assert_allclose(moved, points, atol=0.2)
    assert np.abs(result.warped.data - image)[:, :50].mean() < 0.01
    assert (result.folds, result.verdict.grade) == (0, "good")
    assert "flipped by hand" in " ".join(result.notes)


def swirl(places, strength):
    offsets = (places - 39.5) @ [1, 1j]
    turned = offsets * np.exp(1j * strength * np.exp(-(np.abs(offsets) ** 2) / 600))
    return np.stack([turned.real, turned.imag], -1) + 39.5


@pytest.fixture
def twisted(tmp_path):
    """A pair that is twisted too far to be found, and a field that undoes most of it."""
    places, scene = np.moveaxis(np.indices((80, 80)), 0, -1).astype(float), tissue((80, 80))
    reference = ndimage.map_coordinates(
        scene, np.moveaxis(swirl(places, 2.2), -1, 0), mode="nearest"
    )
    moves = swirl(places, 2.05) - places
    sitk.WriteImage(sitk.GetImageFromArray(moves[..., ::-1], True), str(tmp_path / "rough.mha"))
    points = places[16:-16:4, 16:-16:4].reshape(-1, 2)
    return scene, reference, tmp_path / "rough.mha", swirl(points, 2.2), points


@pytest.mark.parametrize("way", ["plain", "guided", "coarse", "blocks"])
def test_an_initial_field_is_refined_and_included(twisted, way, tmp_path):
    template, reference, rough, start, end = twisted
    options = {
        "plain": {},
        "guided": {
            "template_mask": template > -1,
            "template_landmarks": start[::20],
            "reference_landmarks": end[::20],
            "extra_pairs": [(template**2, reference**2)],
        },
        "coarse": {"memory_gb": 0.001, "precision": "float64"},
        "blocks": {
            "memory_gb": 0.001,
            "precision": "float64",
            "blockwise": True,
            "work_dir": tmp_path / "work",
        },
    }[way]
    result = register(template, reference, initial=rough, **options)
    result.transform.save(tmp_path / "t.laglddmm")
    assert mean_miss(load_transform(rough), start, end) > 1
    assert mean_miss(load_transform(tmp_path / "t.laglddmm"), start, end) < 0.3
    np.testing.assert_array_equal(result.template.data, template)
    assert np.abs(result.warped.data - reference)[16:-16, 16:-16].mean() < 0.04
    assert result.verdict.grade == "good"


def test_an_initial_place_is_kept_where_a_search_would_leave_it(tmp_path):
    patch = tissue((40, 40))
    noisy = patch + np.random.default_rng(0).normal(0, 0.25, patch.shape)
    sitk.WriteTransform(sitk.TranslationTransform(2, [41, 1]), str(tmp_path / "right.mat"))
    searched, placed = (
        register(np.hstack([patch, noisy]), patch, initial=initial)
        for initial in (None, tmp_path / "right.mat")
    )
    np.testing.assert_allclose(
        searched.transform.inverse.apply_points([20, 20]), [20, 20], atol=0.5
    )
    np.testing.assert_allclose(placed.transform.inverse.apply_points([20, 20]), [20, 60], atol=0.5)
    assert "Check the initial transform" in placed.verdict.reasons[0]


def test_an_earlier_result_starts_the_mass_model_and_keeps_the_total():
    template, reference = gaussian((48, 48), 4), gaussian((48, 48), 5.5, (25, 22))
    rough = register(template, reference, model="mass", alpha=30.0)
    result = register(template, reference, model="mass", initial=rough.transform)
    before, after = (np.abs(each.warped.data - reference).sum() for each in (rough, result))
    assert after < before / 3
    assert result.warped.data.sum() == pytest.approx(1, abs=2e-3)


def test_an_initial_transform_that_does_not_fit_is_refused(tmp_path):
    image = tissue((32, 32))
    for shift, cause in (([500, 0], "wholly beside"), ([0, 0, 0], "is 3D")):
        sitk.WriteTransform(sitk.TranslationTransform(len(shift), shift), str(tmp_path / "a.mat"))
        with pytest.raises(InputError, match=cause):
            register(image, image, initial=tmp_path / "a.mat")


def test_a_result_may_lead_beyond_its_initial_field_without_a_tear(tmp_path):
    scene = tissue((70, 70))
    field = sitk.GetImageFromArray(np.full((40, 40, 2), 12.0), True)
    sitk.WriteImage(field, str(tmp_path / "shift.mha"))
    result = register(scene, scene[14:54, 14:54], initial=tmp_path / "shift.mha")
    np.testing.assert_allclose(result.transform.displacement().data, 14, atol=0.3)


def test_a_start_that_scales_keeps_a_density_whole(tmp_path):
    sitk.WriteTransform(sitk.ScaleTransform(2, (0.8, 0.8)), tmp_path / "s.tfm")
    pair = (Image(gaussian((64, 64), width), origin=(-31.5, -31.5)) for width in (5, 6.25))
    result = register(*pair, model="mass", initial=tmp_path / "s.tfm", preset="fast")
    assert not any("total is" in note for note in result.notes)
    assert result.history[-1].jacobian_min == pytest.approx(result.jacobian.data.min())
    assert result.jacobian.data[32, 32] == pytest.approx(0.64, abs=0.03)


@pytest.mark.filterwarnings("ignore:The registration failed")
@pytest.mark.parametrize("seed", [1, 2])
def test_a_strong_start_and_labels_that_undo_it_do_not_fold(seed):
    shapes = [texture((64, 64), each, 2.5) > 0.5 for each in (seed, seed + 10)]
    start = register(*shapes[::-1], prealign="none").transform
    pair = (tissue((64, 64), each) for each in (seed, seed + 10))
    labels = *(each.astype(int) for each in shapes), 100
    assert register(*pair, initial=start, extra_pairs=[labels]).folds == 0
