"""Corrections by brush, what follows a result, and the table of regions."""

import csv

import numpy as np
import pytest
from helpers import radius
from qtpy.QtCore import Qt

pytestmark = pytest.mark.windowless


def regions(image):
    return np.digitize(image, [0.4, 0.5, 0.65]) * (radius(image.shape) < 20)


def test_corrections_change_only_what_was_painted_and_are_undone_one_by_one(app):
    app.add_pair()
    app.set(motion="rigid")
    runs = [app.register()]
    app.region("correct on its own")
    for centre in ((14, 16), (32, 40)):
        app.click("Paint the region")
        brush = app.viewer.layers.selection.active
        brush.brush_size = 22
        brush.paint(centre, 1)
        runs.append(app.register())
        before, after = (run.result.transform.displacement().data for run in runs[-2:])
        change = np.abs(after - before).max(0)
        assert change[brush.data == 0].max() < 1e-3 < 0.2 < change.max()
    assert "a start from run 2" in app.widget.inputs.guides.text()
    for run in runs[1::-1]:
        app.click(f"Undo: back to run {run.number}")
        np.testing.assert_array_equal(app.layer("warped").data, run.result.warped.data)
        assert (app.state.run, app.state.is_outdated) == (run, False)
    assert (app.state.settings.values["motion"], app.state.pair.guides()) == ("rigid", [])
    assert app.widget.verdict.undo_button.isHidden()


def test_the_brush_keeps_a_piece_rigid(app):
    app.add_pair()
    app.region("keep rigid")
    app.click("Paint the region")
    brush = app.viewer.layers.selection.active
    brush.brush_size = 16
    brush.paint((24, 28), 1)
    piece = np.argwhere(brush.data)
    moved = app.register().result.transform.apply_points(piece)
    lengths = [np.linalg.norm(each - each[0], axis=1) for each in (piece, moved)]
    np.testing.assert_allclose(*lengths, atol=0.15)


def test_carried_layers_follow_the_result_on_top_or_are_marked_as_old(app):
    template, _ = app.add_pair()
    app.set(motion="translation")
    app.register()
    given = [
        app.viewer.add_labels(regions(template.data), name="kept"),
        app.viewer.add_labels(regions(template.data), name="painted"),
        app.viewer.add_points([[20.0, 30]], name="dot", features={"kind": ["x"]}),
        app.viewer.add_vectors([[[20.0, 30], [1, 2]]], name="orphan"),
    ]
    for layer in given:
        app.widget.apply.layer.layer = layer
        app.click("Apply")
    app.click("Show the displacement's size")
    app.layer("painted warped").paint((9, 9), 7)
    painted = app.layer("painted warped").data.copy()
    app.viewer.layers.remove(given[3])
    app.set(motion="deformable")
    transform, layers = app.register().result.transform, app.viewer.layers
    np.testing.assert_array_equal(layers["kept warped"].data, transform.apply_labels(given[0].data))
    np.testing.assert_allclose(layers["dot warped"].data, transform.apply_points([[20, 30]]))
    assert list(layers["dot warped"].features["kind"]) == ["x"]
    sizes = np.linalg.norm(transform.displacement().data, axis=0)
    np.testing.assert_allclose(layers["displacement (px)"].data, sizes, atol=1e-5)
    np.testing.assert_array_equal(layers["painted warped (old)"].data, painted)
    assert "orphan warped (old)" in layers
    assert layers.index("kept") < layers.index("overlay") < layers.index("kept warped")


def test_the_table_sorts_leads_to_a_region_is_saved_and_follows_the_result(app, tmp_path):
    place, panel = {"scale": (2, 3), "units": "um"}, app.widget.measure
    pair = app.add_pair(**place)
    transform = app.register().result.transform
    for box, image in zip(panel.labels.values(), pair, strict=True):
        box.layer = app.viewer.add_labels(regions(image.data), name="cells", **place)
    app.click("Measure regions")
    expected, rows = transform.measure(*(regions(each.data) for each in pair)), panel.view.rows
    assert rows.headerData(1, Qt.Orientation.Horizontal) == "Before\nµm²"
    panel.view.sortByColumn(2, Qt.SortOrder.DescendingOrder)
    largest = expected["label"][expected["warped_volume"].argmax()]
    assert rows.index(0, 0).data() == str(largest)
    panel.view.selectRow(0)
    assert app.layer("cells warped").get_value(app.viewer.dims.point, world=True) == largest
    saved = list(csv.DictReader(app.save("Save table…", tmp_path / "a.csv").read_text().split()))
    for name, values in expected.items():
        np.testing.assert_allclose([float(row[name]) for row in saved], values)
    app.set(motion="translation")
    app.register()
    assert rows.table.columns["dice"].mean() < expected["dice"].mean()


def test_labels_go_with_their_image_and_nothing_stale_is_measured_or_left_on_top(app):
    pair, boxes, layers = app.add_pair(), app.widget.measure.labels, app.viewer.layers
    app.register()
    for box, image in zip(boxes.values(), pair, strict=True):
        box.layer = app.viewer.add_labels(regions(image.data), name=f"on {image.name}")
    app.click("Measure regions")
    layers["on a"].fill(np.argwhere(layers["on a"].data == 3)[0], 9)
    assert app.state.table is None
    app.click("Measure regions")
    assert (app.state.table.columns["label"][-1], layers["on a warped"].data.max()) == (9, 9)
    app.click("Swap")
    app.register()
    assert [box.layer.name for box in boxes.values()] == ["on b", "on a"]
    assert layers.index("on a warped") < layers.index("overlay")
    for layer in (*pair, layers["on b"]):
        layer.scale = (2, 2)
    app.click("Measure regions")
    assert (app.state.table, "another spacing" in app.message) == (None, True)
