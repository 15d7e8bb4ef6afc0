"""Whatever happens in mid-run, nothing crashes, hangs or leaks."""

import gc
import weakref

import napari
import numpy as np
import pytest
from qtpy.QtWidgets import QWidget

from napari_laglddmm import write_image
from napari_laglddmm.gui.state import past_runs
from napari_laglddmm.solver.schemes import descent

DRAWN = 6  # The four live layers, the outline and the overlay.


def rename_all(app):
    for layer in app.viewer.layers:
        layer.name = f"my {layer.name}"


ACTIONS = {
    "delete input": lambda app: app.viewer.layers.remove(app.viewer.layers["a"]),
    "delete output": lambda app: app.viewer.layers.remove(app.layer("warped")),
    "add another": lambda app: app.viewer.add_image(np.eye(9)),
    "rename": rename_all,
    "3D": lambda app: setattr(app.viewer.dims, "ndisplay", 3),
    "reorder": lambda app: app.viewer.dims.roll(),
    "click again": lambda app: [app.bar.register_button.click() for _ in range(2)],
}


# A window takes seconds, and three of them can go wrong without one.
CASES = [
    pytest.param(
        name, marks=[pytest.mark.windowless] * (name in ("rename", "click again", "add another"))
    )
    for name in ACTIONS
]


@pytest.mark.parametrize("action", CASES)
def test_the_run_goes_on_and_the_widget_works_again(app, action):
    app.add_pair((16, 20, 24))
    app.start_endless()
    ACTIONS[action](app)
    app.next_frame()
    app.bar.stop_button.click()
    app.wait()
    assert "Stopped early" in app.verdict
    assert len(app.state.runs) == 1
    assert any("warped" in layer.name for layer in app.viewer.layers) == (action != "delete output")

    app.viewer.layers.clear()
    app.viewer.dims.ndisplay = 2
    app.add_pair()
    app.set(tolerance=1e-3, max_iterations=5, time_steps="auto", alpha="auto")
    assert app.register().result.progress == 1
    assert len(app.viewer.layers) == 2 + DRAWN


def test_deleting_every_layer_ends_the_run(app):
    app.add_pair()
    app.start_endless()
    app.viewer.layers.clear()
    app.wait()
    assert (len(app.viewer.layers), app.state.all_runs, app.verdict) == (0, [], "")


@pytest.mark.windowless
def test_opening_a_file_keeps_the_run(app, tmp_path):
    first = app.add_pair()
    write_image(np.eye(20), tmp_path / "c.tif")
    app.start_endless()
    app.will_answer(tmp_path / "c.tif")
    app.widget.inputs.open_buttons["template"].click()
    app.qtbot.waitUntil(lambda: app.state.pair.template.image.name == "c", timeout=30_000)
    app.next_frame()
    app.click("Stop")
    assert ("a to b ended" in app.message, app.verdict) == (True, "")
    assert [layer.name for layer in app.viewer.layers] == ["a", "b", "a warped", "c"]
    app.choose(*first)
    assert "Stopped early" in app.verdict


def test_a_cancelled_close_keeps_the_run(app, monkeypatch):
    app.add_pair()
    app.viewer.show()
    app.start_endless()
    with monkeypatch.context() as patch:
        patch.setattr(type(app.widget.window()), "closeEvent", lambda _, event: event.ignore())
        assert not QWidget.close(app.widget.window())
    app.next_frame()
    assert app.controller.is_solving
    app.widget.window().hide()
    assert not app.threads()


@pytest.mark.parametrize("paused", [False, True])
def test_removing_the_dock_ends_the_thread(app, paused):
    app.add_pair()
    app.start_endless()
    if paused:
        app.bar.pause_button.click()
    app.viewer.window.remove_dock_widget(app.dock)
    app.qtbot.addWidget(app.widget)
    assert not app.threads()
    app.wait()
    assert app.state.runs == []


def test_closing_the_viewer_ends_the_thread(drive, qtbot):
    viewer = napari.Viewer(show=False)
    app = drive(viewer)
    app.add_pair()
    app.start_endless()
    viewer.close()
    assert not app.threads()
    qtbot.wait(100)
    assert len(viewer.layers) == 0


@pytest.mark.parametrize(
    ("error", "text"),
    [(RuntimeError("<b>boom"), "RuntimeError: <b>boom"), (MemoryError(), "Out of memory")],
)
@pytest.mark.windowless
def test_a_fault_in_the_solver_is_shown(app, monkeypatch, error, text):
    def fail(*_):
        raise error

    app.add_pair()
    with monkeypatch.context() as patch:
        patch.setattr(descent, "armijo", fail)
        assert app.register() is None
    assert text in app.message
    assert app.register().result.progress == 1


@pytest.mark.windowless
def test_bad_input_is_shown(app):
    app.register()
    assert "Choose a template, which moves" in app.message
    app.viewer.add_image(np.ones((9, 9)))
    app.viewer.add_image(np.eye(9))
    app.register()
    assert "template is constant" in app.message
    assert len(app.viewer.layers) == 2


@pytest.mark.windowless
def test_many_runs_leak_neither_layers_nor_results(app, monkeypatch):
    monkeypatch.setattr(past_runs, "MOST_RUNS", 3)
    app.add_pair((16, 18))
    app.set(prealign="none", max_iterations=1)
    transforms, pictures = [], []
    for _ in range(8):
        transforms.append(weakref.ref(app.register().result.transform))
        pictures.append(weakref.ref(app.layer("warped").data))
    gc.collect()
    assert len(app.viewer.layers) == 2 + DRAWN
    assert sum(ref() is not None for ref in transforms) == 3
    assert sum(ref() is not None for ref in pictures) <= 2
