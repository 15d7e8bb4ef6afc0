"""TIFF, zarr and pictures as microscopes, scanners and cameras write them."""

import dask.array as da
import imagecodecs
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import tifffile
import zarr
from helpers import texture

from napari_laglddmm import Image, InputError, read_image, write_image
from napari_laglddmm.images.header import Timing
from napari_laglddmm.images.image import grid_of, header_of
from napari_laglddmm.io.images import read_labels

GREY = (255 * texture((96, 128))).astype(np.uint8)
COLOUR = np.stack([GREY, GREY[::-1], 255 - GREY], -1)


@pytest.mark.parametrize(("compression", "loss"), [("lzw", 0), ("jpeg", 12), ("jpeg2000", 2)])
def test_compressed_tiff(tmp_path, compression, loss):
    for data in (GREY, COLOUR):
        tifffile.imwrite(tmp_path / "a.tif", data, compression=compression)
        assert np.abs(read_image(tmp_path / "a.tif").data - data.astype(int)).mean() <= loss / 4


def test_a_slide_is_a_lazy_pyramid_without_its_label(tmp_path):
    description = "Aperio Image Library v12\n128x96 (32x32) |AppMag = 20|MPP = 0.4990"
    pages = [
        (COLOUR, description, (32, 32), 0),
        (COLOUR[::8, ::8], "Aperio Image Library v12\n128x96 -> 16x12", None, 0),
        (COLOUR[::4, ::4], "Aperio Image Library v12\n128x96 -> 32x24", (32, 32), 0),
        (COLOUR[:20, :20], "Aperio Image Library v12\nlabel 20x20", None, 1),
    ]
    with tifffile.TiffWriter(tmp_path / "a.svs") as file:
        for data, text, tile, kind in pages:
            file.write(data, description=text, tile=tile, subfiletype=kind, metadata=None)
    slide = read_image(tmp_path / "a.svs")
    assert (slide.spacing, slide.unit, slide.rgb) == ((0.499, 0.499), "um", True)
    assert isinstance(slide.data, da.Array)
    np.testing.assert_allclose(grid_of(slide, 1).spacing, 4 * 0.499)
    np.testing.assert_array_equal(slide.pyramid[1], COLOUR[::4, ::4])


@pytest.mark.parametrize("axes", ["", "c"])
def test_a_large_plane_is_written_as_a_tiled_pyramid(tmp_path, axes):
    data = np.tile(COLOUR, (6, 33, 1))[:-3, :-5]
    data = np.moveaxis(data, -1, 0) if axes else data
    image = Image(da.from_array(data, chunks=700), 0.25, (3, 4), unit="um", stack_axes=axes)
    write_image(image, tmp_path / "a.ome.tif")
    assert [entry.name for entry in tmp_path.iterdir()] == ["a.ome.tif"]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), data)
    found = read_image(tmp_path / "a.ome.tif")
    assert (len(found.pyramid), found.origin, found.stack_axes) == (4, (3, 4), axes)
    assert found.pyramid[-1].mean().compute() == pytest.approx(data.mean(), abs=1)
    shapes = np.array([grid_of(found, level).shape for level in range(4)])
    np.testing.assert_array_equal(shapes[1:], -(-shapes[:-1] // 2))


def test_appended_pages_are_one_volume_and_other_images_can_be_chosen(tmp_path):
    for page in range(4):
        tifffile.imwrite(tmp_path / "pages.tif", GREY // (page + 1), append=True)
    np.testing.assert_array_equal(read_image(tmp_path / "pages.tif").data[3], GREY // 4)

    path = tmp_path / "two.ome.tif"
    with tifffile.TiffWriter(path) as file:
        file.write(GREY, metadata={"PhysicalSizeX": 1, "PhysicalSizeY": 1})
        file.write(GREY[:9], metadata={"PhysicalSizeX": 2, "PhysicalSizeY": 3})
    with pytest.warns(UserWarning, match="holds 2 images, and the first is read"):
        assert read_image(path).data.shape == GREY.shape
    assert (read_image(path / "1").data.shape, read_image(path / "1").spacing) == ((9, 128), (3, 2))
    with pytest.raises(InputError, match="There is no 2"):
        read_image(path / "2")


def test_imagej_has_a_unit_for_each_axis_and_a_frame_interval(tmp_path):
    units = {"unit": "micron", "yunit": "nm", "zunit": "mm", "tunit": "min"}
    metadata = {"axes": "TZYX", "spacing": 0.002, "finterval": 1.5, **units}
    data = np.zeros((2, 3, 5, 6), np.uint8)
    tifffile.imwrite(
        tmp_path / "a.tif", data, imagej=True, resolution=(2, 0.004), metadata=metadata
    )
    image = read_image(tmp_path / "a.tif")
    assert (image.spacing, image.unit) == (pytest.approx((2, 0.25, 0.5)), "um")
    assert header_of(image).timing == Timing(1.5, "min")


@pytest.mark.parametrize(
    ("name", "old", "new", "spacing", "unit"),
    [
        ("a.tif", "spacing=3.0", "spacing=7.0", (7, 1, 1), "um"),
        ("a.tif", "unit=um", "unit=nm", (3, 1, 1), "nm"),
        ("a.ome.tif", 'PhysicalSizeZ="3.0"', 'PhysicalSizeZ="7.0"', (7, 1, 1), "um"),
        ("a.zarr/zarr.json", "micrometer", "nanometer", (3, 1, 1), "nm"),
        ("a.zarr/zarr.json", " 3.0,\n", " 7.0,\n", (7, 1, 1), "um"),
    ],
)
def test_a_calibration_changed_by_another_tool_wins(tmp_path, name, old, new, spacing, unit):
    path, edited = tmp_path / name.split("/")[0], tmp_path / name
    write_image(Image(np.zeros((4, 6, 7), np.uint8), (3, 1, 1), unit="um"), path)
    edited.write_bytes(edited.read_bytes().replace(old.encode(), new.encode()))
    assert (read_image(path).spacing, read_image(path).unit) == (spacing, unit)


def test_a_store_from_bioformats2raw(tmp_path):
    root = zarr.create_group(tmp_path / "a.zarr", attributes={"ome": {"bioformats2raw.layout": 3}})
    for number in range(2):
        write_image(Image(GREY, number + 1), tmp_path / "a.zarr" / "image.zarr")
        (tmp_path / "a.zarr" / "image.zarr").rename(tmp_path / "a.zarr" / str(number))
    with pytest.warns(UserWarning, match="holds 2 images"):
        np.testing.assert_array_equal(read_image(tmp_path / "a.zarr"), GREY)
    assert read_image(tmp_path / "a.zarr" / "1").spacing == (2, 2)
    root.attrs["ome"] = {"plate": {}}
    with pytest.raises(InputError, match="Name the group"):
        read_image(tmp_path / "a.zarr")


def test_a_palette_gives_colours_or_ids_and_deep_colour_keeps_its_bits(tmp_path):
    picture = PIL.Image.fromarray(GREY % 3)
    picture.putpalette([9, 9, 9, 200, 0, 0, 0, 0, 100])
    picture.save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_labels(tmp_path / "a.png"), GREY % 3)
    np.testing.assert_array_equal(read_image(tmp_path / "a.png"), picture.convert("RGB"))
    deep = COLOUR * np.uint16(251)
    (tmp_path / "b.png").write_bytes(imagecodecs.png_encode(deep))
    np.testing.assert_array_equal(read_image(tmp_path / "b.png"), deep)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_is_turned_as_viewers_show_it(tmp_path, orientation):
    exif = PIL.Image.Exif()
    exif[274] = orientation
    PIL.Image.fromarray(COLOUR).save(tmp_path / "a.jpg", exif=exif)
    with PIL.Image.open(tmp_path / "a.jpg") as file:
        np.testing.assert_array_equal(
            read_image(tmp_path / "a.jpg"), PIL.ImageOps.exif_transpose(file)
        )


@pytest.mark.parametrize(
    ("resolution", "unit", "expected"),
    [
        ((300, 300), "INCH", ((1, 1), None)),
        ((20000, 20000), "CENTIMETER", ((0.5, 0.5), "um")),
        ((50.8, 101.6), "INCH", ((250, 500), "um")),
        ((1, 2), "NONE", ((0.5, 1), None)),
    ],
)
def test_a_plain_tiffs_resolution_counts_unless_it_is_a_printers(
    tmp_path, resolution, unit, expected
):
    tifffile.imwrite(tmp_path / "a.tif", GREY, resolution=resolution, resolutionunit=unit)
    image = read_image(tmp_path / "a.tif")
    assert (image.spacing, image.unit) == (pytest.approx(expected[0]), expected[1])


def test_cmyk_is_read_as_its_colours(tmp_path):
    PIL.Image.fromarray(COLOUR).convert("CMYK").save(tmp_path / "a.tif")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, COLOUR)
