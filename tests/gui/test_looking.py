"""Three planes, the doubt, two runs beside each other, a series' overview, and the projector."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ball, texture, warped_pair
from movies import shaking
from qtpy.QtCore import QPointF, Qt
from qtpy.QtWidgets import QDockWidget

from napari_laglddmm import Image, write_image
from napari_laglddmm.gui.canvas.wanted_layers import planes_of


@pytest.mark.windowless
def test_three_planes_are_upright_live_and_linked(app, tmp_path):
    shape, spot = (20, 24, 28), (16, 6, 21)  # Superior, anterior and left.
    for name, image in zip("ab", warped_pair(shape), strict=False):
        values = 0.3 * image + 3 * ball(shape, 2, spot)
        write_image(Image(values, (2, 1, 1), unit="mm"), tmp_path / f"{name}.nii")
    app.open_pair(tmp_path / "a.nii", tmp_path / "b.nii")
    app.step()
    first = app.layer("three planes").data
    app.click("Resume")
    app.viewer.dims.point = np.multiply(spot, (2, 1, 1))
    layer, planes = (
        app.layer("three planes"),
        planes_of(app.state.scene, app.controller.stage.canvas.view),
    )
    assert not np.array_equal(layer.data, first)
    places = []
    for _, (top, left), (height, width) in planes._panels:
        bright = layer.data[0, top : top + height, left : left + width, :3].min(-1) > 245
        places.append(np.median(np.argwhere(bright), axis=0) / (height, width))
    np.testing.assert_allclose(places, [(0.27, 0.77), (0.18, 0.77), (0.18, 0.27)], atol=0.05)

    _, corner, size = planes._panels[2]
    position = layer.data_to_world((0, *(corner + size * (0.72, 0.52))))
    click = SimpleNamespace(position=position, button=1, modifiers=(), type="mouse_release")
    list(app.viewer.mouse_drag_callbacks[-1](app.viewer, click))
    assert app.viewer.dims.point == (10, 12, 21)
    app.click("Three planes")
    assert not any("planes" in each.name for each in app.viewer.layers)


@pytest.mark.windowless
def test_one_click_goes_to_what_does_not_match_and_not_to_blank_ground(app):
    template, reference = (each * ball((96, 96), 40) for each in warped_pair((96, 96))[:2])
    template[22:42, 50:70] = texture((20, 20), 7, 1.5)
    for image in (template, reference):
        app.viewer.add_image(image)
    app.register()
    app.click("Go to the doubt")
    np.testing.assert_allclose(app.viewer.dims.point, (32, 60), atol=10)
    assert {"doubt", "marker"} <= app.visible


@pytest.mark.windowless
def test_another_run_lies_beside_the_result_under_the_same_picture(app):
    app.add_pair()
    app.set(alpha=1e4)
    app.register()
    stiff = app.layer("overlay").data
    app.set(alpha=0.1)
    app.register()
    app.pick(app.widget.tuning.rival, 1)
    beside = app.layer("view: run 1")
    assert beside.extent.world[0, 1] > 56
    shrunk = beside.data[8::16, 8::16].astype(int)
    misses = [np.abs(shrunk - each).mean() for each in (stiff, app.layer("overlay").data)]
    assert misses[0] < 2 < misses[1]
    app.pick(app.widget.tuning.rival, 0)
    assert "view: run 1" not in app.visible


@pytest.mark.windowless
def test_a_series_shows_before_and_after_and_leads_to_its_bad_frame(app):
    frames, _ = shaking(14, (64, 72), photons=100)
    frames[9] = frames[9, ::-1, ::-1]
    app.viewer.add_image(frames, name="movie", scale=(0.5, 2, 2))
    app.choose_job("series")
    app.pick(app.widget.series.mode, "movie")
    assert app.register_series().doubtful == [9]
    assert app.layer("view: before").data is frames
    np.testing.assert_array_equal(app.layer("view: after").data, app.layer("registered").data)
    before, after = (
        app.layer(f"time, {w}").data[:9, 8:-8].std(0).mean() for w in ("before", "after")
    )
    assert after < before / 2
    app.click("Go to a bad frame")
    assert (app.viewer.dims.point[0], app.message[:7]) == (4.5, "Frame 9")
    plot = app.widget.plots.shifts
    plot.grab()
    at = plot.getViewBox().mapViewToScene(QPointF(3, 0))
    plot.scene().sigMouseClicked.emit(SimpleNamespace(scenePos=lambda: at))
    assert (app.viewer.dims.point[0], plot.now.value()) == (1.5, 3)
    app.register_series()
    assert {"movie registered (old)", "movie registered"} <= app.visible


def test_a_presentation_takes_the_window_obeys_keys_and_gives_all_back(app):
    app.add_pair()
    app.viewer.show()
    window, text = app.widget.window(), app.viewer.canvas.overlays.text
    app.register()
    app.click("All four")
    thin, docks = app.layer("grid").data.mean(), window.findChildren(QDockWidget)
    were_shown = [dock.isVisible() for dock in docks]
    app.click("Present")
    assert not any(dock.isVisible() for dock in docks)
    assert app.layer("grid").data.mean() > 1.5 * thin
    with app.qtbot.waitActive(window):
        window.activateWindow()

    def press(key):
        app.qtbot.keyClick(window, key)
        app.wait()

    press(Qt.Key.Key_Left)
    shown = app.state.timeline[-2]
    assert f"iteration {shown.iteration}\nobjective {shown.objective:.4g}" in text.text
    press(Qt.Key.Key_Space)
    app.qtbot.waitUntil(lambda: app.viewer.dims.point[0] > 0.1, timeout=30_000)
    assert (app.state.scene.shown.picture, text.text[:8]) == ("All four", "The flow")
    press(Qt.Key.Key_Space)
    press(Qt.Key.Key_Escape)
    assert ([dock.isVisible() for dock in docks], text.visible) == (were_shown, False)


@pytest.mark.windowless
def test_the_player_goes_round_the_frames_of_a_series(app):
    app.viewer.add_image(texture((4, 9, 9)))
    app.choose_job("series")
    app.viewer.dims.set_point(0, 0)
    player = app.widget.teaching.player
    player.step(-1)
    assert app.viewer.dims.point[0] == 3
    player.toggle(True)
    app.qtbot.waitUntil(lambda: app.viewer.dims.point[0] == 1)
    player.toggle(True)
