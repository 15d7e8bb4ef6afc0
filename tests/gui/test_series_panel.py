"""A time series in the widget."""

import nibabel
import numpy as np
import pytest
from dicom_files import save_gated_pet
from helpers import ball

from napari_laglddmm import load_transform


def moving_ball(count, shape=(24, 24)):
    return np.stack([np.roll(ball(shape, 5), shift % 4, 1) for shift in range(count)])


def test_a_series_with_another_channel_is_shown_and_saved(app, tmp_path):
    frames = moving_ball(3, (20, 24, 24))
    app.viewer.add_image(frames, name="gates")
    app.viewer.add_image(2 * frames, name="second")
    app.set(model="mass")
    app.widget.series.carry.setChecked(True)
    app.click("Register series")
    assert np.abs(app.layer("second registered").data - 2 * frames[0]).max() < 0.1
    assert app.layer("gates corrected sum").data.sum() == pytest.approx(frames.sum(), rel=1e-3)
    assert "3 frames" in app.verdict
    tiles = [app.layer(f"view: {name}") for name in ("one gate", "plain sum", "corrected sum")]
    np.testing.assert_allclose(
        [t.data for t in tiles], [frames[0], frames.mean(0), frames[0]], atol=0.05
    )
    assert len({tuple(tile.contrast_limits) for tile in tiles}) == 1

    app.set(alpha=5.0)
    app.choose(app.viewer.layers["gates"], app.viewer.layers["gates"])
    assert "have changed" in app.verdict
    app.will_answer(tmp_path)
    app.click("Save transforms…")
    moved = load_transform(tmp_path / "frame_0002.laglddmm").apply(frames[2])
    np.testing.assert_allclose(moved, app.layer("gates registered").data[2], atol=1e-5)


@pytest.mark.windowless
def test_pause_holds_a_series_and_stop_keeps_its_finished_frames(app, tmp_path):
    frames = moving_ball(200)
    app.viewer.add_image(frames, name="frames")
    app.button("Register series").click()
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
    app.click("Register series")
    assert "100.0% of the frames' activity: 2.25 MBq" in app.verdict
    assert (
        np.abs(app.layer(f"{layer.name} corrected sum").data / 3 - frames[0]).max()
        < 0.1 * frames.max()
    )
    app.layer("registered").save(str(tmp_path / "a.nii"), plugin="napari-laglddmm")
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms()[3] == 0.125
    app.viewer.layers.remove(layer)
    assert app.state.settings.values["model"] == "intensity"
