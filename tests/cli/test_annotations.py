"""`apply` on GeoJSON and on tables of cells, also from one section to others."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from cut_stacks import cut
from helpers import warped_pair
from scipy.spatial import KDTree
from shapes import collection, square

from napari_laglddmm import Image, read_image, register, write_image
from napari_laglddmm.cli import main
from napari_laglddmm.io.annotations.outlines import moved_paths


def run(line):
    return main([*line.split(), "--quiet"])


def rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def document(path):
    return json.loads(Path(path).read_text())


@pytest.fixture(scope="module")
def found():
    template, reference, _ = warped_pair((72, 72), 4)
    return register(
        *(Image(each, (0.5, 0.5), unit="um") for each in (template, reference))
    ).transform


@pytest.fixture
def transform(found, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found.save("t.laglddmm")
    Path("shapes.geojson").write_text(json.dumps(collection()))
    return found


def moved(transform, xy):
    """Move QuPath's pixels."""
    return 2 * transform.apply_points((np.array(xy, float)[:, ::-1] - 0.5) / 2)[:, ::-1] + 0.5


def dense(path):
    return np.concatenate(np.linspace(path[:-1], path[1:], 800, axis=1))


def test_shapes_follow_the_map_and_keep_all_else(transform):
    assert run("apply t.laglddmm shapes.geojson -o out.geojson") == 0
    before, after = collection()["features"], document("out.geojson")["features"]
    for old, new in zip(before, after, strict=True):
        assert (new["id"], new["properties"]) == (old["id"], old["properties"])
    rings = zip(*(each[0]["geometry"]["coordinates"] for each in (before, after)), strict=True)
    for old, new in rings:
        assert new[0] == new[-1]
        assert KDTree(dense(new)).query(moved(transform, dense(old)))[0].max() < 0.15
    assert len(after[0]["geometry"]["coordinates"][0]) > 10
    points = moved(transform, before[4]["geometry"]["coordinates"])
    np.testing.assert_allclose(after[4]["geometry"]["coordinates"], points, atol=1e-3)
    nucleus = after[3]["nucleusGeometry"]["coordinates"][0][:1]
    np.testing.assert_allclose(nucleus, moved(transform, [[32, 32]]), atol=1e-3)


def test_a_mask_without_a_spacing_lies_on_the_template(transform):
    mask = (np.indices((72, 72)).sum(0) // 20).astype(np.uint8)
    np.save("mask.npy", mask)
    assert run("apply t.laglddmm mask.npy --labels -o out.npy") == 0
    np.testing.assert_array_equal(np.load("out.npy"), transform.apply_labels(mask))


def test_plain_points_of_napari_come_back_as_x_and_y_alone(transform):
    Path("points.csv").write_text("index,axis-0,axis-1\n0,20,30\n")
    assert run("apply t.laglddmm points.csv -o out.csv") == 0
    assert rows("out.csv")[0] == ["x", "y"]


def test_a_bend_between_two_samples_is_found_and_a_straight_edge_gets_no_vertices():
    def wave(points):
        return points + np.outer(np.sin(points[:, 1] * np.pi / 16), [1, 0])

    lines = [np.array([[0.0, 0], [0, 64]]), np.array([[3.0, 4]]), np.array([[0.0, 0], [64, 0]])]
    bent, point, straight = moved_paths(lines, wave, 4)
    assert np.ptp(bent[:, 0]) == pytest.approx(2, abs=0.05)
    assert (np.diff(bent[:, 1]) > 0).all()
    assert (len(point), len(straight)) == (1, 2)


@pytest.mark.parametrize(
    "text", ["{", '{"type": "Polygon", "coordinates": [[[1], [2]]]}', "[3]", '{"type": "Point"}']
)
def test_broken_geojson_is_refused_by_name(transform, text, capsys):
    Path("bad.geojson").write_text(text)
    assert run("apply t.laglddmm bad.geojson -o out.geojson") != 0
    assert "bad.geojson is not a GeoJSON file" in capsys.readouterr().err
    assert not Path("out.geojson").exists()


@pytest.mark.parametrize(
    ("header", "to_pixels"),
    [
        ("X,Y", lambda xy: 2 * xy + 0.5),
        ("Centroid X µm,Centroid Y µm", lambda xy: 2 * xy),
        ("Centroid X px,Centroid Y px", lambda xy: xy),
        ("X_centroid,Y_centroid", lambda xy: xy + 0.5),
    ],
)
def test_a_table_keeps_its_other_columns_and_its_order(transform, header, to_pixels):
    lines = [f"ID,{header},Class,", '007,20,12,"a, b",mean', "1e3,9,25,=A1,mean", "2,15,15,,é"]
    Path("cells.csv").write_text("\n".join(lines), encoding="utf-8")
    assert run("apply t.laglddmm cells.csv -o out.csv") == 0
    before, after = np.array(rows("cells.csv"), object), np.array(rows("out.csv"), object)
    expected = moved(transform, to_pixels(before[1:, 1:3].astype(float)))
    np.testing.assert_allclose(to_pixels(after[1:, 1:3].astype(float)), expected, atol=1e-6)
    before[1:, 1:3], before[2, 3] = after[1:, 1:3], "'=A1"
    assert after.tolist() == before.tolist()


@pytest.mark.slow
def test_a_shape_goes_from_one_section_to_all(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    planes, truth = cut(3, sizes=[(88, 88), (91, 80), (84, 95)])
    for name, plane in zip(("he", "cd3", "ki67"), planes, strict=True):
        write_image((255 * plane.clip(0, 1)).astype(np.uint8), f"{name}.png")
    assert run("series he.png cd3.png ki67.png -o out --mode sections --thickness 4") == 0
    assert read_image("out/warped.ome.tif").spacing == (4, 1, 1)
    assert [row[-1] for row in rows("out/verdicts.csv")] == ["name", "he", "cd3", "ki67"]
    Path("roi.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [square(30, 35, 20)]})
    )

    assert run("apply out/series.laglddmm roi.geojson --from cd3 --to all -o rois") == 0
    corner = truth(1, np.array([[34.5, 29.5]]))
    for section, name in enumerate(("he", "cd3", "ki67")):
        x, y = document(f"rois/{name}.geojson")["coordinates"][0][0]
        assert np.abs(truth(section, np.array([[y, x]]) - 0.5) - corner).max() < 1
    assert run("apply out/series.laglddmm roi.geojson --from 2 -o volume.geojson") == 0
    assert document("volume.geojson")["plane"] == {"c": -1, "z": 2, "t": 0}
    assert run("apply out/series.laglddmm he.png --from he.png --to 2 -o he_on_ki67.png") == 0
    assert read_image("he_on_ki67.png").data.shape == (84, 95)
    for flags, cause in [
        ("-o a.geojson", "Give --from"),
        ("--from cd4 -o a.geojson", "no frame 'cd4'"),
        ("--from 0 --to all -o a.geojson", "must be a folder"),
        ("--from 0 --to all -o rois", "--force"),
    ]:
        assert run(f"apply out/series.laglddmm roi.geojson {flags}") != 0
        assert cause in capsys.readouterr().err
