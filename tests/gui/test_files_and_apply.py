"""The reader, the writers, and the Apply transform widget."""

import numpy as np
import pytest
from helpers import rotation, texture, warped_pair

from napari_laglddmm import Image, read_image, register, write_image
from napari_laglddmm.gui import registration_widget
from napari_laglddmm.gui.apply_widget import ApplyWidget
from napari_laglddmm.gui.contributions import get_reader, write_image_layer, write_labels_layer
from napari_laglddmm.numerics.grids import affine_matrix

OBLIQUE = rotation(20, 3)[np.ix_([2, 0, 1, 3], [2, 0, 1, 3])] @ affine_matrix([2, -1, 1], [5, 6, 7])


def open_file(app, monkeypatch, path):
    monkeypatch.setattr(registration_widget, "ask_to_open", lambda *_: path)
    app.widget.open_button.click()
    app.wait()
    return app.viewer.layers[-1]


def test_oblique_files_show_in_slices_and_keep_their_true_geometry(app, monkeypatch, tmp_path):
    images = [Image(image, affine=OBLIQUE, unit="mm") for image in warped_pair((16, 20, 24))[:2]]
    for name, image in zip("ab", images, strict=True):
        write_image(image, tmp_path / f"{name}.nrrd")
        layer = open_file(app, monkeypatch, tmp_path / f"{name}.nrrd")
        np.testing.assert_allclose(np.abs(layer.scale), [2, 1, 1])
        assert (layer.name, str(layer.units[0])) == (name, "millimeter")
    app.register()
    write_image_layer(str(tmp_path / "out.mha"), *app.layer("warped").as_layer_data_tuple()[:2])
    saved, expected = read_image(tmp_path / "out.mha"), register(*images).warped
    np.testing.assert_allclose(saved.affine, OBLIQUE, atol=1e-6)
    np.testing.assert_allclose(saved.data, expected.data, atol=5e-3)


def test_the_writers_keep_a_layers_whole_transform(app, tmp_path):
    layer = app.viewer.add_labels(
        np.eye(6, 7, dtype=np.uint16),
        scale=(2, 3),
        rotate=30,
        translate=(4, 5),
        affine=rotation(5),
        units="um",
    )
    write_labels_layer(str(tmp_path / "a.nii.gz"), *layer.as_layer_data_tuple()[:2])
    ((data, attributes, _),) = get_reader(str(tmp_path / "a.nii.gz"))(str(tmp_path / "a.nii.gz"))
    again = app.viewer.add_image(data, **attributes)
    np.testing.assert_allclose(again.data_to_world((3, 4)), layer.data_to_world((3, 4)), atol=1e-4)
    assert again.units == layer.units
    assert get_reader(str(tmp_path)) is None


def test_every_ordinary_file_opens_in_the_widget(app, monkeypatch, data):
    for name in (
        "nifti/cor_asc_35sl_16.nii",
        "nifti/S0_10slices.nii.gz",
        "tiff/hela-cells-8bit.tif",
        "dicom/ct_head_axial/CTHead1.dcm",
    ):
        path = data / "formats" / name
        layer, spacing = open_file(app, monkeypatch, path), read_image(path).spacing
        np.testing.assert_allclose(np.abs(layer.scale[-len(spacing) :]), spacing)
        app.viewer.layers.clear()


@pytest.fixture
def apply(app):
    widget = ApplyWidget(app.viewer)
    app.viewer.window.add_dock_widget(widget, name="apply")

    def move(layer):
        widget.layer.layer = layer
        widget.apply_button.click()
        app.wait(widget.runner)
        assert widget.progress.message.text().startswith("Added")
        return app.viewer.layers[-1]

    move.widget = widget
    return move


def world(layer, points):
    return np.array([layer.data_to_world(point) for point in points])


def test_every_kind_of_layer_is_carried(app, apply):
    template, _ = app.add_pair(scale=(2, 2), translate=(5, 9))
    transform = app.register().result.transform
    np.testing.assert_array_equal(apply(template).data, app.controller.live.frame.warped.data)
    labels = app.viewer.add_labels(
        np.where(texture((48, 56)) > 0.5, 2**24 + 1, 0), scale=(2, 2), translate=(5, 9)
    )
    np.testing.assert_array_equal(apply(labels).data, transform.apply_labels(labels.data))

    points = np.array([[30.0, 40], [60, 45], [50, 80]])
    expected = transform.apply_points(points)
    moved = apply(app.viewer.add_points(points, features={"name": list("abc")}))
    np.testing.assert_allclose(world(moved, moved.data), expected)
    assert list(moved.features["name"]) == list("abc")
    moved = apply(app.viewer.add_surface((points, np.array([[0, 1, 2]]))))
    np.testing.assert_allclose(world(moved, moved.data[0]), expected)
    moved = apply(
        app.viewer.add_shapes(
            [points, points[::2], points[::2]], shape_type=["polygon", "rectangle", "line"]
        )
    )
    np.testing.assert_allclose(world(moved, moved.data[0]), expected, atol=1e-4)
    assert moved.shape_type == ["polygon", "polygon", "path"]
    moved = apply(app.viewer.add_vectors(np.stack([points[:2], points[1:] - points[:2]], 1)))
    np.testing.assert_allclose(world(moved, moved.data.sum(1)), expected[1:], atol=1e-4)


def test_a_file_inverted(app, apply, tmp_path):
    apply.widget.apply_button.click()
    assert "no result yet" in apply.widget.progress.message.text()
    transform = register(*warped_pair()[:2]).transform
    transform.save(tmp_path / "t.laglddmm")
    apply.widget.load(tmp_path / "t.laglddmm")
    apply.widget.inverse.setChecked(True)
    np.testing.assert_allclose(
        apply(app.viewer.add_points([[20, 30]])).data, transform.inverse.apply_points([[20, 30]])
    )
