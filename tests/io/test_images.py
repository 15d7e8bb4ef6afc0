"""Image files keep their values, their geometry and their unit."""

import gzip
import shutil
from pathlib import Path

import dask.array as da
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
import yaozarrs
import zarr
from helpers import rotation, texture

from napari_laglddmm import Image, InputError, read_image, write_image
from napari_laglddmm.images.header import Timing
from napari_laglddmm.images.image import header_of
from napari_laglddmm.io.images import members
from napari_laglddmm.numerics.grids import affine_matrix

OLD_FILES = Path(__file__).parent / "version_0.1"
GEOMETRIC = ["nii", "nii.gz", "nrrd", "mha", "tif", "ome.tif", "ome.zarr"]


def oblique(shape, dtype=np.float32, ndim=None, **options):
    ndim = ndim or len(shape)
    affine = rotation(20, ndim) @ affine_matrix([-2.0, 0.5, 0.75][:ndim], [3, -7, 11][:ndim])
    return Image(
        (200 * texture(shape, grain=1)).astype(dtype), affine=affine, **{"unit": "um", **options}
    )


def assert_same(found, image):
    np.testing.assert_array_equal(np.asarray(found), image.data)
    np.testing.assert_allclose(found.affine, image.affine, atol=1e-5)
    assert (found.unit, found.rgb) == (image.unit, image.rgb)


@pytest.mark.parametrize("extension", GEOMETRIC)
@pytest.mark.parametrize(
    "image",
    [
        oblique((9, 11)),
        oblique((5, 9, 11), np.int16, unit="mm"),
        oblique((6, 9, 3), np.uint8, rgb=False, unit=None),
        oblique((1, 9, 11), ">u2"),
        oblique((9, 11, 3), np.uint8, 2),
        oblique((4, 5, 9, 11), np.float64, 3),
    ],
    ids=repr,
)
def test_round_trip(tmp_path, extension, image):
    path = tmp_path / f"größe 日本.{extension.upper()}"
    write_image(image, path)
    assert [entry.name for entry in tmp_path.iterdir()] == [path.name]
    found = read_image(path)
    assert_same(found, image)
    assert found.data.dtype == image.data.dtype.newbyteorder("=")


@pytest.mark.parametrize("extension", ["nrrd", "tif", "ome.tif", "ome.zarr"])
def test_frames_and_channels_round_trip(tmp_path, extension):
    image = oblique((3, 2, 5, 9, 11), np.uint16, 3)
    write_image(image, tmp_path / f"a.{extension}")
    assert_same(read_image(tmp_path / f"a.{extension}"), image)


def test_pictures_and_npy(tmp_path):
    for image in (oblique((9, 11), np.uint16), oblique((9, 11, 4), np.uint8, 2)):
        write_image(image, tmp_path / "a.png")
        assert_same(read_image(tmp_path / "a.png"), image)
    smooth = Image((255 * texture((40, 50))).astype(np.uint8), (2, 3))
    write_image(smooth, tmp_path / "a.JPG")
    assert read_image(tmp_path / "a.JPG").spacing == (2, 3)
    np.testing.assert_allclose(read_image(tmp_path / "a.JPG").data, smooth.data, atol=6)
    write_image(smooth.data, tmp_path / "a.NPY")
    np.testing.assert_array_equal(read_image(tmp_path / "a.NPY"), smooth.data)
    with pytest.raises(InputError, match="holds values from 0"):
        write_image(smooth.data - 1024.0, tmp_path / "a.png")


@pytest.mark.parametrize("extension", ["nii.gz", "nrrd", "mha"])
@pytest.mark.parametrize("shape", [(9, 11), (5, 9, 11)])
def test_itk_agrees_on_where_voxels_are(tmp_path, extension, shape):
    image, path = oblique(shape, unit="mm"), tmp_path / f"a.{extension}"
    write_image(image, path)
    theirs, index = SimpleITK.ReadImage(path), [4, 2, 3][: len(shape)]
    np.testing.assert_allclose(
        theirs.TransformIndexToPhysicalPoint(index[::-1])[::-1],
        (image.affine @ [*index, 1])[:-1],
        atol=1e-4,
    )
    SimpleITK.WriteImage(theirs, path)
    np.testing.assert_allclose(read_image(path).affine, image.affine, atol=1e-4)


def test_calibration_written_by_others(tmp_path):
    data = np.zeros((4, 2, 6, 7), np.uint8)
    tifffile.imwrite(
        tmp_path / "a.tif",
        data,
        imagej=True,
        resolution=(4, 2),
        metadata={"axes": "ZCYX", "spacing": 3, "unit": "micron"},
    )
    sizes = {
        "PhysicalSizeX": 250,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeY": 0.5,
        "PhysicalSizeZ": 3,
    }
    tifffile.imwrite(tmp_path / "b.ome.tif", data, metadata={"axes": "ZCYX", **sizes})
    imagej, ome = read_image(tmp_path / "a.tif"), read_image(tmp_path / "b.ome.tif")
    assert (imagej.data.shape, imagej.spacing, imagej.unit) == ((2, 4, 6, 7), (3, 0.5, 0.25), "um")
    assert (ome.spacing, ome.unit) == (pytest.approx((3000, 500, 250)), "nm")


def test_ome_zarr_is_lazy_valid_and_has_a_pyramid(tmp_path):
    data = da.from_array((1000 * texture((20, 141, 260))).astype(np.uint16), chunks=50)
    write_image(Image(data, (4, 0.5, 0.5), (1, 2, 3), unit="um"), tmp_path / "a.ome.zarr")
    yaozarrs.validate_zarr_store(tmp_path / "a.ome.zarr")
    del zarr.open_group(tmp_path / "a.ome.zarr").attrs["laglddmm_geometry"]
    found = read_image(tmp_path / "a.ome.zarr")
    assert [level.shape for level in found.pyramid] == [(20, 141, 260), (20, 71, 130), (20, 36, 65)]
    assert (found.spacing, found.origin, found.unit) == ((4, 0.5, 0.5), (1, 2, 3), "um")
    assert isinstance(found.data, da.Array)
    np.testing.assert_allclose(
        found.pyramid[1][:, :70],
        data[:, :140].compute().reshape(20, 70, 2, 130, 2).mean((2, 4)),
        atol=0.51,
    )


def test_ome_zarr_version_4(tmp_path):
    root = zarr.create_group(tmp_path / "old", zarr_format=2)
    root.create_array("s0", data=np.ones((2, 8, 9), np.uint8))
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": n, "type": "space", "unit": "nanometer"} for n in "yx"),
    ]
    dataset = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 5, 6]}]}
    root.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [dataset]}]
    found = read_image(tmp_path / "old")
    assert (found.spacing, found.unit, found.stack_axes) == ((5, 6), "nm", "c")


@pytest.mark.parametrize("extension", [*GEOMETRIC[:-1], "png", "jpg", "npy", "compressed.mha"])
def test_a_truncated_file_gets_one_line(tmp_path, extension, capfd):
    path = tmp_path / f"a.{extension}"
    data = np.random.default_rng(0).integers(
        0, 255, (60, 70) if extension in ("png", "jpg") else (8, 60, 70), np.uint8
    )
    write_image(data, path)
    if "compressed" in extension:
        SimpleITK.WriteImage(SimpleITK.GetImageFromArray(data), path, True)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"a.{extension} is damaged") as raised:
        read_image(path)
    assert "\n" not in str(raised.value)
    assert capfd.readouterr().err == ""


def test_missing_and_unknown_files(tmp_path):
    (tmp_path / "a.txt").write_text("hello")
    for name, message in (
        ("b.nii", "does not exist"),
        ("a.txt", "not a kind of image"),
        ("", "0 readable DICOM"),
    ):
        with pytest.raises(InputError, match=message):
            read_image(tmp_path / name)
    with pytest.raises(InputError, match="no format that can be written"):
        write_image(np.ones((4, 5)), tmp_path / "a.txt")


def test_every_ordinary_nifti_and_nrrd(data):
    for path in (data / "formats" / "nifti").iterdir():
        theirs, ours = nibabel.load(path), read_image(path)
        np.testing.assert_allclose(ours.data.squeeze(), theirs.get_fdata().T.squeeze())
        np.testing.assert_allclose(ours.spacing[::-1], theirs.header.get_zooms()[:3], rtol=1e-4)
    for path in (data / "formats" / "nrrd").glob("*.n*"):
        np.testing.assert_array_equal(
            read_image(path).data, nrrd.read(str(path), index_order="C")[0]
        )


@pytest.mark.parametrize(
    ("name", "shape", "spacing", "unit"),
    [
        ("dicom/ct_head_axial", (93, 64, 64), (1.5, 3.2, 3.2), "mm"),
        ("dicom/pet_STS_001/000003.dcm", (59, 43, 41), (3.27, 4.6875, 4.6875), "mm"),
        ("mha/CT_2D_head_fixed.mha", (256, 256), (1, 1), "mm"),
        ("nrrd/test2d_ascii.nrrd", (9, 3), (2, 1.0458), None),
        ("nrrd/test_simple4d_raw.nrrd", (1, 1, 1, 1), (1, 1.5, 1.5), "mm"),
        ("tiff/Bead_Image1_crop.tif", (41, 150, 150), (0.125, 0.022492, 0.022492), "um"),
        ("tiff/hela-cells-8bit.tif", (512, 672, 3), (0.051493, 0.051493), "um"),
        ("tiff/cells3d2ch_legacy.tiff", (2, 60, 66, 85), (1, 1, 1), "um"),
        ("tiff/ome.tiff", (2, 6, 6), (1, 1), None),
    ],
)
def test_other_ordinary_files(data, name, shape, spacing, unit):
    image = read_image(data / "formats" / name)
    assert (image.data.shape, image.spacing, image.unit) == (
        shape,
        pytest.approx(spacing, rel=1e-4),
        unit,
    )


def test_a_dicom_series_with_a_gap_is_refused(data, tmp_path):
    for path in sorted((data / "formats" / "dicom" / "pet_STS_001").iterdir())[::7]:
        shutil.copyfile(path, tmp_path / path.name)
    next(iter(sorted(tmp_path.iterdir())[3:])).unlink()
    with pytest.raises(InputError, match="unevenly spaced"):
        read_image(tmp_path)


def test_a_nifti_without_orientation_lies_at_index_times_spacing(tmp_path):
    file = nibabel.Nifti1Image(np.ones((4, 5, 6), np.uint8), None)
    file.header.set_zooms((2, 3, 4))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(file.to_bytes()))
    np.testing.assert_array_equal(read_image(tmp_path / "a.nii.gz").affine, np.diag([4, 3, 2, 1]))


def test_frames_and_channels_lie_on_niftis_fourth_and_fifth_axes(tmp_path):
    data = np.random.default_rng(0).random((4, 5, 6, 3, 2), np.float32)
    file = nibabel.Nifti1Image(data, None)
    file.set_sform(np.eye(4), "mni")
    file.header.set_zooms((1, 1, 1, 800, 1))
    file.header.set_xyzt_units("mm", "msec")
    nibabel.save(file, tmp_path / "a.nii")
    image = read_image(tmp_path / "a.nii")
    np.testing.assert_array_equal(image.frame(2, 1), data[..., 2, 1].T)
    write_image(image, tmp_path / "b.nii")
    again = nibabel.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(again.dataobj, data)
    for key in ("sform_code", "qform_code", "xyzt_units", "pixdim"):
        np.testing.assert_array_equal(again.header[key], file.header[key])


@pytest.mark.parametrize(
    ("kind", "written", "opened"),
    [
        (nibabel.Nifti1Pair, "a.img", "a.hdr"),
        (nibabel.Nifti1Pair, "a.img.gz", "a.img.gz"),
        (nibabel.MGHImage, "a.mgz", "a.mgz"),
    ],
)
def test_pairs_and_mgz_are_placed_as_nifti_is(tmp_path, kind, written, opened):
    write_image(image := oblique((5, 9, 11), unit="mm"), tmp_path / "a.nii")
    file = nibabel.load(tmp_path / "a.nii", mmap=False)
    nibabel.save(kind(np.asarray(file.dataobj), file.affine), tmp_path / written)
    found = read_image(tmp_path / opened)
    np.testing.assert_array_equal(found.data, image.data)
    np.testing.assert_allclose(found.affine, image.affine, atol=1e-5)


@pytest.mark.parametrize("extension", ["nrrd", "mha"])
def test_a_series_from_itk_keeps_its_place_and_its_interval(tmp_path, extension):
    image = oblique((5, 9, 11), unit="mm")
    write_image(image, tmp_path / "a.mha")
    series = SimpleITK.JoinSeries([SimpleITK.ReadImage(tmp_path / "a.mha")] * 2, 10, 2.5)
    SimpleITK.WriteImage(series, tmp_path / f"b.{extension}")
    found = read_image(tmp_path / f"b.{extension}")
    assert_same(found.frame(1), image)
    assert (found.stack_axes, header_of(found).timing) == ("t", Timing(2.5, None, 10))


@pytest.mark.parametrize(
    "name", ["a.nii", "a.nrrd", "a.mha", "a.tif", "a.png", "a.npy", "a.hdr", "a.dcm"]
)
def test_a_sound_file_of_another_kind_is_not_called_damaged(tmp_path, name):
    (tmp_path / name).write_text("A page of notes.\n" * 50)
    with pytest.raises(InputError, match=name) as raised:
        read_image(tmp_path / name)
    assert "damaged" not in str(raised.value).replace(str(tmp_path), "")


def test_a_missing_data_file_is_named(tmp_path):
    for name in ("a.mhd", "a.nhdr", "a.hdr"):
        SimpleITK.WriteImage(SimpleITK.Image(4, 5, 6, SimpleITK.sitkUInt8), tmp_path / name)
        members(tmp_path / name)[0 if name == "a.hdr" else 1].unlink()
        with pytest.raises(InputError, match=r"missing: .*a\.(raw|img)"):
            read_image(tmp_path / name)


@pytest.mark.parametrize("path", sorted(OLD_FILES.glob("*.*")), ids=lambda path: path.name)
def test_images_written_by_version_0_1_open_as_they_did(path):
    axes = path.name.split(".")[0]
    shape = (*(2, 3)[: len(axes)], 2, 5, 6)
    image = read_image(path)
    np.testing.assert_array_equal(image, np.arange(np.prod(shape)).reshape(shape))
    np.testing.assert_allclose(image.affine, oblique((2, 5, 6)).affine, atol=1e-5)
    assert (image.stack_axes, image.unit) == (axes, "um")


def test_our_unit_in_a_metaimage_goes_when_itk_sets_another_spacing(tmp_path):
    write_image(Image(np.ones((4, 5)), (2, 1), unit="um"), tmp_path / "a.mha")
    file = SimpleITK.ReadImage(tmp_path / "a.mha")
    for spacing, unit in (((1, 2), "um"), ((0.001, 0.002), "mm")):
        file.SetSpacing(spacing)
        SimpleITK.WriteImage(file, tmp_path / "b.mha")
        assert read_image(tmp_path / "b.mha").unit == unit
