"""Transforms and images from ITK, with SimpleITK as the second opinion."""

import json
import pickle
import zipfile

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import smooth_field, texture, warped_pair
from scipy.spatial.transform import Rotation

from napari_laglddmm import Image, InputError, load_transform, read_image, register, write_image


def oblique(values, seed):
    ndim = values.ndim
    image, turn = sitk.GetImageFromArray(values), 0.2 + 0.1 * seed
    rotation = Rotation.from_rotvec([0, 0, turn] if ndim == 2 else [turn, -0.1, 0.2]).as_matrix()
    image.SetDirection((rotation[:ndim, :ndim] * [1, -1, 1][:ndim]).ravel().tolist())
    image.SetSpacing([1.1 + 0.1 * seed, 0.9, 1.4][:ndim])
    middle = image.TransformContinuousIndexToPhysicalPoint([n / 2 for n in image.GetSize()])
    image.SetOrigin((np.array([30.0, -20, 10][:ndim]) - middle).tolist())
    return image


def images(ndim):
    shapes = [(30, 34), (26, 28)] if ndim == 2 else [(16, 18, 20), (12, 15, 14)]
    return [oblique(texture(shape, seed), seed) for seed, shape in enumerate(shapes)]


def affine(ndim):
    matrix = np.eye(ndim) + np.random.default_rng(0).normal(0, 0.06, (ndim, ndim))
    return sitk.AffineTransform(
        matrix.ravel().tolist(), [1.5, -1, 0.5][:ndim], [30, -20, 10][:ndim]
    )


def field_on(image, amplitude=1.5):
    moves = smooth_field(image.GetSize()[::-1], amplitude)
    field = sitk.GetImageFromArray(np.moveaxis(moves, 0, -1), isVector=True)
    field.CopyInformation(image)
    return field


def written(name, fixed, folder):
    """Write a transform of some kind, and return it."""
    ndim, path = fixed.GetDimension(), str(folder / name)
    warp = sitk.DisplacementFieldTransform(field_on(fixed))
    if name.startswith("field"):
        sitk.WriteImage(sitk.Cast(field_on(fixed), sitk.sitkVectorFloat32), path)
        return warp
    if name.startswith("spline"):
        transform = sitk.BSplineTransformInitializer(fixed, [2, 3, 2][:ndim])
        transform.SetParameters(
            np.random.default_rng(0).normal(size=len(transform.GetParameters()))
        )
    elif name.startswith("rigid"):
        centre = [30, -20, 10][:ndim]
        transform = (
            sitk.Euler2DTransform(centre, 0.2)
            if ndim == 2
            else sitk.Euler3DTransform(centre, 0.1, 0.2, -0.1)
        )
    else:
        transform = sitk.CompositeTransform([affine(ndim), warp]) if "h5" in name else affine(ndim)
    sitk.WriteTransform(transform, path)
    return transform


def resampled(moving, fixed, transform):
    return sitk.GetArrayFromImage(sitk.Resample(moving, fixed, transform, sitk.sitkLinear, -1.0))


def agree(ours, theirs, tolerance=1e-3):
    assert (theirs > -1).mean() > 0.3
    # A point within rounding of the border may fall on either side.
    assert (np.abs(np.asarray(ours) - theirs) > tolerance).mean() < 1e-3


KINDS = [
    "a.mat",
    "a.tfm",
    "rigid.txt",
    "both.h5",
    "field.nii.gz",
    "field.mha",
    "field.nrrd",
    "spline.tfm",
]


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("name", KINDS)
def test_a_transform_does_what_it_does_in_itk(name, ndim, tmp_path):
    moving, fixed = images(ndim)
    theirs = written(name, fixed, tmp_path)
    load_transform(tmp_path / name).save(tmp_path / "saved.laglddmm")
    ours = pickle.loads(pickle.dumps(load_transform(tmp_path / "saved.laglddmm")))
    expected = resampled(moving, fixed, theirs)
    agree(ours.apply(moving, like=fixed, fill=-1), expected)
    if "field" in name or "h5" in name:
        agree(ours.apply(moving, fill=-1), expected)

    cells = np.random.default_rng(1).uniform(0.2, 0.8, (40, ndim)) * fixed.GetSize()
    points = np.array([fixed.TransformContinuousIndexToPhysicalPoint(c.tolist()) for c in cells])
    ends = np.array([theirs.TransformPoint(point.tolist()) for point in points])
    np.testing.assert_allclose(ours.inverse.apply_points(points[:, ::-1]), ends[:, ::-1], atol=3e-3)
    np.testing.assert_allclose(ours.apply_points(ends[:, ::-1]), points[:, ::-1], atol=3e-3)

    ours.export_itk(tmp_path / "again.mha", like=fixed)
    again = sitk.DisplacementFieldTransform(sitk.ReadImage(str(tmp_path / "again.mha")))
    agree(resampled(moving, fixed, again), expected)


def test_a_chain_of_theirs_is_their_composite_and_inverts(tmp_path):
    moving, fixed = images(3)
    parts = [written(name, fixed, tmp_path) for name in ("a.mat", "field.nii.gz")]
    chain = load_transform(tmp_path / "a.mat").then(tmp_path / "field.nii.gz")
    there = chain.apply(moving, fill=-1)
    agree(there, resampled(moving, fixed, sitk.CompositeTransform(parts)))
    back = chain.inverse.apply(chain.apply(moving, fill=np.nan), like=moving, fill=np.nan).data
    assert np.nanmedian(np.abs(back - sitk.GetArrayFromImage(moving))) < 0.01


@pytest.mark.parametrize("unit", ["mm", "micron"])
@pytest.mark.parametrize("in_memory", [False, True])
def test_their_world_is_found_where_a_nifti_has_two(unit, in_memory, tmp_path):
    scale, paths = 1000 if unit == "micron" else 1, []
    for number, shape in enumerate([(16, 18, 20), (15, 14, 16)]):
        qform = np.diag([scale, scale, scale, 1.0])
        qform[:3, 3] = np.multiply([-38, 12, 2], scale)
        sform = qform.copy()
        sform[:3, 3] += (5 + 3 * number) * scale
        file = nibabel.Nifti1Image(texture(shape, number), None)
        file.set_qform(qform, 1)
        file.set_sform(sform, 2)
        file.header.set_xyzt_units(unit)
        file.to_filename(path := tmp_path / f"{number}.nii")
        paths.append(path)
    moving, fixed = (sitk.ReadImage(str(path)) for path in paths)
    given = [nibabel.load(path) for path in paths] if in_memory else paths
    for name in ("a.mat", "field.nii.gz"):
        expected = resampled(moving, fixed, written(name, fixed, tmp_path))
        ours = load_transform(tmp_path / name)
        moved = ours.apply(given[0], like=given[1], fill=-1)
        agree(moved, expected)
        np.testing.assert_array_equal(moved.affine, read_image(paths[1]).affine)
    write_image(ours.apply(given[0], fill=-1), tmp_path / "out.nii")
    out = sitk.ReadImage(str(tmp_path / "out.nii"))
    agree(sitk.GetArrayFromImage(out), expected)
    np.testing.assert_allclose(out.GetOrigin(), fixed.GetOrigin(), atol=1e-3)


@pytest.mark.parametrize("linear", [[[0, 1], [-1, 0]], [[-1, 0], [0, 1]], [[0.4, 0], [0, 2]]])
def test_a_field_that_swirls_and_turns_or_mirrors_is_inverted(linear, tmp_path):
    places = np.moveaxis(np.indices((60, 60)), 0, -1) - 29.5
    angle = 2.5 * np.exp(-(places**2).sum(-1) / 200)
    swirled = (places @ [1, 1j]) * np.exp(1j * angle)
    moves = np.stack([swirled.real, swirled.imag], -1) @ linear - places
    sitk.WriteImage(sitk.GetImageFromArray(moves[..., ::-1], True), str(tmp_path / "f.mha"))
    transform = load_transform(tmp_path / "f.mha")
    found = transform.apply_points(places + moves + 29.5)
    np.testing.assert_allclose(found, places + 29.5, atol=1e-4)
    half = transform.at(0.5).displacement().data
    np.testing.assert_allclose(np.moveaxis(half, 0, -1), moves / 2, atol=1e-4)


def test_a_field_that_folds_applies_but_has_no_inverse_and_is_no_good_start(tmp_path):
    image = oblique(texture((48, 48)), 0)
    field = field_on(image, 0.5)
    field[20, 20], field[21, 20] = (4.0, 0.0), (3.0, 0.0)
    sitk.WriteImage(field, str(tmp_path / "f.mha"))
    transform = load_transform(tmp_path / "f.mha")
    expected = resampled(image, image, sitk.DisplacementFieldTransform(field))
    agree(transform.apply(image, fill=-1), expected)
    for use in (lambda: transform.inverse, lambda: transform.apply_points([[0, 0]])):
        with pytest.raises(InputError, match="folds in"):
            use()
    result = register(image, image, initial=transform, max_iterations=3)
    assert result.history[-1].folds > 0
    assert result.verdict.grade != "good"


def test_what_is_no_transform_is_refused(tmp_path):
    np.savetxt(tmp_path / "flirt.mat", np.eye(4))
    (tmp_path / "notes.tfm").write_text("some notes")
    (tmp_path / "cut.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(40))
    nibabel.Nifti1Image(np.zeros((4, 4, 4, 3), "f4"), np.eye(4)).to_filename(tmp_path / "fsl.nii")
    sitk.WriteImage(field_on(images(2)[0], np.nan), str(tmp_path / "nan.mha"))
    sitk.WriteTransform(sitk.ScaleTransform(2, [1, 0]), str(tmp_path / "flat.tfm"))
    (tmp_path / "elastix.txt").write_text('(Transform "BSplineTransform")')
    causes = {
        "elastix.txt": "transformix",
        "flirt.mat": "plain matrix",
        "notes.tfm": "not an ITK transform",
        "cut.h5": "ITK transform|damaged",
        "fsl.nii": "nor a displacement field",
        "nan.mha": "not finite",
        "flat.tfm": "singular",
        "missing.mat": "does not exist",
    }
    for suffix in ("nii", "mha", "nrrd"):
        write_image(
            Image(np.zeros((3, 4, 5, 6)), (1, 1, 1), stack_axes="c"), tmp_path / f"ours.{suffix}"
        )
        causes[f"ours.{suffix}"] = "saved as an image"
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            load_transform(tmp_path / name)


def test_an_affine_asks_for_the_grid_that_it_lacks(tmp_path):
    moving, fixed = images(2)
    theirs = written("a.mat", fixed, tmp_path)
    ours = load_transform(tmp_path / "a.mat")
    agree(ours.apply(moving, fill=-1), resampled(moving, moving, theirs))
    sitk.WriteTransform(sitk.TranslationTransform(2, [500, 0]), str(tmp_path / "far.mat"))
    for use, cause in [
        (ours.displacement, "like="),
        (lambda: load_transform(["a", "b"]), "a.then"),
        (lambda: ours.then(theirs), "WriteTransform"),
        (lambda: ours.apply(moving, like=(8, 8)), "not a shape"),
        (lambda: ours.export_itk(tmp_path / "f.nii"), "like="),
        (lambda: load_transform(tmp_path / "far.mat").apply(moving), "like="),
        (lambda: ours.apply(np.zeros((8, 8))), "bare array"),
        (lambda: ours.apply(images(3)[0]), "is 2D"),
    ]:
        with pytest.raises(InputError, match=cause):
            use()


def test_only_a_file_that_needs_it_gets_version_2(tmp_path):
    moving, fixed = images(2)
    written("a.mat", fixed, tmp_path)
    theirs = load_transform(tmp_path / "a.mat")
    ours = register(moving, moving, initial=theirs, max_iterations=1).transform
    for transform, version in (
        (ours, 1),
        (ours.then(ours), 1),
        (theirs, 2),
        (theirs.then(ours), 2),
    ):
        transform.save(tmp_path / "t.laglddmm")
        with zipfile.ZipFile(tmp_path / "t.laglddmm") as archive:
            assert json.loads(archive.read("transform.json"))["version"] == version


def test_images_are_taken_as_their_libraries_hold_them(tmp_path):
    moving = images(3)[0]
    sitk.WriteImage(moving, str(path := tmp_path / "a.nii"))
    file, expected = nibabel.load(path), read_image(path)
    unsaved = nibabel.Nifti1Image(file.get_fdata(), file.affine)
    others = (
        nibabel.MGHImage(file.get_fdata(dtype="f4"), file.affine),
        nibabel.Spm2AnalyzeImage(file.get_fdata(), file.affine),
    )
    for given in (moving, file, unsaved, *others, str(path)):
        write_image(given, tmp_path / "b.nrrd")
        found = read_image(tmp_path / "b.nrrd")
        np.testing.assert_array_equal(found.data, expected.data)
        np.testing.assert_allclose(found.affine, expected.affine, atol=1e-4)
    result = register(moving, file, reference_mask=moving > -1, max_iterations=2)
    assert np.abs(result.transform.displacement().data).max() < 0.05
    with pytest.raises(InputError, match="geometry of its own"):
        Image(moving)


def test_an_itk_image_takes_the_unit_of_the_file_that_was_registered(tmp_path):
    write_image(Image(texture((32, 32)), (2, 2), unit="um"), path := tmp_path / "a.nrrd")
    moved = register(path, path).transform.apply(sitk.ReadImage(str(path)))
    np.testing.assert_allclose(moved.data, texture((32, 32)), atol=1e-5)


@pytest.mark.parametrize("name", ["field.nii.gz", "field.mha"])
def test_the_field_of_a_single_slice_comes_back(name, tmp_path):
    pair = [Image(each[None], (3, 1, 1), (7, 0, 0)) for each in warped_pair()[:2]]
    result = register(*pair, max_iterations=5)
    result.transform.export_itk(tmp_path / name)
    transform = load_transform(tmp_path / name)
    np.testing.assert_allclose(transform.apply(pair[0]).data, result.warped.data, atol=1e-4)
    point = [7, 20, 20]
    np.testing.assert_allclose(
        transform.apply_points(point), result.transform.apply_points(point), atol=0.02
    )
