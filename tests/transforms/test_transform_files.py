"""Saved transforms and settings, and the export to ITK."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from helpers import rotation, smooth_field, warped_pair
from scipy import ndimage

from napari_laglddmm import Image, InputError, load_transform, read_image, register, write_image
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine

FIXTURES = Path(__file__).parents[1] / "promises" / "fixtures"


@pytest.fixture(scope="module")
def result():
    template, reference, _ = warped_pair()
    return register(
        Image(template[3:, :-5], 1100, unit="um"), Image(reference, unit="mm"), time_intervals=1
    )


def test_a_new_process_gives_the_same_output(result, tmp_path):
    result.transform.save(tmp_path / "ü.LAGLDDMM")
    np.save(tmp_path / "in.npy", result.template.data)
    code = (
        "import numpy, napari_laglddmm as m; numpy.save('out', "
        "m.load_transform('ü.LAGLDDMM').apply(numpy.load('in.npy')))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), result.warped.data)


def test_everything_is_kept_also_for_a_partial_inverse(result, tmp_path):
    transform = result.transform.inverse.at(0.4)
    transform.save(tmp_path / "t")
    loaded = load_transform(tmp_path / "t")
    assert (loaded.settings, loaded.history) == (result.settings, result.history)
    np.testing.assert_array_equal(
        loaded.apply_points([[20, 30]]), transform.apply_points([[20, 30]])
    )
    assert loaded.apply(result.reference).unit == "um"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=4), "version 4, which is newer"),
        (lambda d: d.update(format="other"), "not a laglddmm-transform"),
        (
            lambda d: d["maps"][0].update(shape=[10**6, 10**6]),
            "bytes of velocity, and the limit is",
        ),
        (
            lambda d: d["reference"].update(shape=[10**9, 10**9]),
            "cells in a grid, and the limit is",
        ),
        (lambda d: d["maps"][0].update(shape=[10**4, 10**4]), "damaged"),
        (lambda d: d["maps"][0].update(dtype="O"), "damaged"),
        (lambda d: d["maps"][0].update(steps=10**9), "damaged"),
        (lambda d: d["maps"][1].update(matrix=[[0] * 3] * 3), "singular"),
        (lambda d: d.pop("history"), "damaged"),
        (lambda d: d["template"].update(unit=["mm"]), "a unit is not a word"),
        (
            lambda d: d.update(unit="mm**9**9**9", template={**d["template"], "unit": "mm"}),
            "Cannot convert",
        ),
        (lambda d: d.update(maps=d["maps"] + d["maps"][1:] * 2000), "maps, and the limit is"),
    ],
)
def test_a_bad_document_is_refused(tmp_path, change, message):
    with (
        zipfile.ZipFile(FIXTURES / "v1.laglddmm") as good,
        zipfile.ZipFile(tmp_path / "t", "w") as bad,
    ):
        document = json.loads(good.read("transform.json"))
        change(document)
        for name in good.namelist():
            bad.writestr(
                name, json.dumps(document) if name == "transform.json" else good.read(name)
            )
    with pytest.raises(InputError, match=message):
        load_transform(tmp_path / "t")


def test_truncation_and_a_flipped_bit_are_noticed(tmp_path):
    good = (FIXTURES / "v1.laglddmm").read_bytes()
    at = good.index(b"maps/0/") + 100
    for damaged in (good[:-60], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :], b""):
        (tmp_path / "t").write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load_transform(tmp_path / "t")


def l_shape(ndim):
    """A non-square L, and a bent copy on another grid: oblique and flipped."""
    shape = (22, 34, 44)[-ndim:]
    letter = np.zeros(shape, np.float32)
    letter[..., 8:26, 9:16] = letter[..., 20:26, 9:35] = 100
    letter[:6] = letter[-6:] = 0
    letter = ndimage.gaussian_filter(letter, 1.2)
    bent = ndimage.map_coordinates(letter, np.indices(shape) + smooth_field(shape, 2.5))
    to_world = rotation(25, ndim) @ affine_matrix([1.5, -1.0, 0.8][-ndim:], 20)
    if ndim == 3:
        to_world = rotation(-15, 3)[np.ix_([2, 0, 1, 3], [2, 0, 1, 3])] @ to_world
    flip = affine_matrix([*[1] * (ndim - 1), -1], [*[1] * (ndim - 1), shape[-1] - 2])
    return Image(bent[..., :2:-1], affine=to_world @ flip, unit="mm"), Image(
        letter, affine=to_world, unit="mm"
    )


@pytest.mark.parametrize("extension", ["nii.gz", "mha"])
@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("ndim", [2, 3])
def test_simpleitk_reproduces_images_and_points(tmp_path, ndim, inverse, extension):
    images = l_shape(ndim)
    transform = register(*images).transform
    transform, (moving, fixed) = (
        (transform.inverse, images[::-1]) if inverse else (transform, images)
    )
    transform.export_itk(tmp_path / f"field.{extension}")
    theirs = SimpleITK.DisplacementFieldTransform(
        SimpleITK.ReadImage(tmp_path / f"field.{extension}")
    )
    for name, image in (("moving", moving), ("fixed", fixed)):
        write_image(image, tmp_path / f"{name}.{extension}")
    resampled = SimpleITK.Resample(
        *(SimpleITK.ReadImage(tmp_path / f"{name}.{extension}") for name in ("moving", "fixed")),
        theirs,
    )
    inner = (slice(2, -2),) * ndim
    np.testing.assert_allclose(
        SimpleITK.GetArrayFromImage(resampled)[inner], transform.apply(moving).data[inner], atol=0.1
    )
    point = apply_affine(fixed.affine, [11, 22, 13][-ndim:])
    np.testing.assert_allclose(
        transform.apply_points(theirs.TransformPoint(point[::-1])[::-1]), point, atol=0.1
    )


def test_a_sheared_reference_is_exported_on_an_upright_grid(tmp_path):
    sheared = affine_matrix([[1, 0.4], [0, 1]])
    transform = register(*(Image(image, affine=sheared) for image in warped_pair()[:2])).transform
    transform.export_itk(tmp_path / "field.nii.gz")
    theirs = SimpleITK.DisplacementFieldTransform(SimpleITK.ReadImage(tmp_path / "field.nii.gz"))
    np.testing.assert_allclose(
        theirs.TransformPoint((30, 35))[::-1], transform.inverse.apply_points([35, 30]), atol=0.02
    )


@pytest.mark.parametrize(("unit", "scanner"), [("mm", rotation(30, 3)), ("micron", np.eye(4))])
def test_a_field_suits_itk_where_that_places_a_nifti_elsewhere(tmp_path, unit, scanner):
    paths = [tmp_path / f"{name}.nii" for name in ("moving", "fixed", "warped", "field")]
    for image, path, shift in zip(l_shape(3), paths, (0, 2), strict=False):
        write_image(image, path)
        file = nibabel.Nifti1Image.from_bytes(path.read_bytes())
        aligned = file.affine
        file.set_qform(affine_matrix(np.ones(3), 9 * shift) @ scanner @ aligned, "scanner")
        file.set_sform(aligned, "aligned")
        file.header.set_xyzt_units(unit)
        path.write_bytes(file.to_bytes())
    result = register(*map(read_image, paths[:2]), preset="fast")
    result.transform.save(tmp_path / "t")
    load_transform(tmp_path / "t").export_itk(paths[3])
    write_image(result.warped, paths[2])
    moving, fixed, warped, field = map(SimpleITK.ReadImage, paths)
    resampled = SimpleITK.Resample(moving, fixed, SimpleITK.DisplacementFieldTransform(field))
    miss = SimpleITK.GetArrayFromImage(resampled) - result.warped.data
    assert np.abs(miss[2:-2, 2:-2, 2:-2]).max() < 0.1
    np.testing.assert_allclose(warped.GetOrigin(), fixed.GetOrigin(), rtol=1e-5)
    assert nibabel.load(paths[2]).header["sform_code"] == 2
