"""Tuning by eye, and showing how it works."""

import numpy as np
import pytest
from qtpy.QtCore import Qt

from napari_laglddmm.gui.state import past_runs
from napari_laglddmm.samples import SAMPLES


def test_a_change_restarts_warm_and_register_repeats_cold(app):
    app.add_pair()
    app.set(alpha=1.0)
    cold = app.register()
    app.widget.tuning.follow.setChecked(True)
    with app.qtbot.waitSignal(app.controller.run_shown, timeout=60_000):
        app.widget.form.alpha.slider.setValue(20)
    app.wait()
    warm = app.controller.entry
    assert (warm.warm, warm.figures.alpha, "Warm start" in app.message) == (True, 10, True)
    assert warm.result.history[0].level == 1
    assert "warm" in app.widget.tuning.table.item(0, 0).text()
    app.set(alpha=1.0)
    again = app.register()
    assert not again.warm
    np.testing.assert_array_equal(again.result.velocity, cold.result.velocity)


def test_only_the_newest_run_draws(app):
    app.add_pair()
    app.start_endless()
    drawn = []
    app.set(alpha=7.0, time_steps=1, max_iterations=5)
    app.controller.register(app.widget.request(), warm=True)
    app.controller.frame_drawn.connect(lambda result: drawn.append(result.settings.alpha))
    app.wait()
    assert set(drawn) == {7.0}
    assert len(app.controller.runs) == 1


def test_unticking_auto_pins_the_chosen_alpha(app):
    app.add_pair()
    chosen = app.register().figures.alpha
    app.widget.form.alpha.auto.click()
    assert app.widget.form.settings().alpha == chosen


def test_selecting_a_run_restores_its_layers_and_settings(app):
    app.add_pair()
    app.set(alpha=50.0, regularizer="curvature")
    app.register()
    first = app.layer("warped").data
    app.set(alpha=0.5, regularizer="diffusion")
    app.register()
    assert not np.array_equal(app.layer("warped").data, first)
    app.widget.tuning.table.selectRow(1)
    app.wait()
    np.testing.assert_array_equal(app.layer("warped").data, first)
    settings = app.widget.form.settings()
    assert (settings.alpha, settings.regularizer) == (50, "curvature")


def test_runs_and_iterations_keep_to_their_memory(app, monkeypatch):
    monkeypatch.setattr(past_runs, "_MOST_BYTES", 40_000)
    app.add_pair()
    for _ in range(3):
        history = app.register().result.history
    assert [entry.number for entry in app.controller.runs] == [2, 3]
    assert len(app.controller.timeline) < len(history)
    ends = [result.level for result in app.controller.timeline if result.stop_reason]
    assert ends == list(range(history[-1].level + 1))


def test_a_click_in_the_sweep_adopts_that_alpha(app):
    app.add_pair()
    app.widget.groups["Tune"].header.click()
    app.widget.tuning.sweep_button.click()
    app.wait()
    plot = app.widget.tuning.sweep_plot
    spots = plot.points.points()
    assert len(spots) == 7
    assert spots[0].pos().x() < spots[-1].pos().x()
    assert spots[0].pos().y() > spots[3].pos().y()
    plot.grab()
    at = plot.mapFromScene(plot.getViewBox().mapViewToScene(spots[0].pos()))
    app.qtbot.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=at)
    assert app.widget.form.settings().alpha == spots[0].data()


def test_scrubbing_the_flow_and_paths(app):
    template, _ = app.add_pair()
    transform = app.register().result.transform
    final, teaching = app.layer("warped").data, app.widget.teaching
    teaching.scrubber.setValue(0)
    app.wait()
    assert np.abs(app.layer("warped").data - final).mean() > 0.002
    teaching.scrubber.setValue(teaching.scrubber.maximum())
    app.wait()
    np.testing.assert_array_equal(app.layer("warped").data, final)

    teaching.flow_button.click()
    flow = app.layer("flow").data
    assert not isinstance(flow, np.ndarray)
    assert app.viewer.dims.nsteps[0] == len(flow)
    np.testing.assert_allclose([flow[0], flow[-1]], [template.data, final], atol=1e-4)
    teaching.flow_button.click()
    assert app.viewer.dims.ndim == 2

    teaching.points.layer = app.viewer.add_points([[20, 30]])
    teaching.paths_button.click()
    app.wait()
    segments = app.layer("paths").data
    np.testing.assert_allclose(
        [segments[0, 0], segments[-1].sum(0)],
        [[20, 30], transform.apply_points([20, 30])],
        atol=1e-4,
    )


@pytest.mark.parametrize("key", ["gaussian", "gated_pet"])
def test_the_chooser_replaces_the_last_demo_and_brings_settings(app, key):
    own = app.viewer.add_image(np.eye(5))
    for name in ("c_shape", key):
        app.widget.teaching.demos.setCurrentIndex(list(SAMPLES).index(name))
        app.widget.teaching.load_button.click()
        app.wait()
    assert app.viewer.layers[0] is own
    assert all(SAMPLES[key].name in layer.name for layer in app.viewer.layers[1:])
    assert (app.widget.form.settings().model, app.widget.hint.text()) == (
        "mass",
        SAMPLES[key].watch,
    )
    assert app.register().figures.mismatch_removed > 0.95
