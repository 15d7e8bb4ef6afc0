"""Tuning by eye, and showing how it works."""

import numpy as np
import pytest
from qtpy.QtCore import Qt

from napari_laglddmm import Settings
from napari_laglddmm.gui.actions.live_run import register
from napari_laglddmm.gui.state import past_runs
from napari_laglddmm.samples import SAMPLES


@pytest.mark.windowless
def test_a_change_restarts_warm_and_register_repeats_cold(app):
    app.add_pair()
    app.set(alpha=1.0)
    cold = app.register()
    app.widget.settings.follow.setChecked(True)
    app.next_frame(lambda: app.widget.settings.slider.setValue(20))
    app.wait()
    warm = app.state.run
    assert (warm.is_warm, warm.figures.alpha, "Warm start" in app.verdict) == (True, 10, True)
    assert warm.result.history[0].level == 1
    assert "warm" in app.widget.tuning.table.item(0, 0).text()
    app.set(alpha=1.0)
    again = app.register()
    assert not again.is_warm
    np.testing.assert_array_equal(again.result.velocity, cold.result.velocity)


@pytest.mark.windowless
def test_only_the_newest_run_draws(app):
    app.add_pair()
    app.start_endless()
    drawn = []
    app.set(alpha=7.0, time_steps=1, max_iterations=5)
    register(app.controller, warm=True)
    app.controller.frame_drawn.connect(lambda result: drawn.append(result.settings.alpha))
    app.wait()
    assert set(drawn) == {7.0}
    assert len(app.state.runs) == 1


@pytest.mark.windowless
def test_unticking_auto_pins_the_chosen_alpha(app):
    app.add_pair()
    chosen = app.register().figures.alpha
    app.widget.settings.auto.click()
    assert app.state.settings.checked().alpha == chosen


@pytest.mark.windowless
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
    settings = app.state.settings.checked()
    assert (settings.alpha, settings.regularizer) == (50, "curvature")


@pytest.mark.windowless
def test_runs_and_iterations_keep_to_their_memory(app, monkeypatch):
    for limit in ("_MOST_BYTES", "_MOST_TIMELINE_BYTES"):
        monkeypatch.setattr(past_runs, limit, 40_000)
    app.add_pair()
    for _ in range(3):
        history = app.register().result.history
    assert [entry.number for entry in app.state.runs] == [2, 3]
    assert len(app.state.timeline) < len(history)
    ends = [result.level for result in app.state.timeline if result.stop_reason]
    assert ends == list(range(history[-1].level + 1))


@pytest.mark.windowless
def test_the_sweep_keeps_its_runs_and_shows_each_at_once(app):
    _, reference = app.add_pair()
    app.widget.sections["Tune and compare"].header.click()
    app.click("Sweep alpha")
    tuning, misses = app.widget.tuning, []
    assert len(app.state.sweep) == 7
    for index, run in reversed(list(enumerate(app.state.sweep))):
        tuning.slider.setValue(index)
        assert (app.controller.is_busy, app.state.run) == (False, run)
        assert app.state.settings.checked().alpha == run.figures.alpha
        misses.append(np.abs(app.layer("warped").data - reference.data).mean())
    assert misses[0] > misses[1] > misses[3]

    plot = tuning.plot
    plot.grab()
    at = plot.mapFromScene(plot.getViewBox().mapViewToScene(plot.points.points()[6].pos()))
    app.qtbot.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=at)
    chosen = app.state.run
    assert chosen is app.state.sweep[6]
    np.testing.assert_array_equal(app.register().result.velocity, chosen.result.velocity)


@pytest.mark.windowless
def test_scrubbing_and_paths(app):
    app.add_pair()
    transform = app.register().result.transform
    final, teaching = app.layer("warped").data, app.widget.teaching
    teaching.scrubber.setValue(0)
    app.wait()
    assert np.abs(app.layer("warped").data - final).mean() > 0.002
    teaching.scrubber.setValue(teaching.scrubber.maximum())
    app.wait()
    np.testing.assert_array_equal(app.layer("warped").data, final)

    teaching.points.layer = app.viewer.add_points([[20, 30]])
    app.click("Show paths")
    segments = app.layer("paths").data
    np.testing.assert_allclose(
        [segments[0, 0], segments[-1].sum(0)],
        [[20, 30], transform.apply_points([20, 30])],
        atol=1e-4,
    )


def test_the_flow_plays_on_an_axis_named_t_with_grid_and_jacobian(app):
    template, _ = app.add_pair()
    app.register()
    final, jacobian, dims = app.layer("warped").data, app.layer("Jacobian").data, app.viewer.dims
    app.click("Play the flow")
    app.qtbot.waitUntil(lambda: dims.point[0] > 0.1, timeout=30_000)
    app.click("Pause the flow")
    flow = app.layer("flow").data
    assert (dims.axis_labels[0], dims.range[0][:2]) == ("t", (0, 1))
    np.testing.assert_allclose([flow[0], flow[-1]], [template.data, final], atol=1e-4)
    assert {"flow", "deformed grid", app.layer("Jacobian").name} <= app.visible
    grids = []
    for time, expected in ((0, 1), (1, jacobian)):
        dims.set_point(0, time)
        np.testing.assert_allclose(app.layer("Jacobian").data, expected, atol=1e-3)
        grids.append(app.layer("grid").data)
    assert np.abs(grids[0] - grids[1]).mean() > 0.1
    app.click("End the flow")
    assert (dims.ndim, app.layer("warped").visible) == (2, True)


@pytest.mark.windowless
def test_the_chooser_replaces_the_last_demo_and_brings_settings(app):
    own = app.viewer.add_image(np.eye(5))
    app.load("c_shape")
    app.load("gaussian")
    assert [layer.name for layer in app.viewer.layers] == [
        own.name,
        "Rings template",
        "Rings reference",
    ]
    assert app.state.settings.checked() == Settings(model="mass")
    assert app.widget.job.hint.text() == SAMPLES["gaussian"].watch
    assert app.register().figures.mismatch_removed > 0.95
