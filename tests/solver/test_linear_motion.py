"""A translation, or a rigid or affine map, asked for as such."""

import re

import numpy as np
import pytest
import SimpleITK as sitk
from helpers import bent, inner_points, rotation, tissue
from scipy import ndimage
from skimage.data import camera

from napari_laglddmm import Image, InputError, load_transform, register, write_image
from napari_laglddmm.transforms.verdict import remedies_of

pytestmark = pytest.mark.filterwarnings("ignore:The registration failed")


def moved(shape, motion, degrees=12):
    """A template, a reference, and the matrix that carries the first onto the second."""
    ndim, matrix = len(shape), rotation(degrees * (motion != "translation"), len(shape))
    matrix[:2, :2] += (motion == "affine") * np.array([[0.08, 0.03], [0, -0.05]])
    centre = (np.array(shape) - 1) / 2
    matrix[:-1, -1] = centre - matrix[:-1, :-1] @ centre + [2.3, -1.6, 0.7][:ndim]
    scene = tissue(shape, 3)
    return ndimage.affine_transform(scene, matrix, mode="nearest"), scene, matrix


def miss(result, matrix):
    points = inner_points(result.reference.data.shape, 8)
    ones = np.insert(points, points.shape[1], 1, axis=1)
    return np.linalg.norm(ones @ (result.transform.matrix - matrix).T, axis=1).max()


@pytest.mark.parametrize("motion", ["rigid", "translation", "affine"])
@pytest.mark.parametrize("shape", [(80, 90), (34, 40, 36)])
def test_a_known_matrix_is_recovered(shape, motion):
    template, reference, matrix = moved(shape, motion)
    result = register(template, reference, motion=motion)
    assert miss(result, matrix) < 0.1
    assert result.verdict.grade == "good"
    linear = result.transform.matrix[:-1, :-1]
    assert np.allclose(linear.T @ linear, np.eye(len(shape))) == (motion != "affine")
    assert np.allclose(linear, np.eye(len(shape))) == (motion == "translation")
    assert np.ptp(result.jacobian.data) < 1e-3


@pytest.mark.parametrize("distance", ["auto", "ssd", "ncc", "lncc", "ngf", "mi"])
def test_any_distance_serves(distance):
    template, reference, matrix = moved((80, 90), "rigid")
    template = np.cos(4 * template) if distance in ("auto", "ngf", "mi") else template
    assert miss(register(template, reference, motion="rigid", distance=distance), matrix) < 0.15


def test_a_mask_chooses_which_part_is_followed():
    scene, is_left = tissue((80, 120), 4), np.indices((80, 120))[1] < 45
    template = np.where(is_left, np.roll(scene, 3, 0), np.roll(scene, -2, 0))
    for mask, shift in ((is_left, -3), (~is_left, 2)):
        matrix = register(
            template, scene, motion="translation", reference_mask=mask
        ).transform.matrix
        np.testing.assert_allclose(matrix[:2, 2], [shift, 0], atol=0.1)


def test_landmarks_start_it():
    template, reference, matrix = moved((80, 90), "rigid", 150)
    points = np.array([[25.0, 30], [55, 35], [40, 62]])
    marks = {"reference_landmarks": points @ matrix[:2, :2].T + matrix[:2, 2]}
    result = register(template, reference, motion="rigid", template_landmarks=points, **marks)
    assert miss(result, matrix) < 0.1


def test_the_shift_and_the_angle_are_told():
    template, reference, _ = moved((80, 90), "rigid")
    numbers = [
        float(n)
        for n in re.findall(r"-?\d+\.\d+", register(template, reference, motion="rigid").notes[0])
    ]
    np.testing.assert_allclose(numbers, [2.3, -1.6, 12], atol=0.05)


@pytest.mark.parametrize("name", ["m.tfm", "m.mat"])
def test_itk_resamples_with_the_exported_matrix_as_we_do(name, tmp_path):
    arrays = moved((30, 36, 32), "rigid")[:2]
    paths = [tmp_path / f"{role}.nii.gz" for role in "tr"]
    for values, path in zip(arrays, paths, strict=True):
        write_image(Image(values.astype("f4"), (1.5, 1, 1), (4, -7, 9), unit="mm"), path)
    result = register(*paths, motion="rigid")
    result.transform.export_itk(tmp_path / name)
    theirs = sitk.Resample(*map(sitk.ReadImage, paths), sitk.ReadTransform(tmp_path / name))
    inner = (slice(8, -8),) * 3
    np.testing.assert_allclose(
        sitk.GetArrayFromImage(theirs)[inner], result.warped.data[inner], atol=1e-3
    )
    result.transform.save(tmp_path / "t.laglddmm")
    np.testing.assert_allclose(
        load_transform(tmp_path / "t.laglddmm").matrix, result.transform.matrix
    )


def test_a_map_that_bends_has_no_matrix(tmp_path):
    scene = tissue((48, 50))
    transform = register(bent(scene), scene, preset="fast").transform
    assert transform.matrix is None
    with pytest.raises(InputError, match="bends"):
        transform.export_itk(tmp_path / "m.tfm")
    assert not list(tmp_path.iterdir())


def test_a_rigid_fit_is_not_blamed_for_a_bend():
    scene = tissue((96, 100), 5, 3)
    assert register(bent(scene, 3), scene, motion="rigid").verdict.grade == "good"


def test_a_shift_is_not_passed_off_as_a_rotation():
    template, reference, matrix = moved((80, 90), "rigid", 17)
    verdict = register(template, reference, motion="translation").verdict
    assert verdict.codes == ("better-pose",)
    assert miss(register(template, reference, **remedies_of(verdict)[0].changes), matrix) < 0.1


@pytest.mark.parametrize("scale", [1.15, 1.25])
def test_a_rigid_fit_at_a_wrong_scale_is_not_good(scale):
    scene = camera().reshape(128, 4, 128, 4).mean((1, 3))
    linear = scale * rotation(5)[:2, :2]
    template = ndimage.affine_transform(scene, linear, 63.5 - linear @ [63.5, 63.5], mode="nearest")
    verdict = register(template, scene, motion="rigid").verdict
    assert verdict.codes == ("stretch-needed",)
    assert remedies_of(verdict)[0].changes == {"motion": "affine"}


def test_a_prealignment_that_is_too_simple_is_named():
    template, reference, _ = moved((80, 90), "rigid", 60)
    verdict = register(template, reference, motion="rigid", prealign="translation").verdict
    assert remedies_of(verdict)[0].changes == {"prealign": "auto"}
