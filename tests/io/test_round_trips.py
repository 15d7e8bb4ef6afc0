"""Random images come back from every format as they went in, and other readers agree."""

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
import yaozarrs
from scipy.stats import ortho_group

from napari_laglddmm import Image, InputError, read_image, write_image
from napari_laglddmm.images.header import SECONDS, Timing
from napari_laglddmm.images.image import grid_of, header_of, in_unit, with_header
from napari_laglddmm.io.images import WRITABLE
from napari_laglddmm.numerics.grids import affine_matrix

DTYPES = ["?", "u1", "i1", "u2", ">u2", "i2", "u4", "i4", "i8", "f2", "f4", ">f4", "f8"]
STACKS = ["", "", "t", "c", "tc", "ct", ("t", "c")]
IMAGES = 40


def random_image(random, extension):
    is_picture = extension in (".png", ".jpg", ".jpeg")
    ndim = 2 if is_picture else int(random.integers(2, 4))
    axes = "" if is_picture else STACKS[random.integers(len(STACKS))]
    rgb = random.random() < 0.2
    dtype = random.choice(["u1", "u2"] if extension == ".png" else DTYPES)
    dtype = "u1" if (rgb and "nii" in extension) or "jp" in extension else dtype
    shape = (*random.integers(2, 5, len(axes)), *random.choice([1, 2, 3, 4, 7, 9], ndim))
    data = random.integers(0, 100, shape + (3,) * rgb).astype(dtype)
    if "jp" in extension:
        data[:] = data.flat[0]
    turn = ortho_group.rvs(ndim, random_state=random) if random.random() < 0.7 else np.eye(ndim)
    affine = affine_matrix(turn * 10 ** random.uniform(-1, 1, ndim), random.normal(0, 50, ndim))
    unit = random.choice([None, "mm", "um", "nm", "cm"])
    image = Image(data, affine=affine, unit=unit, rgb=rgb, stack_axes=axes)
    timing = Timing(float(random.uniform(0.1, 9)), random.choice(["s", "ms", "min"]).item())
    return with_header(image, timing=timing if "t" in axes and random.random() < 0.7 else None)


def is_beyond(image, extension):
    """The limits that docs/formats.md states."""
    axes = len(image.stack_axes)
    if "zarr" in extension:
        return axes + image.rgb > 2
    return extension == ".mha" and axes + image.rgb > 1


def as_nifti_holds_it(image):
    image = in_unit(image, {"nm": "um", "cm": "mm"}.get(image.unit))
    data, affine, axes = image.data, image.affine, image.stack_axes
    if axes == "ct":
        data, axes = data.swapaxes(0, 1), "tc"
    if axes and len(affine) == 3:
        data, affine = np.expand_dims(data, len(axes)), np.eye(4)
        affine[1:, 1:] = image.affine
    return Image(data, affine=affine, unit=image.unit, rgb=image.rgb, stack_axes=axes)


def seconds(image):
    timing = header_of(image).timing
    return timing and pytest.approx(timing.interval * SECONDS[timing.unit], rel=1e-6)


def check_with_nibabel(path, image, interval):
    file, leading = nibabel.load(path), len(image.stack_axes)
    ndim = grid_of(image).ndim
    index = np.zeros(3)
    index[:ndim] = np.array(grid_of(image).shape[::-1]) - 1
    lps = (file.affine @ [*index, 1])[:ndim] * [-1, -1, 1][:ndim]
    ours = image.affine @ [*index[:ndim][::-1], 1]
    np.testing.assert_allclose(lps[::-1], ours[:-1], atol=1e-3 * np.abs(image.affine).max())
    if not image.rgb:
        values = np.asarray(file.dataobj)
        values = values[:, :, :, 0] if image.stack_axes == "c" else values
        order = [*range(ndim, ndim + leading), *range(ndim)[::-1]]
        np.testing.assert_array_equal(values.transpose(order), image.data)
    if interval is not None:
        unit = {"sec": 1, "msec": 1e-3}[file.header.get_xyzt_units()[1]]
        assert file.header.get_zooms()[3] * unit == interval


def check_with_itk(path, image):
    file, grid = SimpleITK.ReadImage(path), grid_of(image)
    index = [n - 1 for n in grid.shape[::-1]] + [0] * (file.GetDimension() - grid.ndim)
    place = file.TransformIndexToPhysicalPoint(index)[: grid.ndim][::-1]
    np.testing.assert_allclose(place, (image.affine @ [*(np.array(grid.shape) - 1), 1])[:-1])
    values = SimpleITK.GetArrayFromImage(file)
    if image.stack_axes and file.GetDimension() == grid.ndim:
        values = np.moveaxis(values, -1, 0)
    np.testing.assert_array_equal(values, image.data)


@pytest.mark.parametrize("extension", sorted(set(WRITABLE) - {".tiff", ".ome.tiff", ".zarr"}))
def test_random_images_come_back_whole(tmp_path, extension):
    random, path = np.random.default_rng(list(extension.encode())), tmp_path / f"a{extension}"
    for _ in range(IMAGES):
        image = random_image(random, extension)
        if is_beyond(image, extension):
            with pytest.raises(InputError, match="Use NRRD"):
                write_image(image, path)
            continue
        write_image(image, path)
        found = read_image(path)
        expected = as_nifti_holds_it(image) if "nii" in extension else image
        assert found.data.shape == expected.data.shape, image
        np.testing.assert_allclose(np.asarray(found), expected.data, atol="jp" in extension)
        if extension == ".npy":
            continue
        scale = np.abs(expected.affine).max()
        np.testing.assert_allclose(found.affine, expected.affine, atol=1e-6 * scale)
        for name in ("unit", "rgb", "stack_axes"):
            assert getattr(found, name) == getattr(expected, name), image
        timing = header_of(found).timing
        assert (timing and timing.interval * SECONDS[timing.unit]) == seconds(image)

        if "nii" in extension:
            check_with_nibabel(path, expected, seconds(image))
        elif extension in (".mha", ".nrrd") and len(image.stack_axes) + image.rgb < 2:
            check_with_itk(path, image)
        elif "zarr" in extension:
            yaozarrs.validate_zarr_store(path)
        elif "tif" in extension:
            with tifffile.TiffFile(path) as file:
                lengths = dict(zip(file.series[0].axes, file.series[0].shape, strict=True))
            stack = dict(zip(image.stack_axes.upper(), image.data.shape, strict=False))
            assert stack.items() <= lengths.items()
        elif extension == ".png":
            theirs = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))
            np.testing.assert_array_equal(theirs, image.data)
