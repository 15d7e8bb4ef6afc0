"""A program written against release 0.2.0, with the names, arguments and flags that it added.

It must keep passing unchanged. A later release adds a file of its own.
"""

import csv
import json
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from helpers import texture, warped_pair

from napari_laglddmm import (
    Image,
    Settings,
    iterate,
    load_transform,
    read_image,
    register,
    register_series,
    write_image,
)
from napari_laglddmm.cli import main

SHAPE = (32, 36)
POINTS = np.array([[8.0, 9], [22, 12], [15, 27]])
GRADES = ("good", "check", "failed")
QUICK = {"max_iterations": 3}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, values in zip("tr", warped_pair(SHAPE, 1.5), strict=False):
        write_image(values, f"{name}.nrrd")
        write_image((values > np.median(values)).astype(np.uint8), f"{name}_labels.nrrd")
    write_image(Image(np.zeros((16, 18)), (2, 2), (0.5, 0.5)), "coarse.nrrd")
    frames = np.stack([np.roll(texture(SHAPE), t, 0) for t in range(3)])
    write_image(Image(frames, spacing=(1, 1), stack_axes="t"), "stack.tif")
    for suffix in ("mat", "tfm", "txt", "h5"):
        SimpleITK.WriteTransform(SimpleITK.TranslationTransform(2, (1, 0)), f"shift.{suffix}")
    Path("points.csv").write_text("x,y\n9,8\n12,22\n27,15\n")


def test_the_verdict():
    assert Settings(mirror=True).mirror
    verdict = register("t.nrrd", Path("r.nrrd"), mirror=False, **QUICK).verdict
    assert verdict.grade in GRADES
    assert all(isinstance(reason, str) for reason in verdict.reasons)
    assert verdict.doubt.data.shape == SHAPE
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        grade = register(texture((160, 160), 5), texture((160, 160), 6)).verdict.grade
    assert (grade, len(caught)) in (("check", 0), ("failed", 1))


def test_images_of_other_libraries():
    shift = load_transform("shift.tfm")
    theirs = SimpleITK.ReadImage("t.nrrd")
    assert register(theirs, SimpleITK.ReadImage("r.nrrd"), **QUICK).warped.data.shape == SHAPE
    np.testing.assert_array_equal(shift.apply(theirs).data, shift.apply("t.nrrd").data)
    write_image(nibabel.Nifti1Image(np.ones((4, 5, 6), np.float32), np.eye(4)), "volume.nrrd")
    assert read_image("volume.nrrd").data.shape == (6, 5, 4)


def test_chains_and_other_transforms():
    for suffix in ("mat", "tfm", "txt", "h5"):
        shift = load_transform(f"shift.{suffix}")
        np.testing.assert_allclose(shift.apply_points(POINTS), POINTS - (0, 1), atol=1e-6)
    ours, coarse = register("t.nrrd", "r.nrrd", **QUICK).transform, read_image("coarse.nrrd")
    chain = ours.then(other=shift)
    there = ours.apply_points(POINTS)
    np.testing.assert_allclose(chain.apply_points(POINTS), there - (0, 1), atol=1e-4)
    assert chain.apply("t.nrrd", like=coarse).data.shape == (16, 18)
    assert chain.apply_labels("t_labels.nrrd", like="coarse.nrrd").data.shape == (16, 18)
    assert ours.displacement().data.shape == (2, *SHAPE)
    assert chain.displacement(like=coarse).data.shape == (2, 16, 18)
    for suffix in ("nii.gz", "nii", "mha", "nrrd"):
        ours.export_itk(f"field.{suffix}", like="r.nrrd")
        field = load_transform(f"field.{suffix}")
        np.testing.assert_allclose(field.apply_points(POINTS), there, atol=0.05)


def test_a_start_and_extra_pairs():
    extras = [("t_labels.nrrd", "r_labels.nrrd", 0.5), (read_image("t.nrrd"), "r.nrrd")]
    result = register("t.nrrd", "r.nrrd", initial="shift.tfm", extra_pairs=extras, **QUICK)
    start = load_transform("shift.tfm")
    *_, last = iterate("t.nrrd", "r.nrrd", initial=start, extra_pairs=extras, **QUICK)
    assert result.objective == last.objective


def test_the_mean_of_a_series():
    series = register_series("stack.tif", reference="mean", **QUICK)
    assert series.mean.data.shape == SHAPE
    assert [verdict.grade in GRADES for verdict in series.verdicts] == [True] * 3
    assert all(isinstance(note, str) for note in series.notes)
    assert len(register_series(["t.nrrd", read_image("r.nrrd")], **QUICK).transforms) == 2


def laglddmm(line):
    assert main(line.split()) in ((0, 3) if "--strict" in line else (0,))


def columns(path):
    with Path(path).open(newline="", encoding="utf-8-sig") as file:
        return set(next(csv.reader(file)))


def test_the_commands():
    Path("pairs.csv").write_text(
        "name,template,reference,initial,extra_template,extra_reference,extra_weight\n"
        "one,t.nrrd,r.nrrd,shift.tfm,t_labels.nrrd,r_labels.nrrd,2\n"
    )
    quick, saved = "--max-iterations 3 --strict --quiet", "one/transform.laglddmm"
    more = "--initial shift.tfm --extra-pair t_labels.nrrd r_labels.nrrd --extra-weight 2"
    marks = "--template-landmarks points.csv --reference-landmarks points.csv --point-space world"
    laglddmm(f"register t.nrrd r.nrrd -o one {more} {marks} {quick}")
    laglddmm(f"register t.nrrd r.nrrd -o two --mirror {quick}")
    chain = "--then shift.mat --then-inverse shift.h5 --like coarse.nrrd"
    laglddmm(f"apply {saved} t.nrrd -o moved.nrrd {chain}")
    laglddmm(f"export {saved} -o field.nii.gz {chain}")
    laglddmm(f"export field.nii.gz --then-inverse {saved} -o chain.laglddmm")
    for space in ("world", "voxel", "lps", "ras"):
        laglddmm(f"apply {saved} points.csv -o {space}.csv --point-space {space}")
    laglddmm(f"series stack.tif -o frames --reference mean --format nrrd {quick}")
    laglddmm(f"batch pairs.csv -o cohort --point-space voxel {quick}")

    assert read_image("moved.nrrd").data.shape == (16, 18)
    assert read_image("frames/mean.nrrd").data.shape == SHAPE
    assert {"grade", "reasons", "outputs"} <= json.loads(Path("one/report.json").read_text()).keys()
    assert "grade" in columns("frames/verdicts.csv")
    assert {"status", "grade"} <= columns("cohort/summary.csv")
