"""What a new user meets: one question, few controls, and words without Python's spelling."""

import gc
import sys

import numpy as np
import pytest
from helpers import texture
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QAbstractButton, QAbstractSpinBox, QComboBox, QSlider, QTabBar

from napari_laglddmm import Image, write_image
from napari_laglddmm.gui.state.wording import in_plain_words
from napari_laglddmm.jobs.combinations import _CONFLICTS


def controls(widget):
    kinds = QAbstractButton, QAbstractSpinBox, QComboBox, QSlider, QTabBar
    return [each for kind in kinds for each in widget.findChildren(kind) if each.isVisible()]


def test_each_job_fits_a_small_window_with_named_axes(app, tmp_path):
    widget, values = app.widget, texture((3, 2, 20, 24))
    app.viewer.show()
    app.viewer.window.resize(1280, 720)
    assert widget.job.demos.isVisible()
    path = tmp_path / "lapse.ome.tif"
    write_image(Image(values, (1, 1), stack_axes="tc", channel_names=("a", "<b>" * 30)), path)
    app.open_pair(path, path)
    assert [box.text() for box in widget.inputs.frames["template"][:2]] == [
        "frame 0",
        "channel 0: a",
    ]
    main = [widget.settings.controls[name] for name in ("alpha", "time_steps")]
    for job in ("pair", "series", "sections"):
        app.choose_job(job)
        app.qtbot.wait(50)
        shown = controls(widget)
        assert len(shown) <= 22
        assert {*main, widget.settings.controls["regularizer"].native} <= set(shown)
        assert widget.scroller.widget().width() <= widget.scroller.viewport().width()
        assert widget.scroller.verticalScrollBar().maximum() == 0

    widget.sections["More settings"].header.click()
    app.qtbot.wait(100)
    widget.scroller.verticalScrollBar().setValue(10_000)
    assert 0 <= app.bar.register_button.mapTo(widget, QPoint()).y() < 10


@pytest.mark.windowless
def test_the_layers_suggest_the_job_until_the_user_chooses(app):
    def add_movie():
        return app.viewer.add_image(texture((3, 20, 24)), metadata={"laglddmm_stack_axes": "t"})

    movie = add_movie()
    assert (app.state.job, app.state.stack.layer) == ("series", movie)
    add_movie()
    assert (app.state.job, app.state.pair.is_complete) == ("pair", True)
    app.choose_job("sections")
    app.viewer.add_image(np.eye(9))
    assert app.state.job == "sections"
    app.load("gaussian")
    assert app.state.job == "pair"


@pytest.mark.windowless
def test_each_jobs_result_comes_back_with_it(app):
    app.add_pair((3, 24, 28))
    app.set(motion="translation")
    run, past = app.register(), app.register_series()
    assert (app.state.run, "3 frames" in app.verdict) == (None, True)
    app.choose_job("pair")
    assert (app.state.result, "view: before" in app.visible) == (run, False)
    app.choose_job("series")
    assert (app.state.result, "view: before" in app.visible) == (past, True)


def test_no_refusal_keeps_pythons_spelling():
    for name, others, reason in _CONFLICTS:
        for other in others:
            text = in_plain_words(f"{name} does not go with {other}: {reason}.")
            assert not {"=", "_"} & set(text), text
    assert in_plain_words("alpha=3.nii does not exist.") == "alpha=3.nii does not exist."


@pytest.mark.windowless
def test_a_gap_is_in_pixels_only_where_the_spacing_is_1(app):
    app.add_pair(scale=(3, 3))
    for role, points in (("template", [[40, 60]]), ("reference", [[41, 61]])):
        app.widget.guide.points[role].layer = app.viewer.add_points(points)
    app.register()
    assert app.widget.guide.pairs.item(0).text().strip().endswith(" units")


@pytest.mark.windowless
def test_our_layers_take_any_kind_of_unit(app):
    app.add_pair(units=("s", "um"))
    app.register()
    assert [str(unit) for unit in app.viewer.layers.units] == ["second", "micrometer"]


@pytest.mark.windowless
def test_the_interpreter_is_left_as_it_was_found(app):
    app.add_pair()
    gc.unfreeze()
    before = sys.getswitchinterval(), gc.isenabled(), gc.get_freeze_count()
    app.register()
    assert (sys.getswitchinterval(), gc.isenabled(), gc.get_freeze_count()) == before


def test_units_that_disagree_are_warned_of_once(app, monkeypatch):
    warnings = []
    monkeypatch.setattr("napari._vispy.canvas.show_warning", warnings.append)
    app.viewer.add_points(units="mm")
    app.add_pair()
    app.viewer.screenshot(flash=False)
    count = len(warnings)
    app.register()
    app.click("Side by side")
    app.click("Overlay")
    app.viewer.screenshot(flash=False)
    assert len(warnings) == count > 0
