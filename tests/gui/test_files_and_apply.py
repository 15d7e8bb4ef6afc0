"""The reader, the writers, and the Apply transform widget."""

import npe2
import numpy as np
import pytest
import zarr
from dicom_files import save_slice
from helpers import rotation, texture, warped_pair
from napari.layers import Image as ImageLayer
from napari.layers import Labels
from napari.layers.utils.stack_utils import stack_to_images
from napari.utils.triangulation_backend import TriangulationBackend, set_backend
from qtpy.QtWidgets import QMessageBox

from napari_laglddmm import Image, load_transform, read_image, register, write_image
from napari_laglddmm.gui.apply_widget import ApplyWidget
from napari_laglddmm.gui.contributions import (
    get_reader,
    read_layer,
    write_image_layer,
    write_labels_layer,
)
from napari_laglddmm.gui.open_folder import open_folder
from napari_laglddmm.gui.state.request import mask_of
from napari_laglddmm.numerics.grids import affine_matrix

OBLIQUE = rotation(20, 3)[np.ix_([2, 0, 1, 3], [2, 0, 1, 3])] @ affine_matrix([2, -1, 1], [5, 6, 7])


def open_file(app, path, role="template"):
    app.will_answer(path)
    app.widget.inputs.open_buttons[role].click()
    app.wait()
    return app.viewer.layers[-1]


def test_oblique_files_show_in_slices_and_keep_their_true_geometry(app, tmp_path):
    images = [Image(image, affine=OBLIQUE, unit="mm") for image in warped_pair((16, 20, 24))[:2]]
    for name, image in zip(("reference", "template"), images[::-1], strict=True):
        write_image(image, tmp_path / f"{name}.nrrd")
        layer = open_file(app, tmp_path / f"{name}.nrrd", name)
        np.testing.assert_allclose(np.abs(layer.scale), [2, 1, 1])
        assert (layer.name, str(layer.units[0])) == (name, "millimeter")
    app.register()
    write_image_layer(str(tmp_path / "out.mha"), *app.layer("warped").as_layer_data_tuple()[:2])
    saved, expected = read_image(tmp_path / "out.mha"), register(*images).warped
    np.testing.assert_allclose(saved.affine, OBLIQUE, atol=1e-6)
    np.testing.assert_allclose(saved.data, expected.data, atol=5e-3)


@pytest.mark.windowless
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


@pytest.mark.windowless
def test_every_ordinary_file_opens_in_the_widget(app, data):
    for name in (
        "nifti/cor_asc_35sl_16.nii",
        "nifti/S0_10slices.nii.gz",
        "tiff/hela-cells-8bit.tif",
        "dicom/ct_head_axial/CTHead1.dcm",
    ):
        path = data / "formats" / name
        layer, spacing = open_file(app, path), read_image(path).spacing
        np.testing.assert_allclose(np.abs(layer.scale[-len(spacing) :]), spacing)
        app.viewer.layers.clear()


@pytest.fixture
def apply(app):
    widget = ApplyWidget(app.viewer)
    app.qtbot.addWidget(widget)

    def move(layer):
        widget.panel.layer.layer = layer
        widget.panel.apply_button.click()
        app.wait()
        assert widget.progress.message.text().startswith("Added")
        return app.viewer.layers[-1]

    move.widget = widget
    return move


def world(layer, points):
    return np.array([layer.data_to_world(point) for point in points])


@pytest.mark.windowless
def test_every_kind_of_layer_is_carried(app, apply, request):
    usual = set_backend(TriangulationBackend.pure_python)  # The other compiles for half a minute.
    request.addfinalizer(lambda: set_backend(usual))
    template, _ = app.add_pair(scale=(2, 2), translate=(5, 9))
    transform = app.register().result.transform
    np.testing.assert_array_equal(apply(template).data, app.state.scene.frame.warped.data)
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
    outline = world(moved, moved.data[0])
    corners = np.linalg.norm(outline[:, None] - expected, axis=2).argmin(0)
    np.testing.assert_allclose(outline[corners], expected, atol=1e-4)
    assert corners[0] == 0 < corners[1] - 1 < corners[2]
    assert moved.shape_type == ["polygon", "polygon", "path"]
    moved = apply(app.viewer.add_vectors(np.stack([points[:2], points[1:] - points[:2]], 1)))
    np.testing.assert_allclose(world(moved, moved.data.sum(1)), expected[1:], atol=1e-4)


@pytest.mark.windowless
def test_a_file_inverted(app, apply, tmp_path):
    apply.widget.panel.layer.layer = app.viewer.add_points([[1, 2]])
    apply.widget.panel.apply_button.click()
    assert "no result yet" in apply.widget.progress.message.text()
    transform = register(*warped_pair()[:2]).transform
    transform.save(tmp_path / "t.laglddmm")
    apply.widget.panel.load(tmp_path / "t.laglddmm")
    apply.widget.panel.inverse.setChecked(True)
    np.testing.assert_allclose(
        apply(app.viewer.add_points([[20, 30]])).data, transform.inverse.apply_points([[20, 30]])
    )


def patches(shape=(48, 56)):
    return (7 * np.digitize(texture(shape, grain=9), [0.3, 0.5, 0.7])).astype(np.float32)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("subject", patches(), "labels"),
        ("lung_mask", 255 * (patches() > 7).astype(np.uint8), "labels"),
        ("drawing", 255 * (patches() > 7).astype(np.uint8), "image"),
        ("masked_t1", (200 * texture((48, 56))).astype(np.int16), "image"),
        ("labels_probability", texture((48, 56)), "image"),
    ],
)
def test_a_file_of_ids_opens_as_labels(tmp_path, name, values, kind):
    path = str(tmp_path / f"{name}.nii.gz")
    write_image(values, path)
    ((data, _, found),) = get_reader(path)(path)
    assert found == kind
    np.testing.assert_array_equal(data, values)


@pytest.mark.windowless
def test_apply_treats_any_layer_as_labels(app):
    app.add_pair()
    app.register()
    panel = app.widget.apply
    panel.layer.layer = app.viewer.add_image(patches(), name="regions")
    assert panel.as_labels.isChecked()
    app.click("Apply")
    assert isinstance(app.layer("regions warped"), Labels)
    assert set(np.unique(app.layer("regions warped").data)) == {0, 7, 14, 21}
    panel.as_labels.setChecked(False)
    app.click("Apply")
    assert len(np.unique(app.viewer.layers[-1].data)) > 100


@pytest.mark.windowless
def test_saving_adds_the_extension_and_leaves_the_verdict(app, tmp_path):
    app.add_pair()
    app.set(alpha=0.7)
    app.register()
    verdict = app.verdict
    app.will_answer(tmp_path / "out.v2")
    for text in ("Save transform…", "Export for ITK…", "Save warped image…", "Save settings…"):
        app.click(text)
        assert (app.message.startswith("Saved"), app.verdict) == (True, verdict)
    endings = {path.name.removeprefix("out.v2") for path in tmp_path.iterdir()}
    assert endings == {".laglddmm", ".nii.gz", ".tif", ".json"}
    np.testing.assert_array_equal(read_image(tmp_path / "out.v2.tif"), app.layer("warped").data)
    assert load_transform(tmp_path / "out.v2.laglddmm").settings.alpha == 0.7
    app.set(alpha=5.0)
    app.will_answer(tmp_path / "out.v2.json")
    app.click("Load settings…")
    assert app.state.settings.checked().alpha == 0.7


@pytest.mark.windowless
def test_an_added_extension_replaces_no_file_unasked(app, monkeypatch, tmp_path):
    (tmp_path / "mine.json").write_text("mine")
    monkeypatch.setattr(QMessageBox, "exec", lambda _: QMessageBox.StandardButton.No)
    app.will_answer(tmp_path / "mine")
    app.click("Save settings…")
    assert (tmp_path / "mine.json").read_text() == "mine"


def test_the_reader_declines_what_it_cannot_read(tmp_path):
    (tmp_path / "notes.hdr").write_text("ENVI\nsamples = 5\n")
    zarr.create_group(tmp_path / "table.zarr")
    (tmp_path / "page.nii").write_text("Not found")
    assert [get_reader(str(path)) for path in tmp_path.iterdir()] == [None] * 3
    for series in ("1.1", "1.2"):
        save_slice(tmp_path / "study", np.ones((4, 4), np.int16), 0, SeriesInstanceUID=series)
    assert len(get_reader(str(tmp_path / "study"))(str(tmp_path / "study"))) == 2


@pytest.mark.windowless
def test_a_result_is_never_saved_over_an_input(app, tmp_path):
    for role, image in zip(("template", "reference"), warped_pair(), strict=False):
        write_image(image, tmp_path / f"{role}.nrrd")
        open_file(app, tmp_path / f"{role}.nrrd", role)
    before = (tmp_path / "reference.nrrd").read_bytes()
    app.register()
    app.click("Save warped image…")
    assert "one of the inputs" in app.message
    assert (tmp_path / "reference.nrrd").read_bytes() == before


@pytest.mark.windowless
def test_napari_opens_other_folders_unasked_and_ours_by_a_file_or_the_menu(
    app, tmp_path, monkeypatch
):
    for number in range(2):
        write_image(texture((8, 9)), tmp_path / "plain" / f"{number}.tif")
    write_image(Image(texture((8, 9)), (2, 3)), store := tmp_path / "a.ome.zarr")
    readers = npe2.PluginManager()
    readers.discover()
    offers = {
        path: {each.plugin_name for each in readers.iter_compatible_readers(str(path))}
        for path in (tmp_path / "plain", store / "zarr.json")
    }
    assert list(offers.values()) == [{"napari"}, {"napari-laglddmm"}]
    ((_, attributes, _),) = get_reader(str(store / "zarr.json"))(str(store / "zarr.json"))
    assert attributes["scale"] == [2, 3]
    monkeypatch.setattr("napari.current_viewer", lambda: app.viewer)
    app.will_answer(store)
    open_folder()
    assert app.viewer.layers["a"].scale.tolist() == [2, 3]


@pytest.mark.windowless
def test_a_mask_file_without_a_geometry_lies_on_its_image(app, tmp_path):
    template, _ = app.add_pair(scale=(0.5, 0.5), translate=(100, 7), units="um")
    np.save(tmp_path / "mask.npy", np.ones(template.data.shape, np.uint8))
    app.region("match", "template")
    app.will_answer(tmp_path / "mask.npy")
    app.widget.guide.open_button.click()
    app.wait()
    np.testing.assert_array_equal(app.viewer.layers["mask"].extent.world, template.extent.world)
    data, attributes, _ = read_layer(tmp_path / "mask.npy", "labels")
    pair = app.state.pair.with_choice("template", mask=app.viewer.add_labels(data, **attributes))
    assert mask_of(pair, "template").origin == (100, 7)


def test_files_opened_as_a_stack_give_one_layer_and_its_channels_are_volumes(tmp_path):
    paths = [str(tmp_path / f"gate{i}.nrrd") for i in range(3)]
    for i, path in enumerate(paths):
        write_image(Image(np.full((2, 6, 8, 8), i), (3, 1, 1), stack_axes="c"), path)
    ((data, attributes, _),) = get_reader(paths)(paths)
    assert (data.shape, data[:, 0, 0, 0, 0].tolist()) == ((3, 2, 6, 8, 8), [0, 1, 2])
    for axis, expected in ((0, ("c", (3, 1, 1))), (1, ("t", (3, 1, 1))), (2, ("tc", (1, 1)))):
        part = stack_to_images(ImageLayer(data, **attributes), axis)[0]
        write_image_layer(str(tmp_path / "part.nrrd"), *part.as_layer_data_tuple()[:2])
        saved = read_image(tmp_path / "part.nrrd")
        assert (saved.stack_axes, saved.spacing) == expected
