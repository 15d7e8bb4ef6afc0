"""`series`, and `apply` with the file that it writes."""

import csv
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
from helpers import ball, tissue
from movies import shaking
from scipy import ndimage

from napari_laglddmm import Image, load_series, read_image, register, register_series, write_image
from napari_laglddmm.cli import main
from napari_laglddmm.images.header import Timing
from napari_laglddmm.images.image import header_of, with_header
from napari_laglddmm.io import lazy, slabs

FRAMES, _ = shaking(9, (48, 56), photons=100)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stack = Image(
        np.stack([FRAMES, FRAMES // 2], 1), (0.5, 0.5), unit="um", channel_names=("GCaMP", "red")
    )
    write_image(with_header(stack, timing=Timing(0.1, "s")), "movie.ome.tif")


def run(line):
    return main([*line.split(), "--quiet"])


def rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("suffix", ["ome.tif", "tif", "ome.zarr", "nrrd"])
def test_a_movie_goes_from_disk_to_disk_as_it_does_in_memory(suffix, monkeypatch):
    monkeypatch.setattr(lazy, "_LARGEST_EAGER_STACK", 0)
    monkeypatch.setattr(slabs, "_SLAB_VALUES", 12_000)
    assert (
        run(f"series movie.ome.tif -o out --mode movie --channel 0 --keep-dtype --format {suffix}")
        == 0
    )
    series = register_series("movie.ome.tif", mode="movie", channel=0)
    warped, total, mean = (read_image(f"out/{name}.{suffix}") for name in ("warped", "sum", "mean"))
    assert (warped.data.dtype, warped.channel_names) == (np.uint16, ("GCaMP", "red"))
    assert (header_of(warped).timing, mean.channel_names) == (Timing(0.1, "s"), ("GCaMP", "red"))
    np.testing.assert_allclose(warped, series.warped, atol=0.51)
    np.testing.assert_allclose(total, series.sum, rtol=1e-4)
    np.testing.assert_allclose(mean, series.mean, rtol=1e-4)
    assert run("apply out/series.laglddmm movie.ome.tif -o again.npy --keep-dtype") == 0
    np.testing.assert_array_equal(np.load("again.npy"), warped)
    assert Path("out/report.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_has_each_frames_shift_and_angle():
    scene = tissue((80, 80), 2, 3)
    frames = [scene, ndimage.shift(scene, (3, -2)), ndimage.rotate(scene, 4, reshape=False)]
    stack = Image(np.array(frames)[:, 12:-12, 12:-12], (2, 2), unit="um")
    write_image(with_header(stack, timing=Timing(30, "min")), "drift.tif")
    assert run("series drift.tif -o out --motion rigid") == 0
    names = "time_min", "shift_y", "shift_x", "angle", "bend"
    found = [[float(row[name]) for name in names] for row in rows("out/motion.csv")]
    np.testing.assert_allclose(found, [[0] * 5, [30, 6, -4, 0, 0], [60, 0, 0, 4, 0]], atol=0.05)
    assert {(row["unit"], row["grade"]) for row in rows("out/motion.csv")} == {("um", "good")}


def test_tracks_and_labels_go_through_the_series_file(capsys):
    assert run("series movie.ome.tif -o out --mode movie --channel 1") == 0
    series = load_series("out/series.laglddmm")
    Path("tracks.csv").write_text(
        "Track ID;Frame;X;Y;note;dF\n007;4;10,5;12;=1+1;-3\n007;0;9;8;ok;2\n"
    )
    assert run("apply out/series.laglddmm tracks.csv -o moved.csv") == 0
    first, second = rows("moved.csv")
    assert [first[name] for name in ("Track ID", "Frame", "note", "dF")] == [
        "007",
        "4",
        "'=1+1",
        "-3",
    ]
    found = [[float(row[name]) for name in ("Frame", "Y", "X")] for row in (first, second)]
    np.testing.assert_allclose(found, series.apply_points([[4, 12, 10.5], [0, 8, 9]]))

    Path("napari.csv").write_text("index,axis-0,axis-1,axis-2,axis-3\n0,4,1,24,21\n")
    assert run("apply out/series.laglddmm napari.csv -o back.csv --inverse") == 0
    found = [float(rows("back.csv")[0][f"axis-{i}"]) for i in (2, 3)]
    np.testing.assert_allclose(found, 2 * series.inverse.apply_points([4, 12, 10.5])[1:])

    write_image(Image((ball((48, 56), 8) > 0.5).astype("u1"), (0.5, 0.5), unit="um"), "cell.tif")
    assert run("apply out/series.laglddmm cell.tif -o cells.tif --labels --inverse") == 0
    np.testing.assert_array_equal(read_image("cells.tif"), series.inverse.apply_labels("cell.tif"))
    Path("plain.csv").write_text("x,y\n1,2\n")
    assert run("apply out/series.laglddmm plain.csv -o no.csv") == 1
    assert "needs a column frame" in capsys.readouterr().err


def test_one_transform_says_that_it_moves_all_frames_alike(capsys):
    register(FRAMES[1], FRAMES[0], max_iterations=1).transform.save("one.laglddmm")
    write_image(FRAMES, "frames.tif")
    assert run("apply one.laglddmm frames.tif -o moved.tif") == 0
    assert "All 9 frames were moved by this one transform" in capsys.readouterr().out


@pytest.mark.parametrize(
    "wrong", ["", "--channel 5", "--channel 0 --format png", "--channel 0 --reference 9"]
)
def test_a_refusal_comes_before_any_work(wrong):
    assert run(f"series movie.ome.tif -o out {wrong}") == 1
    assert not Path("out").exists()


def test_the_format_is_one_that_holds_the_results():
    colour = np.stack([FRAMES[:2].clip(0, 255).astype("u1")] * 3, -1)
    write_image(Image(colour, (1, 1)), "loop.nii.gz")
    assert run("series loop.nii.gz -o out --max-iterations 1") == 0
    assert read_image("out/sum.ome.tif").rgb


def test_a_damaged_step_is_made_again_and_another_image_is_another_job():
    with tifffile.TiffWriter("wells.ome.tif", ome=True) as file:
        for shift in (3, -3):
            pair = np.array([ball((32, 32), 6), np.roll(ball((32, 32), 6), shift, 1)])
            file.write(pair, metadata={"axes": "TYX"})
    for number, extra, shift in [(0, "", 3), (0, "", 3), (1, "--force", -3)]:
        assert run(f"series wells.ome.tif/{number} -o out --motion translation {extra}") == 0
        assert float(rows("out/motion.csv")[1]["shift_x"]) == pytest.approx(shift, abs=0.1)
        next(Path("out/steps").glob("*.npz")).write_bytes(b"")


@pytest.mark.long
@pytest.mark.parametrize("suffix", ["ome.zarr", "tif", "npy"])
def test_a_long_lazy_stack_is_written_a_few_frames_at_a_time(suffix, monkeypatch):
    monkeypatch.setattr(slabs, "_SLAB_VALUES", 2**18)
    frame = tissue((128, 128)).astype("f4")
    transform = register(frame, np.roll(frame, 1, 0), motion="translation").transform
    stack = da.broadcast_to(da.from_array(frame), (1500, 128, 128), (50, 128, 128))
    tracemalloc.start()
    write_image(transform.apply(Image(stack, (1, 1))), f"long.{suffix}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack.nbytes / 2
    np.testing.assert_array_equal(read_image(f"long.{suffix}").data[1499], transform.apply(frame))
