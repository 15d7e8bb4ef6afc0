"""The command line, as a user meets it."""

import contextlib
import csv
import io
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import texture, tissue, warped_pair

from napari_laglddmm import Image, Settings, load_transform, read_image, save_settings, write_image
from napari_laglddmm.cli import main
from napari_laglddmm.io.annotations.points import read_points

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "napari_laglddmm"]
OUTPUTS = ["jacobian.nii.gz", "report.json", "report.png", "transform.laglddmm", "warped.nii.gz"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture(autouse=True)
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = [Image(image, (2, 2), (5, -3), unit="mm") for image in warped_pair()[:2]]
    for name, image in zip("tr", images, strict=True):
        write_image(image, f"{name}.nii.gz")
    return images


def run(line):
    return main([*line.split(), "--quiet"])


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_register_apply_and_export(pair, capsys):
    assert run("register t.nii.gz r.nii.gz -o out --preset fast --regularizer curvature") == 0
    assert "no folds" in capsys.readouterr().out
    assert sorted(path.name for path in Path("out").iterdir()) == OUTPUTS
    report = json.loads(Path("out/report.json").read_text())
    assert report["mismatch_removed"] > 0.8
    assert report["settings"]["regularizer"] == "curvature"
    assert read_image("out/report.png").data.std() > 10

    transform = load_transform("out/transform.laglddmm")
    assert run("apply out/transform.laglddmm t.nii.gz -o again.mha") == 0
    np.testing.assert_array_equal(read_image("again.mha"), read_image("out/warped.nii.gz"))
    write_image(Image((pair[1].data > 0.5) * np.uint16(900), affine=pair[1].affine), "labels.nrrd")
    assert run("apply out/transform.laglddmm labels.nrrd -o back.nrrd --labels --inverse") == 0
    assert ((read_image("back.nrrd").data == 900) == (pair[0].data > 0.5))[4:-4, 4:-4].mean() > 0.93
    Path("p.csv").write_text("x,y\n40,50\n")
    assert run("apply out/transform.laglddmm p.csv -o q.csv --time 0.5") == 0
    np.testing.assert_allclose(
        read_points("q.csv").values, transform.at(0.5).apply_points([[50, 40]])
    )
    assert run("export out/transform.laglddmm -o field.mha --inverse") == 0
    assert read_image("field.mha").data.shape == (2, 48, 56)


def test_masks_landmarks_frames_and_a_settings_file(pair):
    turned = np.rot90(pair[1].data, 2)
    write_image(Image(np.stack([texture((48, 56), 4), turned]), affine=pair[1].affine), "stack.tif")
    write_image(Image(np.ones((48, 56), np.uint8), affine=pair[1].affine), "mask.png")
    Path("a.csv").write_text("X;Y\n87,0;79,0\n17,0;69,0\n67,0;25,0\n", encoding="utf-8-sig")
    Path("b.csv").write_text("x,y\n17,25\n87,35\n37,79\n")
    save_settings(Settings(distance="ncc", alpha=5.0), "s.json")
    extras = (
        "--template-frame 1 --reference-mask mask.png "
        "--template-landmarks a.csv --reference-landmarks b.csv"
    )
    assert (
        run(
            "register stack.tif r.nii.gz -o out --settings "
            f"s.json --alpha 0.5 --format tif {extras}"
        )
        == 0
    )
    np.testing.assert_allclose(read_image("out/warped.tif"), pair[1].data, atol=0.02)
    settings = load_transform("out/transform.laglddmm").settings
    assert (settings.distance, settings.alpha) == ("ncc", 0.5)


def test_nothing_is_overwritten_without_force_and_inputs_never(capsys):
    assert run("register t.nii.gz r.nii.gz -o out") == 0
    before = contents(".")
    for line in (
        "register t.nii.gz r.nii.gz -o out --alpha 9",
        "register out/warped.nii.gz r.nii.gz -o out --force",
        "apply out/transform.laglddmm t.nii.gz -o r.nii.gz",
        "apply out/transform.laglddmm t.nii.gz -o t.nii.gz --force",
        "export out/transform.laglddmm -o r.nii.gz",
    ):
        assert run(line) == 1
        assert ("--force" in capsys.readouterr().err) != ("--force" in line)
    assert contents(".") == before
    assert run("register t.nii.gz r.nii.gz -o out --alpha 9 --force") == 0
    assert load_transform("out/transform.laglddmm").settings.alpha == 9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("register none.nii r.nii.gz -o out", "none.nii does not exist"),
        ("register t.nii.gz r.nii.gz -o out --alpha soft", "alpha must be"),
        ("register t.nii.gz r.nii.gz -o out --template-frame 3", "no frame"),
        ("register t.nii.gz r.nii.gz -o t.nii.gz/out", "t.nii.gz"),
        ("apply t.nii.gz t.nii.gz -o x.nii", "not a transform file"),
        ("series t.nii.gz -o out", "at least two frames"),
        ("batch t.nii.gz -o out", "t.nii.gz"),
    ],
)
def test_an_error_is_one_line(line, message, capfd):
    assert run(line) == 1
    error = capfd.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def test_help_imports_nothing_heavy_and_register_no_qt():
    def imported(*arguments):
        code = (
            "import sys, atexit; atexit.register(lambda: print(*sys.modules)); "
            f"from napari_laglddmm.cli import main; main({arguments})"
        )
        return set(
            subprocess.run(
                [sys.executable, "-c", code], capture_output=True, text=True, check=True
            ).stdout.split()
        )

    words = imported("register", "--help")
    assert {"--jacobian-bound", "--template-mask"} <= words
    assert not {"numpy", "numba", "dask"} & words
    words = imported("register", "t.nii.gz", "r.nii.gz", "-o", "out")
    assert "numba" in words
    assert not {"napari", "qtpy", "PyQt6", "PySide6"} & words


@posix
@pytest.mark.parametrize("extension", ["nii", "mha", "tif", "nrrd"])
def test_a_full_disk_leaves_the_earlier_output_intact(extension, capfd):
    import resource

    line = f"register t.nii.gz r.nii.gz -o out --force --format {extension}"
    assert run(line) == 0
    before, limits = contents("out"), resource.getrlimit(resource.RLIMIT_FSIZE)
    with capfd.disabled():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
        try:
            with contextlib.redirect_stderr(io.StringIO()) as error:
                code = run(f"{line} --alpha 9")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (code, error.getvalue().count("\n")) == (1, 1)
    assert contents("out") == before
    assert len(list(Path("out").iterdir())) == len(OUTPUTS)


def test_ctrl_c_while_writing_leaves_nothing(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("napari_laglddmm.quality.page.write_page", interrupt)
    assert run("register t.nii.gz r.nii.gz -o out") == 130
    assert list(Path().glob("out/*")) == []
    assert capsys.readouterr().err == "laglddmm: interrupted\n"


def test_a_batch_goes_on_past_a_bad_pair_and_resumes(capsys):
    rows = (
        "Name;TEMPLATE;Reference\n=first;t.nii.gz;r.nii.gz\n\n"
        "broken;late.nii.gz;r.nii.gz\n../last;r.nii.gz;t.nii.gz\n"
    )
    Path("pairs.csv").write_text(rows, encoding="utf-8-sig")

    def summary():
        return [
            (row["name"], row["status"])
            for row in csv.DictReader(Path("out/summary.csv").read_text().splitlines())
        ]

    assert run("batch pairs.csv -o out") == 1
    assert "1 of 3 pairs failed" in capsys.readouterr().err
    assert summary() == [("'=first", "ok"), ("broken", "failed"), ("_._last", "ok")]
    stamp = Path("out/=first/report.json").stat().st_mtime_ns
    Path("late.nii.gz").write_bytes(Path("t.nii.gz").read_bytes())
    assert run("batch pairs.csv -o out") == 0
    assert [status for _, status in summary()] == ["ok"] * 3
    assert Path("out/=first/report.json").stat().st_mtime_ns == stamp
    assert run("batch pairs.csv -o out --alpha 3") == 1
    assert "--force" in capsys.readouterr().err


def test_a_killed_series_resumes_without_redoing_frames():
    frames = np.stack([np.roll(texture((96, 96)), shift, 0) for shift in range(12)])
    write_image(frames, "stack.tif")
    line = "series stack.tif -o out --mode chain --reference 2"
    with subprocess.Popen([*COMMAND, *line.split(), "--quiet"]) as process:
        while not list(Path("out").glob("steps/*.laglddmm")) and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in Path("out").glob("steps/*.laglddmm")}
    assert 0 < len(finished) < 11
    assert run(line) == 0
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert np.abs(read_image("out/warped.tif").data - frames[2])[:, 15:-15, 5:-5].max() < 0.05
    assert len(list(Path("out/transforms").iterdir())) == 12
    assert run(f"{line} --alpha 2") == 1


@pytest.fixture
def scenes():
    """Files of a scene, of the same scene shifted, and of another."""
    scene = tissue((64, 64), 1)
    images = {"a": scene, "b": np.roll(scene, 2, 0), "other": tissue((64, 64), 2)}
    for name, image in images.items():
        np.save(f"{name}.npy", image)
    return images


@pytest.mark.parametrize(("template", "grade", "code"), [("b", "good", 0), ("other", "failed", 3)])
def test_the_grade_comes_first_and_strict_makes_it_the_exit_code(
    scenes, template, grade, code, capsys
):
    assert run(f"register {template}.npy a.npy -o out --preset fast --strict") == code
    assert capsys.readouterr().out.lower().startswith(grade)
    report = json.loads(Path("out/report.json").read_text())
    assert (report["grade"], bool(report["reasons"])) == (grade, grade != "good")
    assert run(f"register {template}.npy a.npy -o out --preset fast --force") == 0


def test_a_batch_grades_each_pair_and_lists_the_doubtful(scenes, capsys):
    Path("p.csv").write_text("name,template,reference\nfine,b.npy,a.npy\nodd,other.npy,a.npy\n")
    for flag, code in (("", 0), ("--strict", 3)):
        assert run(f"batch p.csv -o out --preset fast {flag}") == code
        headline, doubtful = capsys.readouterr().out.splitlines()
        assert headline.startswith("1 good, 1 failed")
        assert doubtful.startswith("odd (failed): The images agree")
    rows = csv.DictReader(Path("out/summary.csv").read_text().splitlines())
    assert [(row["status"], row["grade"]) for row in rows] == [("ok", "good"), ("ok", "failed")]


def test_a_series_grades_each_frame_also_when_it_resumes(scenes, capsys):
    np.save("stack.npy", np.stack([scenes[name] for name in ("a", "other", "b")]))
    for flag, code in (("", 0), ("--strict", 3)):
        assert run(f"series stack.npy -o out --preset fast {flag}") == code
        headline, doubtful, _ = capsys.readouterr().out.splitlines()
        assert headline.startswith("2 good, 1 failed")
        assert doubtful.startswith("Frame 1 (failed)")
        rows = csv.DictReader(Path("out/verdicts.csv").read_text().splitlines())
        assert [row["grade"] for row in rows] == ["good", "failed", "good"]


def test_a_rigid_fit_prints_its_motion_and_exports_its_matrix(capsys):
    assert run("register t.nii.gz r.nii.gz -o out --motion rigid") == 0
    assert "centre moves by" in capsys.readouterr().out
    matrix = json.loads(Path("out/report.json").read_text())["matrix"]
    np.testing.assert_allclose(matrix, load_transform("out/transform.laglddmm").matrix)
    assert run("export out/transform.laglddmm -o m.tfm") == 0
    assert run("apply m.tfm t.nii.gz --like r.nii.gz -o again.nii.gz") == 0
    np.testing.assert_allclose(
        read_image("again.nii.gz"), read_image("out/warped.nii.gz"), atol=1e-4
    )


def test_the_limits_are_flags_and_batch_columns(pair):
    region = np.zeros(pair[0].data.shape, np.uint8)
    region[8:40, 8:48] = 1
    for name, mask in (
        ("region", region),
        ("piece", region * (np.indices(region.shape).sum(0) < 40)),
    ):
        write_image(Image(mask, affine=pair[0].affine, unit="mm"), f"{name}.nii.gz")
    flags = "--along 1 --within region.nii.gz --keep-rigid piece.nii.gz"
    assert run(f"register t.nii.gz r.nii.gz -o out {flags}") == 0
    moves = load_transform("out/transform.laglddmm").displacement().data
    assert np.abs(moves[0]).max() < 1e-4
    assert np.abs(moves[1][region == 0]).max() < 1e-4
    assert np.abs(moves[1][10:14, 10:14]).max() < 1e-4 < 0.5 < np.abs(moves[1]).max()
    Path("p.csv").write_text(
        "name,template,reference,motion,along,regularizer,within,keep_rigid\n"
        "same,t.nii.gz,r.nii.gz,,1,,region.nii.gz,piece.nii.gz\n"
        "rigid,t.nii.gz,r.nii.gz,rigid,,,,\n"
        "volume,t.nii.gz,r.nii.gz,,,incompressible,,\n"
        "typo,t.nii.gz,r.nii.gz,stiff,,,,\n"
    )
    assert run("batch p.csv -o all") == 1
    np.testing.assert_allclose(
        load_transform("all/same/transform.laglddmm").displacement().data, moves, atol=1e-3
    )
    assert load_transform("all/rigid/transform.laglddmm").matrix is not None
    assert np.abs(read_image("all/volume/jacobian.nii.gz").data - 1).max() <= 0.03
    assert (
        "motion"
        in list(csv.DictReader(Path("all/summary.csv").read_text().splitlines()))[3]["message"]
    )
