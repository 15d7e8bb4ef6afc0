"""A program written against release 5fbd32d, with every public name, argument and flag.

It must keep passing unchanged. A later release adds a file of its own.
"""

import csv
import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from distributed import LocalCluster
from helpers import texture, warped_pair

import napari_laglddmm
from napari_laglddmm import (
    Image,
    InputError,
    Result,
    Settings,
    Transform,
    iterate,
    load_settings,
    load_transform,
    read_image,
    register,
    register_series,
    save_settings,
    write_image,
)
from napari_laglddmm.cli import main

SETTINGS = {
    "model": ["intensity", "mass"],
    "regularizer": ["diffusion", "curvature"],
    "alpha": [0.5, "auto", 1e-9, 1e12],
    "time_intervals": [1, 0, 16],
    "time_steps": [2, "auto", 1, 256],
    "distance": ["ssd", "auto", "ncc", "lncc", "ngf", "mi"],
    "prealign": ["translation", "auto", "none", "rigid", "affine"],
    "jacobian_bound": [5.0, 1.01, 1e4],
    "landmark_weight": [0.5, 0, 1e4],
    "levels": [1, "auto", 16],
    "max_iterations": [3, 1, 10_000],
    "tolerance": [0.01, 0, 1],
    "velocity_shrink": [3, 1, 16],
    "time_smoothness": [0.1, 0, 1e6],
    "padding": [0.1, 0, 2],
    "optimizer": ["gauss-newton", "auto", "lbfgs"],
    "preconditioner": ["none", "spectral", "jacobi", "gauss-seidel", "direct"],
    "image_model": ["spline", "quadratic", "linear"],
    "spline_smoothing": [0.2, 0, 1e4],
    "normalize": [True, False],
    "scheme": ["robust", "paper"],
    "precision": ["float64", "float32"],
    "memory_gb": [1.0, 1e-3, 1e4],
    "blockwise": [True, False],
}
EVERY_SETTING = {name: values[0] for name, values in SETTINGS.items()}
PRESETS = "fast default accurate paper-c-shape paper-gaussian paper-pet paper-brain"
RECORD = (
    "level iteration shape objective distance regularization alpha time_steps "
    "jacobian_min jacobian_max folds seconds stop_reason"
)
FIGURES = "mismatch_removed jacobian_min jacobian_max folds mass_change alpha seconds"
FORMATS = "nii nii.gz nrrd mha tif tiff ome.tif png jpg jpeg npy zarr ome.zarr"
SHAPE = (32, 36)
POINTS = np.array([[8.0, 9], [22, 12], [15, 27]])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    template, reference, _ = warped_pair(SHAPE, 1.5)
    write_image(template, "t.nrrd")
    write_image(image=Image(reference), path=Path("r.nrrd"))
    write_image(np.ones(SHAPE, np.uint8), "mask.nrrd")
    frames = np.stack([[np.roll(texture(SHAPE, c), t, 0) for c in (0, 1)] for t in range(3)])
    write_image(Image(frames, spacing=(1, 1), stack_axes="tc"), "stack.tif")
    Path("points.csv").write_text("x,y\n9,8\n12,22\n27,15\n")


def test_settings():
    for name, values in SETTINGS.items():
        assert [getattr(Settings(**{name: value}), name) for value in values] == values
    for preset in PRESETS.split():
        assert Settings.from_preset(preset, alpha=2).replace(levels=2).alpha == 2
    assert Settings.from_preset() == Settings()
    save_settings(settings=Settings(**EVERY_SETTING), path="settings.json")
    assert load_settings(path="settings.json") == Settings(**EVERY_SETTING)
    with pytest.raises(InputError) as raised:
        Settings(alpha=-1)
    assert isinstance(raised.value, ValueError)


def test_images():
    data = np.zeros((2, 8, 10, 3))
    image = Image(
        data=[data, data[:, ::2, ::2]],
        spacing=(2, 1),
        origin=(5, 6),
        unit="mm",
        rgb=True,
        stack_axes="c",
    )
    assert (image.spacing, image.origin, image.unit, image.rgb) == ((2, 1), (5, 6), "mm", True)
    assert (image.stack_axes, len(image.pyramid), image.data.shape) == ("c", 2, data.shape)
    assert np.asarray(image.frame(1)).shape == (8, 10, 3)
    assert Image(data[0], affine=image.affine).origin == Image(data[0], (2, 1), (5, 6)).origin
    for extension in FORMATS.split():
        write_image(np.full(SHAPE, 7, np.uint8), f"image.{extension}")
        assert np.asarray(read_image(path=f"image.{extension}")).mean() == 7


def test_registering_and_applying():
    template, reference = read_image("t.nrrd"), read_image("r.nrrd")
    options = {
        "template_mask": np.ones(SHAPE),
        "reference_mask": read_image("mask.nrrd"),
        "template_landmarks": POINTS,
        "reference_landmarks": POINTS,
        "work_dir": "work",
        **EVERY_SETTING,
    }
    result: Result[Transform] = register(
        template=template, reference=reference, settings=Settings(), **options
    )
    *_, last = iterate(
        template=template, reference=reference, settings=None, preset="fast", **options
    )
    assert isinstance(last, Result[Transform].__origin__)
    assert result.objective == last.objective == result.history[-1].objective
    assert register(template.data, da.from_array(reference.data), Settings(levels=1)).level == 1
    assert (result.level, result.progress, result.folds) == (1, 1, 0)
    assert all([result.iteration, result.stop_reason, isinstance(result.notes, tuple)])
    assert result.template.data.shape == result.reference.data.shape == SHAPE
    assert result.warped.data.shape == result.jacobian.data.shape == SHAPE
    assert (result.velocity.shape[:2], result.velocity_affine.shape) == ((2, 2), (3, 3))
    assert all(hasattr(result.history[0], name) for name in RECORD.split())

    result.transform.save(path="map.laglddmm")
    transform = load_transform(path="map.laglddmm")
    assert isinstance(transform, Transform)
    assert (transform.settings, transform.history) == (result.settings, result.history)
    np.testing.assert_allclose(transform.apply(template).data, result.warped.data, atol=1e-5)
    moved = transform.apply(
        image=template.data, interpolation="cubic", model="intensity", fill=0, dtype=np.float64
    )
    assert moved.dtype == np.float64
    assert isinstance(transform.apply(da.from_array(template.data), model="mass"), da.Array)
    assert set(transform.apply_labels(labels=np.full(SHAPE, 9)).flat) <= {0, 9}
    there = transform.apply_points(points=POINTS)
    np.testing.assert_allclose(transform.inverse.apply_points(there), POINTS, atol=1e-4)
    np.testing.assert_allclose(transform.at(time=0).apply_points(POINTS), POINTS, atol=1e-6)
    transform.export_itk(path="field.nii.gz")
    assert Path("field.nii.gz").stat().st_size


@pytest.mark.parametrize("mode", ["fixed", "chain"])
def test_a_series(mode):
    stack, options = read_image("stack.tif"), {"mode": mode, "channel": 1, "max_iterations": 3}
    series = register_series(stack=stack, reference=1, preset="fast", work_dir="work", **options)
    assert [type(transform) for transform in series.transforms] == [Transform] * 3
    assert series.warped.data.shape == series.stack.data.shape == stack.data.shape
    assert series.sum.data.shape == (2, *SHAPE)
    assert len(register_series(stack, settings=Settings(), **options).transforms) == 3


def laglddmm(line):
    assert main(line.split()) == 0


def test_the_commands():
    flags = " ".join(f"--{name.replace('_', '-')} {v}" for name, v in EVERY_SETTING.items())
    save_settings(Settings(max_iterations=2), "settings.json")
    sides = " ".join(
        f"--{role}-mask mask.nrrd --{role}-landmarks points.csv --{role}-frame {frame}"
        for role, frame in (("template", "1,0"), ("reference", "0,0"))
    )
    Path("pairs.csv").write_text(
        "name,template,reference,template_mask,reference_mask,template_landmarks,"
        "reference_landmarks\none,t.nrrd,r.nrrd,mask.nrrd,mask.nrrd,points.csv,points.csv\n"
    )
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        common = f"--force --quiet --scheduler {cluster.scheduler_address}"
        laglddmm(f"register stack.tif stack.tif --output one {sides} {flags} {common}")
        laglddmm(f"register t.nrrd r.nrrd -o one --settings settings.json --format mha {common}")
        saved = "one/transform.laglddmm"
        how = "--inverse --interpolation cubic --model intensity --time 0.5 --keep-dtype"
        laglddmm(f"apply {saved} r.nrrd --output back.nrrd {how} {common}")
        laglddmm(f"export {saved} --output field.mha --inverse {common}")
        how = f"--reference 1 --mode chain --channel 0 --format nrrd --preset fast {flags}"
        laglddmm(f"series stack.tif --output frames {how} {common}")
        laglddmm(f"batch pairs.csv --output cohort --preset fast {flags} {common}")
    laglddmm(f"apply {saved} mask.nrrd -o labels.nrrd --labels")
    laglddmm(f"apply {saved} points.csv -o moved.csv")
    laglddmm(f"export {saved} -o field.nrrd")
    laglddmm("series stack.tif -o more --channel 0 --settings settings.json --normalize")
    laglddmm("batch pairs.csv -o again --settings settings.json --blockwise")

    written = (
        "one/warped.mha one/jacobian.mha one/report.png back.nrrd field.mha labels.nrrd moved.csv "
        "frames/warped.nrrd frames/sum.nrrd frames/transforms/frame_0002.laglddmm "
        "cohort/one/warped.nrrd"
    )
    assert [name for name in written.split() if not Path(name).exists()] == []
    keys = f"{FIGURES} format version distance time_steps stop_reason notes inputs settings history"
    assert set(keys.split()) <= json.loads(Path("one/report.json").read_text()).keys()
    (row,) = csv.DictReader(Path("cohort/summary.csv").read_text().splitlines())
    assert set(f"name template reference status message {FIGURES}".split()) <= row.keys()
    assert (row["name"], row["status"]) == ("one", "ok")


@pytest.mark.parametrize("line", ["--version", "--help", "demo --help"])
def test_the_commands_that_only_print(line, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "sample", ["", "c_shape", "gaussian", "cardiac_pet", "gated_pet", "mouse_pet"]
)
def test_the_demo_takes_its_samples(sample, monkeypatch, capsys):
    manifest = (Path(napari_laglddmm.__file__).parent / "napari.yaml").read_text(encoding="utf-8")
    assert f"key: {sample}" in manifest
    monkeypatch.setattr("sys.platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert main(["demo", *sample.split()]) == 1
    assert "needs a display" in capsys.readouterr().err
