"""Figures, movies, scripts and commands."""

import shlex

import numpy as np
import pytest
from cut_stacks import cut
from helpers import radius, warped_pair
from PIL import Image as Picture
from qtpy.QtWidgets import QApplication

from napari_laglddmm import Image, load_transform, read_image, write_image
from napari_laglddmm.cli import main


def copied(app, what):
    QApplication.clipboard().clear()
    app.click(f"Copy as {what}")
    return QApplication.clipboard().text()


def test_a_figure_has_print_resolution_and_a_true_scale_bar(app, tmp_path):
    app.add_pair(scale=(2, 2), units="um")
    app.viewer.show()
    app.register()
    app.click("Jacobian")
    with Picture.open(app.save("Save figure…", tmp_path / "a.png")) as figure:
        assert (round(figure.info["dpi"][0]), figure.width > 1500) == (300, True)
        grey = np.asarray(figure.convert("L"))
    image_width = np.ptp(np.flatnonzero((grey[: len(grey) // 2] > 10).any(0)))
    under = grey[(grey[:, 0] > 250).argmax() :][:120]
    bar = max(len(run) for run in bytes((under[75] < 50).tolist()).split(b"\0"))
    assert bar / image_width == pytest.approx(20 / 112, rel=0.02)
    assert app.save("Save report…", tmp_path / "b.png").stat().st_size > 50_000

    final = app.layer("warped").data
    for name, least in (("flow", 21), ("iterations", 10)):
        with Picture.open(app.save(f"Save {name} movie…", tmp_path / f"{name}.gif")) as movie:
            first = np.asarray(movie.convert("L"), int)
            movie.seek(movie.n_frames - 1)
            assert movie.n_frames >= least
            assert np.abs(np.asarray(movie.convert("L")) - first)[:-30].mean() > 1
        assert (app.viewer.dims.ndim, app.state.scene.shown.picture) == (2, "Overlay")
        np.testing.assert_array_equal(app.layer("warped").data, final)


@pytest.mark.windowless
def test_the_script_and_the_command_repeat_a_run_on_their_own(app, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    template, reference, _ = warped_pair()
    write_image(Image(np.stack([reference, template]), (2, 3), unit="um"), "it's a.nrrd")
    write_image(Image(reference, (2, 3), unit="um"), "b.nrrd")
    np.save("mask.npy", (radius(reference.shape) < 22).astype(np.uint8))
    moving, _ = app.open_pair("it's a.nrrd", "b.nrrd")
    app.widget.inputs.frames["template"][0].setValue(1)
    app.will_answer("mask.npy")
    app.widget.guide.open_button.click()
    app.wait()
    app.set(alpha=2.0, regularizer="curvature")
    expected = app.register().result.transform.displacement().data
    assert main(shlex.split(copied(app, "command"))[1:]) == 0
    found = load_transform("registered/transform.laglddmm").displacement().data
    np.testing.assert_allclose(found, expected, atol=1e-4)

    moving.translate = (0, 4, 0)
    expected = app.register().result.transform.displacement().data
    exec(copied(app, "script"), scope := {})
    np.testing.assert_allclose(scope["result"].transform.displacement().data, expected, atol=1e-4)
    assert (copied(app, "command"), "is not used so" in app.message) == ("", True)
    app.viewer.layers["mask"].paint((24, 28), 0)
    assert ("viewer.layers['mask']" in copied(app, "script"), "console" in app.message) == (
        True,
    ) * 2


@pytest.mark.windowless
def test_rounds_from_files_become_one_image_by_click_and_by_command(app, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plane = cut(2)[0][0]
    for number, names in ((10, ("DAPI", "CD8", "CD4")), (9, ("DAPI", "CD3"))):
        channels = np.stack([np.roll(plane, number - 9, 1) * (i + 1) for i in range(len(names))])
        write_image(Image(channels, (1, 1), unit="um", channel_names=names), f"r{number}.ome.tif")
    app.choose_job("sections")
    app.will_answer("r10.ome.tif", "r9.ome.tif")
    app.widget.series.open_button.click()
    app.wait()
    app.pick(app.widget.series.mode, "rounds")
    app.set(motion="translation")
    app.register_series()
    saved = read_image(app.save("Save warped image…", tmp_path / "all.ome.tif"))
    assert saved.channel_names == ("DAPI", "CD3", "DAPI (r10)", "CD8", "CD4")
    np.testing.assert_allclose(saved.data[3, 5:-5, 5:-5], 2 * plane[5:-5, 5:-5], atol=0.03)
    assert main(shlex.split(copied(app, "command"))[1:]) == 0
    np.testing.assert_allclose(read_image("registered/warped.ome.tif").data, saved.data, atol=1e-3)
    exec(copied(app, "script"), scope := {})
    np.testing.assert_allclose(scope["result"].warped.data, saved.data, atol=1e-3)
