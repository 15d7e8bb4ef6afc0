"""Sections in the widget, and GeoJSON in napari."""

import json

import numpy as np
import pytest
from cut_stacks import cut
from napari.utils.triangulation_backend import TriangulationBackend, set_backend
from shapes import collection

from napari_laglddmm import read_image
from napari_laglddmm.gui.layers.shapes import moved_shapes, paths_in


@pytest.fixture(autouse=True)
def plain_triangles():
    usual = set_backend(TriangulationBackend.pure_python)  # The other compiles for half a minute.
    yield
    set_backend(usual)


@pytest.mark.windowless
def test_geojson_opens_with_classes_and_holes_and_is_saved_as_it_was(app, tmp_path, npe2pm):
    npe2pm.register("napari-laglddmm")
    (tmp_path / "a.geojson").write_text(json.dumps(collection()))
    shapes, points = app.viewer.open(tmp_path / "a.geojson", plugin="napari-laglddmm")
    assert list(shapes.features["class"][:3]) == ["Tumor", "CD3: CD8", "CD3: CD8"]
    assert (shapes.features["name"][0], points.data[0].tolist()) == ("=1+1 β", [30, 20])
    mask = shapes.to_masks((64, 64))[0]
    assert [mask[16, 30], mask[24, 24], mask[40, 40]] == [True, False, False]
    app.viewer.layers.save(str(tmp_path / "b.geojson"), plugin="napari-laglddmm")
    assert json.loads((tmp_path / "b.geojson").read_text()) == collection()


def test_a_square_bends_alike_as_a_rectangle_and_as_a_polygon():
    square = np.array([[0.0, 0], [0, 40], [40, 40], [40, 0]])
    moved, kinds = moved_shapes(
        [square] * 2, ["rectangle", "polygon"], lambda p: p + np.sin(p[:, ::-1] / 6), 4
    )
    np.testing.assert_array_equal(*moved)
    assert (kinds, len(paths_in(moved[0], "polygon"))) == (["polygon"] * 2, 1)
    assert len(moved[0]) > 20


def test_selected_layers_become_a_volume_and_a_shape_goes_to_all(app, tmp_path):
    planes, truth = cut(3, sizes=[(88, 88), (91, 80), (84, 95)])
    panel, viewer = app.widget.series, app.viewer
    app.choose_job("sections")
    app.click("Stack the selected layers")
    assert "Select two or more" in app.message
    for name, plane in zip("abc", planes, strict=True):
        viewer.add_image(plane, name=name, scale=(2, 2))
    viewer.layers.select_all()
    app.click("Stack the selected layers")
    panel.thickness.setValue(5)
    assert app.layer("stack of 3").data.shape == (3, 91, 95)
    app.register_series()
    assert "3 sections" in app.verdict
    app.will_answer(tmp_path / "volume.nrrd")
    app.click("Save warped image…")
    assert (
        read_image(tmp_path / "volume.nrrd").spacing
        == tuple(app.layer("registered").scale)
        == (5, 2, 2)
    )

    corners = np.array([[1, 30, 35], [1, 30, 55], [1, 50, 55], [1, 50, 35]])
    viewer.add_shapes([corners], name="roi", scale=(5, 2, 2))
    app.click("Carry shapes to")
    copies = app.layer("roi on all")
    assert list(copies.features["section"]) == ["a", "b", "c"]
    places = [truth(int(each[0, 0]), each[:1, 1:]) for each in copies.data]
    assert np.ptp(places, axis=0).max() < 1
    app.click("Difference")
    assert app.state.scene.frame is not None


@pytest.mark.long
def test_the_lesson_shows_a_tube_beside_a_bulb(app):
    app.load("sections")
    app.register_series()
    chain, sections = (
        (app.layer(f"side, {name}").data > 0.15).sum(1) for name in ("chain", "sections")
    )
    assert np.ptp(chain) < 5
    assert np.ptp(sections) > 20
