"""Points land where their makers put them."""

import json

import numpy as np
import pytest
from napari.layers import Points
from napari_builtins.io import napari_write_points

from napari_laglddmm import Image, InputError
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.annotations.points import read_points, write_points

VOLUME = Space.of(Image(np.zeros((4, 5, 6)), (3, 2, 0.5), (10, 20, 30), unit="mm"))
FCSV = (
    "# Markups fiducial file version = 5.2\n{}# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label\n"
)
ROW = '1,{},{},13,0,0,0,1,1,1,0,"apex, left",,,2,0\n'


def markups(system, position, **fields):
    points = [{"position": position, **fields.pop("point", {})}]
    return json.dumps(
        {"markups": [{"coordinateSystem": system, "controlPoints": points, **fields}]}
    )


@pytest.mark.parametrize(
    ("name", "text", "space", "said"),
    [
        ("a.csv", "x,y,z\n31.5,24,13\n", None, "world positions, since its columns are x, y, z"),
        ("a.tsv", "x\ty\tz\n3\t2\t1\n", "voxel", "voxel positions, as asked"),
        ("a.csv", "x,y,z\n-31.5,-24,13\n", "ras", "RAS"),
        ("a.csv", "label,r,a,s\nF,-31.5,-24,13\n", None, "RAS"),
        ("a.csv", "index,axis-0,axis-1,axis-2\n0,13,24,31.5\n", "world", "world"),
        ("a.fcsv", FCSV.format("# CoordinateSystem = LPS\n") + ROW.format(31.5, 24), None, "LPS"),
        ("a.fcsv", FCSV.format("# CoordinateSystem = 0\n") + ROW.format(-31.5, -24), None, "RAS"),
        ("a.fcsv", FCSV.format("") + ROW.format(-31.5, -24), None, "does not say"),
        ("a.mrk.json", markups("RAS", [-31.5, -24, 13]), None, "RAS"),
        ("a.mrk.json", markups("LPS", [31500, 24000, 13000], coordinateUnits="um"), None, "LPS"),
    ],
)
def test_every_space_gives_the_same_point_and_is_named(tmp_path, name, text, space, said):
    (tmp_path / name).write_text(text)
    points = read_points(tmp_path / name, space)
    np.testing.assert_allclose(points.on(VOLUME), [[13, 24, 31.5]])
    assert said in points.note


def test_napari_saves_voxels_with_space_in_the_last_axes(tmp_path):
    layer = Points([[7, 1, 2, 3], [8, 0, 0, 0]], scale=(1, 3, 2, 0.5))
    napari_write_points(str(tmp_path / "a.csv"), *layer.as_layer_data_tuple()[:2])
    np.testing.assert_allclose(
        read_points(tmp_path / "a.csv").on(VOLUME), [[13, 24, 31.5], [10, 20, 30]]
    )


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.fcsv", "a.mrk.json"])
def test_points_round_trip(tmp_path, name, ndim):
    points, space = (
        np.random.default_rng(0).normal(size=(5, ndim)),
        Space.of(Image(np.ones([5] * ndim))),
    )
    write_points(points, space, tmp_path / name)
    np.testing.assert_array_equal(read_points(tmp_path / name).on(space), points)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "x,y\n1,2\n", "2D points, but the image is 3D"),
        (
            "a.json",
            markups("LPS", [0, 0, 0], point={"positionStatus": "undefined"}),
            "not been placed",
        ),
        ("a.json", markups("ABC", [0, 0, 0]), "neither RAS nor LPS"),
        ("a.json", "{}", 'no "markups"'),
    ],
)
def test_points_that_cannot_be_placed_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / name).on(VOLUME)


def test_a_row_that_slicer_has_not_placed_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("label,r,a,s,defined\nF,1,2,3,1\nG,0,0,0,0\n")
    with pytest.raises(InputError, match="line 3: it has not been placed"):
        read_points(tmp_path / "a.csv")
