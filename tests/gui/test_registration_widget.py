"""The Registration widget on a real viewer."""

import threading

import numba
import numba.core.event
import numpy as np
import pytest
from helpers import ball, removed, rotation, texture, warped_pair
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QApplication, QLabel, QPushButton

from napari_laglddmm import Settings
from napari_laglddmm.gui.actions import live_run, warm_up
from napari_laglddmm.gui.actions.controller import REGISTERING
from napari_laglddmm.gui.canvas import frames
from napari_laglddmm.gui.controls.task_progress import COMPILING
from napari_laglddmm.gui.registration_widget import RegistrationWidget
from napari_laglddmm.gui.state.background import TaskRunner
from napari_laglddmm.presets import PRESETS

WORDS = ("warped", "grid", "velocity", "Jacobian")


def corners(layer):
    shape = layer.level_shapes[0][: layer.ndim]
    return np.array(
        [layer.data_to_world(np.full(layer.ndim, -0.5)), layer.data_to_world(np.array(shape) - 0.5)]
    )


def test_the_demo_bends_the_disc_into_the_c(app):
    app.load("c_shape")
    seen, layers = [], app.viewer.layers
    app.controller.frame_drawn.connect(
        lambda result: seen.append((result, [app.layer(w).data for w in WORDS], list(layers)))
    )
    app.register()
    assert all(app.layer(word).visible for word in (*WORDS, "outline"))
    assert [result.level for result, *_ in seen if result.stop_reason] == [1, 2, 3, 4]
    assert {result.stop_reason for result, *_ in seen} == {None, "converged"}
    assert all(before == list(layers) for *_, before in seen)
    assert not any(map(np.array_equal, seen[0][1], seen[-1][1]))
    assert removed(app.layer("warped").data, layers[0].data, layers[1].data) > 0.99
    assert "no folds" in app.verdict


def test_the_kernels_load_when_the_dock_opens(make_napari_viewer, qtbot, monkeypatch):
    monkeypatch.setattr(warm_up, "_is_done", threading.Event())
    widget = RegistrationWidget(make_napari_viewer())
    qtbot.addWidget(widget)
    assert widget.run_bar.register_button.isEnabled()
    qtbot.waitUntil(lambda: not widget.controller.is_busy, timeout=120_000)
    assert warm_up._is_done.is_set()
    assert (len(widget.controller.viewer.layers), widget.controller.state.message.text) == (0, "")


@pytest.mark.windowless
def test_auto_can_be_typed_as_time_steps(app):
    box = app.widget.settings.controls["time_steps"]
    for text, value in (("7", 7), ("auto", "auto"), ("12", 12), ("A", "auto")):
        box.selectAll()
        app.qtbot.keyClicks(box, text)
        app.qtbot.keyClick(box, Qt.Key.Key_Return)
        assert app.state.settings.checked().time_steps == value


def test_the_wheel_scrolls_the_dock_and_changes_no_control(app):
    pair = app.add_pair()
    bar, settings = app.widget.scroller.verticalScrollBar(), app.widget.settings
    boxes = settings.controls["time_intervals"], settings.controls["model"].native
    keys = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
    for control in (*boxes, settings.preset, settings.slider, app.widget.inputs.images["template"]):
        for turn in (120, -120):
            bar.setRange(0, 1000)
            bar.setValue(100)
            wheel = QWheelEvent(
                QPointF(2, 2), QPointF(2, 2), QPoint(), QPoint(0, turn), *keys, False
            )
            QApplication.sendEvent(control, wheel)
            assert np.sign(100 - bar.value()) == np.sign(turn)
            assert (app.state.settings.checked(), app.state.pair.layers) == (Settings(), pair)


def test_it_fits_a_narrow_dock_and_explains_itself(app):
    app.viewer.add_image(texture((8, 9, 10, 11)), name="long name " * 20)
    for section in app.widget.sections.values():
        assert not section.header.isChecked()
        section.header.click()
    assert app.widget.scroller.widget().minimumSizeHint().width() <= 360
    headers = [section.header for section in app.widget.sections.values()]
    assert all(
        button.toolTip() for button in app.widget.findChildren(QPushButton) if button not in headers
    )


@pytest.mark.windowless
def test_every_preset_survives_the_form(app):
    for name in [*PRESETS, "default"]:
        app.widget.settings.preset.setCurrentText(name)
        assert app.state.settings.checked() == Settings.from_preset(name)


@pytest.mark.windowless
def test_the_result_is_that_of_the_copied_call_and_inputs_are_untouched(app):
    layers = app.add_pair(scale=(2, 3), units="um")
    mask = app.viewer.add_labels(np.ones((48, 56), int), scale=(2, 3), units="um")
    mask.data[:10] = 0
    app.region("match", "reference").layer = mask
    for role, points in (("template", [[40, 60]]), ("reference", [[41, 61]])):
        app.widget.guide.points[role].layer = app.viewer.add_points(points, units="um")
    before = [(layer.data.copy(), layer.visible, layer.opacity, layer.name) for layer in layers]
    app.set(regularizer="curvature", alpha=3.0)
    app.register()
    app.click("Copy as script")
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
    assert {app.layer(word).units for word in WORDS} == {reference.units}


@pytest.mark.parametrize("shape", [(5, 64, 64), (1, 64, 64), (7, 9), (65, 47), (20, 22, 3)])
def test_odd_shapes_with_live_preview(app, shape):
    app.add_pair(shape, rgb=False)
    assert app.register().result.progress == 1
    assert app.layer("warped").data.shape == app.layer("Jacobian").data.shape == shape


@pytest.mark.windowless
def test_colour_and_a_chosen_frame(app):
    template, reference, _ = warped_pair()
    stack = np.stack([texture(template.shape, 5), template])[..., None] * np.array([250, 180, 90])
    app.viewer.add_image(stack.astype(np.uint8), name="a", rgb=True)
    app.viewer.add_image(reference, name="b")
    app.widget.inputs.frames["template"][0].setValue(1)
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
    assert app.state.scene.frame.small.data.size < reference.data.size
    np.testing.assert_allclose(corners(app.layer("warped")), corners(reference))
    app.click("Resume")
    app.click("Grid")
    app.click("Arrows")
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
    app.click("Grid")
    assert (app.layer("grid").data.shape[0], app.layer("velocity").visible) == (1, False)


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
    assert "registered at (18, 20, 22)" in app.verdict


@pytest.mark.windowless
def test_the_curve_of_a_stopped_run_ends_at_its_result(app, monkeypatch):
    monkeypatch.setattr(live_run, "_SOLVING_PER_GAUGING", np.inf)
    name_stage = live_run.stage_name

    def stop_at_the_fifth(result):
        if result.iteration == 5:
            app.controller.runner.task.signal(stopped=True)
        return name_stage(result)

    monkeypatch.setattr(live_run, "stage_name", stop_at_the_fifth)
    app.add_pair()
    app.set(prealign="none", levels=1)
    app.register()
    count, _, share_left = app.state.curve[-1]
    assert count == len(app.state.run.result.history) == 6
    assert share_left < 0.9


def test_step_pause_resume_and_stop(app):
    app.add_pair()
    app.set(prealign="none", levels=1)
    assert [app.step().iteration for _ in range(3)] == [0, 1, 2]
    app.qtbot.wait(150)
    assert app.state.scene.frame.result.iteration == 2
    assert app.bar.pause_button.text() == "Resume"
    app.bar.stop_button.click()
    app.wait()
    stopped = app.state.run.result
    assert (stopped.iteration, "Stopped early" in app.verdict) == (2, True)
    np.testing.assert_array_equal(
        stopped.transform.apply(stopped.template.data), app.layer("warped").data
    )
    app.step()
    app.bar.pause_button.click()
    app.wait()
    assert app.state.run.result.progress == 1


@pytest.mark.windowless
def test_markup_in_names_stays_text(app):
    app.add_pair()[0].name = "<b>a</b><img src=x>"
    app.register()
    assert app.layer("warped").name == "<b>a</b><img src=x> warped"
    labels = [*app.widget.verdict.findChildren(QLabel), app.bar.progress.message]
    assert {label.textFormat() for label in labels} == {Qt.TextFormat.PlainText}


def test_compiling_is_announced(app):
    def compile_until_stopped(task):
        with numba.core.event.trigger_event("numba:compile"):
            task.signal(paused=True)
            task.wait_while_paused()

    app.controller.runner.start(compile_until_stopped, REGISTERING)
    app.qtbot.waitUntil(lambda: app.bar.progress.status.text() == COMPILING)
    app.bar.stop_button.click()
    app.wait()
    assert app.bar.progress.status.isHidden()


def test_a_task_that_was_replaced_compiles_nothing_more():
    double, is_replaced, seen = numba.njit(lambda x: 2 * x), threading.Event(), []
    runner, has_begun = TaskRunner(), threading.Event()
    runner.start(lambda _: (has_begun.set(), is_replaced.wait(20), double(1)))
    has_begun.wait(20)
    runner.start(lambda _: seen.extend([len(double.signatures), double(2.0)]))
    is_replaced.set()
    runner.task.thread.join(60)
    assert (seen, runner.task.is_compiling) == ([0, 4.0], False)
