"""The Registration widget on a real viewer."""

import numba.core.event
import numpy as np
import pytest
from helpers import ball, removed, rotation, texture, warped_pair
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QPushButton

from napari_laglddmm import Settings, load_transform, read_image
from napari_laglddmm.gui.demo import open_demo
from napari_laglddmm.gui.layers import frames
from napari_laglddmm.gui.layers.comparisons import COMPARISONS
from napari_laglddmm.gui.panels import export_panel
from napari_laglddmm.gui.panels.progress_panel import COMPILING
from napari_laglddmm.presets import PRESETS

WORDS = ("warped", "grid", "velocity", "Jacobian")


def corners(layer):
    shape = layer.level_shapes[0][: layer.ndim]
    return np.array(
        [layer.data_to_world(np.full(layer.ndim, -0.5)), layer.data_to_world(np.array(shape) - 0.5)]
    )


def test_the_demo_bends_the_disc_into_the_c(make_napari_viewer, monkeypatch, qtbot):
    viewer = make_napari_viewer()
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    (widget,) = open_demo("c_shape").window.dock_widgets.values()
    seen = []
    widget.controller.frame_drawn.connect(
        lambda result: seen.append(
            (
                result.level,
                result.stop_reason,
                [layer.data for layer in viewer.layers[2:]],
                list(viewer.layers),
            )
        )
    )
    with qtbot.waitSignal(widget.controller.run_shown, timeout=120_000):
        widget.register_button.click()
    qtbot.waitUntil(widget.register_button.isEnabled)

    assert all(any(word in layer.name for layer in viewer.layers[2:]) for word in WORDS)
    assert [level for level, reason, _, _ in seen if reason] == [1, 2, 3]
    assert all(layers == list(viewer.layers) for *_, layers in seen)
    assert not any(
        np.array_equal(first, last) for first, last in zip(seen[0][2], seen[-1][2], strict=True)
    )
    assert removed(viewer.layers[2].data, viewer.layers[0].data, viewer.layers[1].data) > 0.99
    assert "no folds" in widget.progress.message.text()


def test_it_fits_a_narrow_dock_and_explains_itself(app):
    app.viewer.add_image(texture((8, 9, 10, 11)), name="long name " * 20)
    for section in app.widget.groups.values():
        assert not section.header.isChecked()
        section.header.click()
    assert app.widget.scroller.widget().minimumSizeHint().width() <= 360
    headers = [section.header for section in app.widget.groups.values()]
    assert all(
        button.toolTip() for button in app.widget.findChildren(QPushButton) if button not in headers
    )


def test_every_preset_survives_the_form(app):
    for name in [*PRESETS, "default"]:
        app.widget.form.preset.value = name
        assert app.widget.form.settings() == Settings.from_preset(name)


def test_choices_fill_in_skip_outputs_and_swap(app):
    template, reference, _ = warped_pair()
    fixed = app.viewer.add_image(reference, name="fixed")
    moving = app.viewer.add_image(template, name="other")
    sides = app.widget.inputs.template.image, app.widget.inputs.reference.image
    assert [side.layer for side in sides] == [moving, fixed]
    app.register()
    assert sides[0].layers == [fixed, moving]
    app.widget.inputs.swap()
    moving.name = "renamed"
    assert [side.currentText() for side in sides] == ["fixed", "renamed"]


def test_the_result_is_that_of_the_copied_call_and_inputs_are_untouched(app):
    layers = app.add_pair(scale=(2, 3), units="um")
    mask = app.viewer.add_labels(np.ones((48, 56), int), scale=(2, 3), units="um")
    mask.data[:10] = 0
    app.widget.inputs.reference.mask.layer = mask
    for side, points in (
        (app.widget.inputs.template, [[40, 60]]),
        (app.widget.inputs.reference, [[41, 61]]),
    ):
        side.landmarks.layer = app.viewer.add_points(points, units="um")
    before = [(layer.data.copy(), layer.visible, layer.opacity, layer.name) for layer in layers]
    app.set(regularizer="curvature", alpha=3.0)
    app.register()
    next(b for b in app.widget.export.findChildren(QPushButton) if "Python" in b.text()).click()
    scope = {"viewer": app.viewer}
    exec(QApplication.clipboard().text(), scope)
    np.testing.assert_array_equal(scope["result"].warped.data, app.layer("warped").data)
    assert "reference_mask=" in QApplication.clipboard().text()
    np.testing.assert_equal(
        [(layer.data, layer.visible, layer.opacity, layer.name) for layer in layers], before
    )


def test_the_result_lies_on_a_transformed_reference(app):
    image = texture((40, 48)) * ball((40, 48), 17)
    geometry = {"rotate": 20, "affine": rotation(10), "shear": [0.1]}
    app.viewer.add_image(image[::-1], name="a", scale=(-500, 700), units="um", **geometry)
    reference = app.viewer.add_image(
        image, name="b", scale=(0.5, 0.7), translate=(-15, -9), units="mm", **geometry
    )
    app.register()
    np.testing.assert_allclose(app.layer("warped").data, image, atol=0.03)
    for word in ("warped", "grid", "Jacobian"):
        np.testing.assert_allclose(corners(app.layer(word)), corners(reference), atol=1e-6)
    assert {layer.units for layer in app.viewer.layers[1:]} == {reference.units}


@pytest.mark.parametrize("shape", [(5, 64, 64), (1, 64, 64), (7, 9), (65, 47), (20, 22, 3)])
def test_odd_shapes_with_live_preview(app, shape):
    app.add_pair(shape, rgb=False)
    assert app.register().result.progress == 1
    assert app.layer("warped").data.shape == app.layer("Jacobian").data.shape == shape


def test_colour_and_a_chosen_frame(app):
    template, reference, _ = warped_pair()
    stack = np.stack([texture(template.shape, 5), template])[..., None] * np.array([250, 180, 90])
    app.viewer.add_image(stack.astype(np.uint8), name="a", rgb=True)
    app.viewer.add_image(reference, name="b")
    app.widget.inputs.template.frames[0].setValue(1)
    app.register()
    assert app.layer("warped").rgb
    assert (
        np.corrcoef(app.layer("warped").data[4:-4, 4:-4, 0].ravel(), reference[4:-4, 4:-4].ravel())[
            0, 1
        ]
        > 0.99
    )


def test_in_a_volume_previews_lie_on_the_reference_and_overlays_follow_the_slice(app, monkeypatch):
    monkeypatch.setattr(frames, "LIVE_CELLS", 3000)
    _, reference = app.add_pair((20, 24, 28), scale=(2, 1, 1), translate=(5, 6, 7))
    app.step()
    assert app.controller.live.frame.small.data.size < reference.data.size
    np.testing.assert_allclose(corners(app.layer("warped")), corners(reference))
    app.widget.pause_button.click()
    app.wait()
    for order in ((0, 1, 2), (1, 0, 2), (2, 1, 0)):
        app.viewer.dims.order = order
        app.viewer.dims.set_point(order[0], 17)
        grid, arrows = app.layer("grid"), app.layer("velocity")
        assert grid.data.shape[order[0]] == 1
        assert grid.data_to_world((0, 0, 0))[order[0]] == pytest.approx(17)
        assert 0.02 < (grid.data > 0.5).mean() < 0.3
        assert 0 < len(arrows.data) < 250
        assert not arrows.data[:, :, order[0]].any()
    app.viewer.dims.ndisplay = 3
    assert min(app.layer("grid").data.shape) > 1


def test_a_large_result_is_a_lazy_multiscale_layer(app, monkeypatch):
    monkeypatch.setattr(frames, "LIVE_CELLS", 3000)
    template, reference, _ = warped_pair((36, 40, 44))
    for name, image in (("a", template), ("b", reference)):
        app.viewer.add_image(
            [image, image.reshape(18, 2, 20, 2, 22, 2).mean((1, 3, 5))], name=name, multiscale=True
        )
    app.set(memory_gb=0.002)
    app.register()
    warped = app.layer("warped")
    assert warped.multiscale
    assert not isinstance(warped.data[0], np.ndarray)
    assert np.abs(np.asarray(warped.data[0]) - reference)[4:-4, 4:-4, 4:-4].mean() < 0.01
    assert "registered at (18, 20, 22)" in app.message


def test_the_jacobians_colours_are_symmetric_and_folds_stand_out(app):
    app.add_pair()
    app.register()
    layer = app.layer("Jacobian")
    fold, half, one, double = layer.colormap.map(
        np.array([-0.1, 0.5, 1, 2]) / layer.contrast_limits[1]
    )
    assert layer.colorbar.visible
    assert (one[3], half[3]) == pytest.approx((0, double[3]), abs=0.01)
    assert [colour[:3].argmax() for colour in (double, fold, half)] == [0, 1, 2]


def test_step_pause_resume_and_stop(app):
    app.add_pair()
    app.set(prealign="none", levels=1)
    assert [app.step().iteration for _ in range(3)] == [0, 1, 2]
    app.qtbot.wait(150)
    assert app.controller.live.frame.result.iteration == 2
    assert app.widget.pause_button.text() == "Resume"
    app.widget.stop_button.click()
    app.wait()
    stopped = app.controller.entry.result
    assert (stopped.iteration, "Stopped early" in app.message) == (2, True)
    np.testing.assert_array_equal(
        stopped.transform.apply(stopped.template.data), app.layer("warped").data
    )
    app.step()
    app.widget.pause_button.click()
    app.wait()
    assert app.controller.entry.result.progress == 1


def test_comparisons(app):
    app.add_pair()
    app.register()
    for name in COMPARISONS:
        app.widget.views[name].click()
        picture = app.layer(name.lower()).data
        assert (len(app.viewer.layers), app.layer("grid").visible) == (7, False)
        assert picture.shape == {"Overlay": (48, 56, 3), "Side by side": (48, 112)}.get(
            name, (48, 56)
        )
        if name == "Difference":
            assert np.median(np.abs(picture - 128.0)) <= 2
    app.widget.views[name].click()
    assert (len(app.viewer.layers), app.layer("grid").visible) == (6, True)


def test_markup_in_names_stays_text(app):
    app.add_pair()[0].name = "<b>a</b><img src=x>"
    app.register()
    assert app.layer("warped").name == "<b>a</b><img src=x> warped"
    assert app.widget.progress.message.textFormat() == Qt.TextFormat.PlainText


def test_compiling_is_announced(app):
    def compile_until_stopped(task):
        with numba.core.event.trigger_event("numba:compile"):
            task.signal(paused=True)
            task.wait_while_paused()

    app.controller.runner.start(compile_until_stopped)
    app.qtbot.waitUntil(lambda: app.widget.progress.status.text() == COMPILING)
    app.widget.stop_button.click()
    app.wait()
    assert app.widget.progress.status.isHidden()


def test_saving_and_exporting(app, monkeypatch, tmp_path):
    app.add_pair()
    app.set(alpha=0.7)
    app.register()
    monkeypatch.setattr(
        export_panel, "ask_to_save", lambda _, __, suggestion: tmp_path / suggestion
    )
    monkeypatch.setattr(export_panel, "ask_to_open", lambda *_: tmp_path / "settings.json")
    buttons = {button.text(): button for button in app.widget.export.findChildren(QPushButton)}
    for text in ("Save transform…", "Export for ITK…", "Save warped image…", "Save settings…"):
        buttons[text].click()
        app.wait()
        assert app.message.startswith("Saved")
    np.testing.assert_array_equal(read_image(tmp_path / "warped.tif"), app.layer("warped").data)
    assert load_transform(tmp_path / "transform.laglddmm").settings.alpha == 0.7
    assert (tmp_path / "field.nii.gz").exists()
    app.set(alpha=5.0)
    buttons["Load settings…"].click()
    assert app.widget.form.settings().alpha == 0.7


def test_a_series_with_another_channel(app):
    frames_ = np.stack([np.roll(ball((20, 24, 24), 5), shift, 1) for shift in range(3)])
    app.viewer.add_image(frames_, name="gates")
    app.viewer.add_image(2 * frames_, name="second")
    app.set(model="mass")
    app.widget.series.carry.setChecked(True)
    app.widget.series.start_button.click()
    app.wait()
    assert np.abs(app.layer("second registered").data - 2 * frames_[0]).max() < 0.1
    assert app.layer("gates corrected sum").data.sum() == pytest.approx(frames_.sum(), rel=1e-3)
    assert "3 frames" in app.message
