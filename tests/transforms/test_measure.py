"""The table of regions, on maps whose effect is known."""

import csv

import dask.array as da
import numpy as np
import pytest
from helpers import radius, warped_pair

from napari_laglddmm import Image, InputError, Settings, Transform, register, write_image
from napari_laglddmm.cli import main
from napari_laglddmm.images.space import Space
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import AffineMap
from napari_laglddmm.transforms.morphometry import regions


def linear(template, reference, scale=1.0, shift=0.0):
    matrix = affine_matrix(np.broadcast_to(scale, len(reference.spacing)), shift)
    maps = (AffineMap(np.linalg.inv(matrix)),)
    return Transform(
        Geometry(Space.of(template), Space.of(reference), maps, reference.unit), Settings()
    )


def boxes():
    labels = np.zeros((20, 30, 30), np.uint32)
    labels[2:6, 2:8, 2:12], labels[8:12, 20:28, 4:8] = 7, 2**31
    return Image(labels, (2, 0.5, 0.5), unit="mm")


def test_a_stretch_changes_volumes_by_its_factor_even_beyond_the_field():
    table = linear(boxes(), boxes(), (1, 2, 1)).measure(boxes())
    assert list(table) == ["label", "volume", "warped_volume", "mean_displacement"]
    assert table["label"].tolist() == [7, 2**31]
    np.testing.assert_allclose(table["volume"], [120, 64])
    np.testing.assert_allclose(table["warped_volume"], [240, 128], rtol=1e-5)
    np.testing.assert_allclose(table["mean_displacement"], [2.25, 11.75])


def test_dice_and_lengths_in_the_references_unit(monkeypatch):
    monkeypatch.setattr(regions, "CHUNK_SIDE", {3: 7})
    small = Image(da.from_array(boxes().data, 9), (2000, 500, 500), unit="um")
    table = linear(small, boxes(), shift=(0, 0, 1)).measure(small, boxes().data)
    np.testing.assert_allclose(table["volume"], [120, 64])
    np.testing.assert_allclose(table["mean_displacement"], 1)
    np.testing.assert_allclose(table["dice"], [0.8, 0.5])


def test_a_coarse_reference_loses_no_small_region():
    labels = np.zeros((40, 40), int)
    labels[5, 5] = 3
    coarse = Image(np.zeros((5, 5)), (8, 8), (3.5, 3.5))
    assert linear(Image(labels), coarse).measure(labels)["warped_volume"] == pytest.approx(1)


def test_a_flow_agrees_with_the_warped_labels_and_points():
    transform = register(*warped_pair()[:2]).transform
    ring = (radius((48, 56)) < 14) & (radius((48, 56)) > 9)
    table = regions.region_table(transform.geometry, ring, None)
    warped, cells = transform.apply_labels(ring), np.argwhere(ring)
    assert table.columns["warped_volume"] == warped.sum()
    lengths = np.linalg.norm(transform.apply_points(cells) - cells, axis=1)
    assert table.columns["mean_displacement"] == pytest.approx(lengths.mean())
    assert warped[tuple(table.positions[0].round().astype(int))]


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (np.zeros((20, 30, 30), int), "no region"),
        (np.full((20, 30, 30), 0.5), "whole numbers"),
        (np.ones((2, 20, 30, 30), int), "one frame"),
        (np.ones((7, 30, 9), int), "does not cover"),
    ],
)
def test_what_is_no_labels_is_refused(labels, cause):
    with pytest.raises(InputError, match=cause):
        linear(boxes(), boxes()).measure(labels)


def test_the_command_writes_the_same_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_image(boxes(), "labels.nrrd")
    linear(boxes(), boxes(), shift=(0, 0, 1)).save("t.laglddmm")
    words = ["measure", "t.laglddmm", "labels.nrrd", "--reference-labels", "labels.nrrd", "-o"]
    assert [main([*words, name]) for name in ("a.csv", "a.csv", "a.nii")] == [0, 1, 1]
    assert "2 regions, with a mean Dice of 0.650" in capsys.readouterr().out
    first, _ = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert (first["label"], float(first["volume"]), first["length_unit"]) == (
        "7",
        pytest.approx(120),
        "mm",
    )
