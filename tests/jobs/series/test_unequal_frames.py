"""Frames of other sizes, units and channels, in the modes that have a reference."""

import numpy as np
import pytest
import tifffile
from helpers import tissue

from napari_laglddmm import Image, InputError, read_image, register_series, write_image
from napari_laglddmm.cli import main
from napari_laglddmm.io import incoming
from napari_laglddmm.io.formats.tiff import writing

SCENE, OTHER = ((1000 * tissue((80, 80), seed)).astype(np.uint16) for seed in (0, 1))
CROPS = [np.s_[8:72, 8:72], np.s_[5:75, 10:70], np.s_[11:70, 4:76]]


@pytest.mark.parametrize(
    "options", [{}, {"mode": "chain"}, {"mode": "movie"}, {"reference": "mean"}], ids=str
)
def test_frames_of_other_sizes_and_units_meet(options):
    frames = [Image(SCENE[crop], (1, 1), unit="um") for crop in CROPS[:2]]
    frames.append(Image(SCENE[CROPS[2]], (1e-3, 1e-3), unit="mm"))
    series = register_series(frames, motion="translation", **options)
    inner = np.asarray(series.warped)[:, 14:-18, 14:-18]
    assert np.abs(inner - inner[0]).mean() < 0.02 * SCENE.mean()
    assert series.sum.data.shape == series.warped.data.shape[1:]
    if options.get("mode") != "movie":
        moved = series.apply_points([[0, 22, 22], [1, 25, 20], [2, 0.019, 0.026]])[:, 1:]
        assert np.ptp(moved, axis=0).max() < 0.2


def test_a_frame_of_another_range_is_not_blank_and_one_without_a_unit_is_refused():
    frames = [60 * SCENE[CROPS[0]], (255 - SCENE[CROPS[1]] // 4).astype(np.uint8)]
    moved = register_series(frames, motion="translation").apply_points([[1, 25, 20]])
    np.testing.assert_allclose(moved, [[1, 22, 22]], atol=0.3)
    with pytest.raises(InputError, match="Frame 1 has no unit"):
        register_series([Image(frames[0], unit="um"), frames[1]])


def test_a_list_that_shrinks_is_still_a_pyramid():
    stack = np.array([SCENE[:64, :64], SCENE[2:66, :64]])
    series = register_series([stack, stack[:, ::2, ::2]], motion="translation")
    assert series.warped.data.shape == (2, 64, 64)


@pytest.fixture
def rounds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    channels = [("DAPI", "CD3"), ("CD8", "Ki-67", "DAPI"), ("DAPI", "CD3")]
    for number, (crop, names) in enumerate(zip(CROPS, channels, strict=True)):
        data = np.array([(SCENE if name == "DAPI" else OTHER)[crop] for name in names])
        write_image(Image(data, (0.5, 0.5), unit="um", channel_names=names), f"r{number}.ome.tif")
    return [f"r{number}.ome.tif" for number in range(3)]


def test_one_command_makes_one_pyramid_of_all_rounds(rounds, monkeypatch):
    monkeypatch.setattr(incoming, "_MOST_HELD_BYTES", 20_000)
    words = ["series", *rounds, "-o", "out", "--motion=rigid", "--quiet"]
    assert main([*words, "--channel=DAPI"]) == 0
    merged = read_image("out/warped.ome.tif")
    names = "DAPI", "CD3", "CD8", "Ki-67", "DAPI (r1)", "DAPI (r2)", "CD3 (r2)"
    assert (merged.channel_names, merged.spacing, merged.data.dtype) == (names, (0.5, 0.5), "u2")
    with tifffile.TiffFile("out/warped.ome.tif") as file:
        assert (file.series[0].axes, len(file.series[0].levels)) == ("CYX", 2)
    expected = np.array([(SCENE if "DAPI" in name else OTHER)[CROPS[0]] for name in names], float)
    assert np.abs(np.asarray(merged) - expected)[:, 6:-6, 6:-6].mean() < 0.01 * SCENE.mean()
    series = register_series(rounds, channel="DAPI", motion="rigid")
    assert series.warped.channel_names == names
    with pytest.raises(InputError, match="no sum"):
        _ = series.sum


def test_a_round_without_the_channel_is_named(rounds, capsys):
    assert main(["series", *rounds, "-o", "out", "--channel=CD3"]) != 0
    assert "Frame 1, r1, has 3 channels: CD8, Ki-67, DAPI" in capsys.readouterr().err


def test_rounds_with_the_same_channels_are_merged_on_request(rounds):
    words = ["series", *rounds[::2], "--channel=0", "--motion=translation", "--quiet"]
    assert main([*words, "-o", "frames"]) == main([*words, "-o", "merged", "--rounds"]) == 0
    assert read_image("frames/warped.ome.tif").data.shape == (2, 2, 64, 64)
    assert read_image("merged/warped.ome.tif").data.shape == (4, 64, 64)


@pytest.mark.parametrize("shape", [(3, 70, 50), (3, 70, 50, 3), (2, 3, 70, 50)])
def test_a_volume_of_slides_is_a_pyramid_of_all_its_planes(shape, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_LARGEST_FLAT_SIDE", 64)
    data = np.random.default_rng(0).integers(255, size=shape, dtype=np.uint8)
    write_image(Image(data, (4, 1, 1), unit="um", stack_axes="c"), tmp_path / "block.ome.tif")
    image = read_image(tmp_path / "block.ome.tif")
    np.testing.assert_array_equal(image, data)
    assert (image.spacing, image.pyramid[1].size) == ((4, 1, 1), data.size // 4)
