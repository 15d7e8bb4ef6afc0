"""A time series in the widget."""

import nibabel
import numpy as np
import pytest
from dicom_files import save_gated_pet
from helpers import ball, texture
from movies import motion_left, shaking

from napari_laglddmm import load_transform, read_image


def moving_ball(count, shape=(24, 24)):
    return np.stack([np.roll(ball(shape, 5), shift % 4, 1) for shift in range(count)])


def test_a_series_with_another_channel_is_shown_and_saved(app, tmp_path):
    frames = moving_ball(3, (20, 24, 24))
    app.viewer.add_image(frames, name="gates")
    app.viewer.add_image(2 * frames, name="second")
    app.set(model="mass")
    app.choose_job("series")
    app.widget.series.layer.layer = app.viewer.layers["gates"]
    app.widget.series.carry.setChecked(True)
    app.register_series()
    assert np.abs(app.layer("second registered").data - 2 * frames[0]).max() < 0.1
    assert app.layer("gates corrected sum").data.sum() == pytest.approx(frames.sum(), rel=1e-3)
    assert "3 frames" in app.verdict
    tiles = [app.layer(f"view: {name}") for name in ("one gate", "plain sum", "corrected sum")]
    np.testing.assert_allclose(
        [t.data for t in tiles], [frames[0], frames.mean(0), frames[0]], atol=0.05
    )
    assert len({tuple(tile.contrast_limits) for tile in tiles}) == 1

    app.set(alpha=5.0)
    assert "have changed" in app.verdict
    app.will_answer(tmp_path)
    app.click("Save transforms…")
    moved = load_transform(tmp_path / "frame_0002.laglddmm").apply(frames[2])
    np.testing.assert_allclose(moved, app.layer("gates registered").data[2], atol=1e-5)


@pytest.mark.windowless
def test_pause_holds_a_series_and_stop_keeps_its_finished_frames(app, tmp_path):
    frames = moving_ball(200)
    app.viewer.add_image(frames, name="frames")
    app.choose_job("series")
    app.button("Register").click()
    task = app.controller.runner.task
    app.qtbot.waitUntil(lambda: task.progress > 0.02, timeout=60_000)
    app.bar.pause_button.click()
    app.qtbot.wait(300)
    held = task.progress
    app.qtbot.wait(700)
    assert task.progress == held
    app.click("Stop")
    assert "Stopped early" in app.verdict
    app.will_answer(tmp_path)
    app.click("Save transforms…")
    finished = [int(path.stem[-4:]) for path in tmp_path.iterdir()]
    assert 4 < len(finished) < 100
    registered = app.layer("registered").data
    assert np.abs(registered[finished] - frames[0]).max() < 0.2
    np.testing.assert_allclose(
        np.delete(registered, finished, 0), np.delete(frames, finished, 0), atol=1e-6
    )


@pytest.mark.windowless
def test_gated_pet_opens_as_one_layer_and_one_click_gives_its_sum(app, tmp_path, npe2pm):
    npe2pm.register("napari-laglddmm")
    frames = save_gated_pet(tmp_path / "pet")
    slices = sorted(map(str, (tmp_path / "pet").iterdir()))
    for stack in (False, True):
        app.viewer.layers.clear()
        (layer,) = app.viewer.open(slices, plugin="napari-laglddmm", stack=stack)
    app.wait()
    app.register_series()
    assert "100.0% of the frames' activity: 2.25 MBq" in app.verdict
    assert (
        np.abs(app.layer(f"{layer.name} corrected sum").data / 3 - frames[0]).max()
        < 0.1 * frames.max()
    )
    app.layer("registered").save(str(tmp_path / "a.nii"), plugin="napari-laglddmm")
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms()[3] == 0.125
    app.viewer.layers.remove(layer)
    assert app.state.settings.values["model"] == "intensity"


@pytest.fixture
def movie(app):
    frames, truth = shaking(10, (64, 72), photons=100)
    app.viewer.add_image(frames, name="movie", scale=(0.5, 2, 2))
    app.choose_job("series")
    app.pick(app.widget.series.mode, "movie")
    app.register_series()
    assert motion_left(app.state.shown_series.result, truth, spacing=2) < 0.2
    return frames


def test_the_comparisons_follow_the_slider(app, movie):
    assert tuple(app.layer("registered").scale) == (0.5, 2, 2)
    app.click("Difference")
    for frame in (2, 7):
        app.viewer.dims.set_point(0, frame / 2)
        app.wait()
        warped = app.state.scene.frame.warped.data
        np.testing.assert_array_equal(warped, app.layer("registered").data[frame])
        assert np.abs(app.layer("difference").data[8:-8, 8:-8] - 128.0).mean() < 8
    for name in ("Blink", "Side by side", "All four", "Overlay", "Doubt", "Doubt", "Overlay"):
        app.click(name)
        assert app.message == ""
    assert app.visible == {"movie", "movie registered"}


@pytest.mark.windowless
def test_points_tracks_and_labels_follow_a_series_and_its_file(app, movie, tmp_path):
    series, scale, panel = app.state.shown_series.result, (0.5, 2, 2), app.widget.apply
    tracks = np.array([[5, 1, 20, 30], [5, 6, 22, 31.0]])
    expected = series.apply_points(tracks * [1, 1, 2, 2]) / [1, 1, 2, 2]
    app.will_answer(tmp_path / "movie.laglddmm")
    app.click("Save transform…")
    for layer in (
        app.viewer.add_tracks(tracks, name="cell", scale=scale),
        app.viewer.add_points(tracks[:, 1:], name="spots", scale=scale),
    ):
        panel.layer.layer = layer
        app.click("Apply")
        moved = app.layer(f"{layer.name} warped")
        np.testing.assert_allclose(moved.data[:, -3:], expected[:, 1:])
        assert tuple(moved.scale) == scale
        panel.load(tmp_path / "movie.laglddmm")
    drawn = (ball((64, 72), 9) > 0.5).astype(np.uint8)
    panel.layer.layer = app.viewer.add_labels(drawn, name="region", scale=(2, 2))
    panel.inverse.setChecked(True)
    app.click("Apply")
    np.testing.assert_array_equal(
        app.layer("region warped").data, series.inverse.apply_labels(drawn)
    )


@pytest.mark.windowless
def test_the_frames_the_table_and_the_report_are_saved(app, movie, tmp_path):
    saves = {
        "Save warped image…": "a.ome.tif",
        "Save motion table…": "a.csv",
        "Save report…": "a.png",
    }
    for button, name in saves.items():
        app.will_answer(tmp_path / name)
        app.click(button)
    np.testing.assert_array_equal(read_image(tmp_path / "a.ome.tif"), app.layer("registered").data)
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 11
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert len(app.widget.plots.shifts.getPlotItem().curves) == 2


@pytest.mark.windowless
def test_a_mask_painted_in_one_frame_counts_for_all(app):
    frames, truth = shaking(6, bend=0, photons=50)
    frames[:, :, :64] = 600 * texture((96, 64), 9, 1.5)
    painted = np.zeros(frames.shape, np.uint8)
    painted[3, :, 72:] = 1
    app.viewer.add_image(frames, name="movie")
    app.choose_job("series")
    app.region("match").layer = app.viewer.add_labels(painted)
    app.set(motion="translation")
    app.register_series()
    assert motion_left(app.state.shown_series.result, truth) < 0.15


@pytest.mark.windowless
def test_one_frames_transform_says_that_it_moves_all_frames_alike(app):
    app.add_pair()
    app.register()
    app.widget.apply.layer.layer = app.viewer.add_image(np.ones((4, 48, 56)), name="frames")
    app.click("Apply")
    assert "All 4 frames were moved by this one transform" in app.message
