"""Which pair, settings and result are current, the second time too."""

import numpy as np
import pytest
from helpers import texture, warped_pair
from napari.layers._source import layer_source

from napari_laglddmm import Settings


def chosen(app):
    return [choice.currentText() for choice in app.widget.inputs.images.values()]


@pytest.mark.windowless
def test_choices_fill_in_by_name_skip_outputs_and_swap(app):
    template, reference, _ = warped_pair()
    fixed = app.viewer.add_image(reference, name="fixed")
    moving = app.viewer.add_image(template, name="other")
    assert chosen(app) == ["other", "fixed"]
    app.register()
    assert app.widget.inputs.images["template"].layers == [fixed, moving]
    app.click("Swap")
    moving.name = "renamed"
    assert chosen(app) == ["fixed", "renamed"]


@pytest.mark.windowless
def test_two_channels_of_one_image_are_not_paired(app):
    app.viewer.add_image(texture((2, 30, 30)), channel_axis=0, name=["red", "green"])
    assert chosen(app) == ["red", ""]
    app.viewer.add_image(texture((30, 30)), name="other")
    assert chosen(app) == ["red", "other"]
    app.viewer.layers.clear()
    with layer_source(path="one_file.tif"):
        for seed, name in enumerate(("first", "second")):
            app.viewer.add_image(texture((30, 30), seed), name=name)
    assert chosen(app) == ["first", ""]


@pytest.mark.windowless
def test_a_demos_settings_go_with_the_demo(app):
    app.set(regularizer="curvature")
    app.load("c_shape")
    settings = app.widget.settings
    assert "Distance ssd, Pre-alignment none" in settings.differences.text()
    app.set(alpha=3.0)
    for image in warped_pair()[:2]:
        app.viewer.add_image(image, name="own")
    assert chosen(app) == ["own", "own [1]"]
    assert settings.differences.text() == "Changed from default: Regulariser curvature"
    assert app.widget.job.hint.isHidden()
    app.click("Reset")
    assert app.state.settings.checked() == Settings()
    assert not settings.differences.isVisibleTo(settings)


@pytest.mark.windowless
def test_nothing_outlives_its_pair_and_all_comes_back_with_it(app):
    first = app.add_pair()
    mask = app.viewer.add_labels(np.ones((48, 56), int))
    app.region("match", "reference").layer = mask
    first[0].data = first[0].data.copy()
    run = app.register()
    app.add_pair((40, 40), "cd")
    assert (app.verdict, app.widget.guide.region.layer) == ("", None)
    assert app.widget.plots.convergence.isHidden()
    assert app.widget.tuning.table.rowCount() == 0
    assert not app.button("Save transform…").isEnabled()
    app.choose(*first)
    assert (app.state.run, app.widget.guide.region.layer) == (run, mask)
    assert app.verdict.startswith("Good")
    assert "have changed" not in app.verdict


@pytest.mark.windowless
def test_a_second_result_lies_on_top_and_the_first_is_kept_once(app):
    first = app.add_pair()
    app.register()
    warped, values = app.layer("a warped"), app.layer("a warped").data.copy()
    second = app.add_pair(names="cd", seed=3)
    app.register()
    names = [layer.name for layer in app.viewer.layers]
    assert names[:6] == ["a", "b", "a warped", "c", "d", "c warped"]
    assert app.viewer.layers[2] is warped
    np.testing.assert_array_equal(warped.data, values)
    for pair in (first, second, first, second):
        app.choose(*pair)
        assert sorted(each.name for each in app.viewer.layers if "warped" in each.name) == [
            "a warped",
            "c warped",
        ]
    app.choose(*first[::-1])
    assert app.viewer.layers[-1].name == "overlay"


def test_reopening_the_dock_finds_its_work(app):
    app.add_pair()
    app.set(alpha=2.0)
    app.register()
    layers, verdict = list(app.viewer.layers), app.verdict
    app.viewer.window.remove_dock_widget(app.dock)
    app.widget.deleteLater()
    app.qtbot.wait(50)
    app.open_dock()
    assert (app.verdict, app.widget.settings.controls["alpha"].value()) == (verdict, 2)
    app.register()
    assert list(app.viewer.layers) == layers


@pytest.mark.parametrize(
    "change",
    [
        lambda app: app.set(alpha=9.0),
        lambda app: setattr(app.viewer.layers["a"], "translate", (3, 0)),
        lambda app: app.viewer.layers["mask"].paint((9, 9), 0),
    ],
)
@pytest.mark.windowless
def test_a_result_says_when_it_is_out_of_date(app, change):
    app.add_pair()
    app.region("match", "template").layer = app.viewer.add_labels(
        np.ones((48, 56), int), name="mask"
    )
    app.register()
    assert "have changed" not in app.verdict
    change(app)
    assert "have changed" in app.verdict


def test_a_2d_pair_is_brought_into_view_after_a_volume(app):
    app.add_pair((12, 14, 16), translate=(0, 500, 500))
    app.register()
    app.add_pair(names="cd")
    assert app.register().result.progress == 1
    np.testing.assert_allclose(app.viewer.scene.camera.center[1:], (23.5, 27.5), atol=0.1)
