"""The commands replace only their own output, and never reuse what is stale."""

import json
import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import zarr
from dicom_files import save_gated_pet
from distributed import LocalCluster
from helpers import ball

from napari_laglddmm import (
    Image,
    InputError,
    load_transform,
    read_image,
    register,
    register_series,
    write_image,
)
from napari_laglddmm.cli import main
from napari_laglddmm.io.annotations.points import read_points
from napari_laglddmm.io.ownership import reserved

pytestmark = pytest.mark.slow
HEADER = "NDims = 2\nDimSize = 28 28\nElementType = MET_FLOAT\nElementDataFile = {}\n"
BATCH, SERIES = "batch pairs.csv -o out --preset fast", "series stack.tif -o out --preset fast"


def disc(shift):
    return ball((28, 28), 6, (14, 14 + shift))


def run(line):
    return main([*line.split(), "--quiet"])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("t.mhd").write_text(HEADER.format("t.raw"))
    disc(2).tofile("t.raw")
    write_image(Image(disc(0), unit="mm"), "r.npy")
    write_image(Image(np.stack([disc(0), disc(1), disc(2)]), (1, 1)), "stack.tif")
    Path("pairs.csv").write_text("name,template,reference\na,t.mhd,r.npy\n")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (BATCH, "a/warped.npy"),
        (BATCH, "a/report.json"),
        (BATCH, "summary.csv"),
        (SERIES, "sum.tif"),
        (SERIES, "transforms/frame_0001.laglddmm"),
    ],
)
def test_a_users_file_in_an_outputs_place_needs_force(line, name):
    mine = Path("out", name)
    mine.parent.mkdir(parents=True)
    for _ in ("before the first run", "after it"):
        mine.write_text("{}")
        assert (run(line), mine.read_text()) == (1, "{}")
        assert run(f"{line} --force") == 0
        assert mine.read_bytes() != b"{}"


def test_a_forced_series_removes_its_old_frames_and_nothing_else():
    assert run(SERIES) == 0
    mine = [Path("out", folder, "notes.txt") for folder in ("steps", "transforms")]
    for path in mine:
        path.write_text("mine")
    write_image(Image(np.stack([disc(0), disc(-2)]), (1, 1)), "stack.tif")
    assert (run(SERIES), run(f"{SERIES} --force")) == (1, 0)
    assert [path.read_text() for path in mine] == ["mine"] * 2
    assert len(list(Path("out/transforms").glob("frame_*"))) == 2
    np.testing.assert_allclose(read_image("out/warped.tif").data[1], disc(0), atol=0.05)


def test_a_batch_notices_deleted_outputs_and_changed_data():
    assert run(BATCH) == 0
    Path("out/a/warped.npy").unlink()
    assert run(BATCH) == 0
    before = Path("t.raw").stat()
    (50 * disc(2)).tofile("t.raw")
    os.utime("t.raw", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (run(BATCH), read_image("out/a/warped.npy").data.max() < 2) == (1, True)
    assert (run(f"{BATCH} --force"), read_image("out/a/warped.npy").data.max() > 40) == (0, True)


def test_force_spares_detached_data_and_another_rows_input():
    assert run(BATCH) == 0
    Path("t.raw").rename("pixels.npy")
    Path("t.mhd").write_text(HEADER.format("pixels.npy"))
    assert run("apply out/a/transform.laglddmm t.mhd -o pixels.npy --force") == 1
    Path("pairs.csv").write_text(
        "name,template,reference\na,r.npy,r.npy\nb,out/a/warped.npy,r.npy\n"
    )
    before = Path("out/a/warped.npy").stat()
    assert run(f"{BATCH} --force") == 1
    assert Path("out/a/warped.npy").stat().st_mtime_ns == before.st_mtime_ns


def test_a_work_dir_knows_a_lazy_stack_by_its_values():
    write_image(read_image("stack.tif"), "stack.zarr")
    for _ in range(2):
        register_series(read_image("stack.zarr"), preset="fast", work_dir="work")
    zarr.open_array("stack.zarr/0")[1] = disc(-3)
    with pytest.raises(InputError, match="other inputs"):
        register_series(read_image("stack.zarr"), preset="fast", work_dir="work")


def test_relative_paths_reach_a_worker_in_another_folder(tmp_path):
    write_image(disc(0), "a.zarr")
    Path("elsewhere").mkdir()
    register(disc(0), disc(0), preset="fast").transform.save("t.laglddmm")
    with LocalCluster(n_workers=1, dashboard_address=None) as cluster:
        with cluster.get_client() as client:
            client.run(os.chdir, tmp_path / "elsewhere")
        assert (
            run(f"apply t.laglddmm a.zarr -o b.zarr --scheduler {cluster.scheduler_address}") == 0
        )
    np.testing.assert_allclose(read_image("b.zarr"), disc(0), atol=1e-3)


@pytest.mark.long
def test_a_gated_pet_folder_gives_a_corrected_sum_and_its_activity(capsys):
    frames = save_gated_pet(Path("pet"))
    for _ in ("first", "resumed"):
        assert run("series pet -o pet/out --preset fast") == 0
        assert "100.0% of the frames' activity: 2.25 MBq, or 0.75 MBq" in capsys.readouterr().out
    assert load_transform("pet/out/transforms/frame_0001.laglddmm").settings.model == "mass"
    misses = [
        np.abs(total - 3 * frames[0]).sum()
        for total in (read_image("pet/out/sum.nii.gz").data, frames.sum(0))
    ]
    assert misses[0] < misses[1] / 5
    assert nibabel.load("pet/out/warped.nii.gz").header.get_zooms() == (2.5, 2, 3, 0.125)


def test_the_space_of_points_is_said_and_can_be_overridden(capsys):
    write_image(Image(disc(0), (2, 2), (10, 0)), "a.nrrd")
    Path("p.csv").write_text("index,axis-0,axis-1\n0,12,16\n1,20,9\n2,8,8\n")
    landmarks = "--template-landmarks p.csv --reference-landmarks p.csv"
    assert run(f"register a.nrrd a.nrrd -o out --preset fast {landmarks}") == 0
    assert "p.csv was read as voxel positions" in capsys.readouterr().out
    assert "voxel positions" in json.loads(Path("out/report.json").read_text())["notes"][0]
    for flag, said, first in (("", "voxel", [34, 32]), ("--point-space world", "world", [12, 16])):
        assert run(f"apply out/transform.laglddmm p.csv -o q.tsv --force {flag}") == 0
        assert f"read as {said} positions" in capsys.readouterr().out
        np.testing.assert_allclose(read_points("q.tsv").values[0], first, atol=0.1)


@pytest.mark.parametrize(
    ("name", "page"), [("Größe", "cp1252"), ("снимок", "cp1251"), ("画像", "cp932")]
)
def test_a_table_from_excel_finds_its_files_in_any_code_page(name, page):
    write_image(disc(1), f"{name}.npy")
    Path("pairs.csv").write_bytes(f"template;reference\n{name}.npy;r.npy\n".encode(page))
    assert run(BATCH) == 0
    assert name in Path("out/summary.csv").read_text(encoding="utf-8")


def test_a_summary_is_replaced_only_as_we_wrote_it_and_by_a_table_with_its_rows():
    summary = Path("out/summary.csv")
    assert run(BATCH) == 0
    written = summary.read_bytes()
    summary.write_bytes(edited := written.replace(b"good", b"rejected"))
    assert (run(BATCH), summary.read_bytes()) == (1, edited)
    summary.write_bytes(written)
    Path("pairs.csv").write_text("name,template,reference\nb,t.mhd,r.npy\n")
    assert (run(BATCH), summary.read_bytes()) == (1, written)
    Path("pairs.csv").write_text("name,template,reference\nb,none.npy,r.npy\na,t.mhd,r.npy\n")
    assert (run(BATCH), len(summary.read_text().splitlines())) == (1, 3)


@pytest.mark.filterwarnings("always:Not from this run")
def test_a_forced_run_clears_our_other_outputs_and_names_the_rest(capsys):
    assert run("register t.mhd r.npy -o out --preset fast") == 0
    write_image(disc(5), "out/jacobian.npy")
    Path("out/notes.txt").write_text("mine")
    assert run(f"{SERIES} --force") == 0
    assert "Not from this run, and left in out: jacobian.npy." in capsys.readouterr().err
    assert run("register out/sum.tif r.npy -o out --preset fast --force") == 0
    assert {path.name for path in Path("out").glob("*.*")} | {
        *Path("out/transforms").iterdir()
    } == {
        *("warped.npy", "jacobian.npy", "transform.laglddmm", "report.json", "report.png"),
        *("sum.tif", "notes.txt"),
    }


@pytest.mark.parametrize("line", [BATCH, SERIES, "register t.mhd r.npy -o out --force"])
def test_a_folder_takes_one_job_at_a_time(line, capsys):
    with reserved(Path("out")):
        assert run(line) == 1
        with pytest.raises(InputError, match="Another job"):
            register_series("stack.tif", work_dir="out")
    assert "Another job is writing to out" in capsys.readouterr().err
