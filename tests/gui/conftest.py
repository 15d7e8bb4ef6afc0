import gc
import threading

import pytest
from helpers import warped_pair
from napari.components import ViewerModel
from qtpy.QtWidgets import QFileDialog, QLabel, QPushButton

from napari_laglddmm.gui.actions import warm_up
from napari_laglddmm.gui.layers.placement import CARRIED, DRAWN, OUTPUT
from napari_laglddmm.gui.panels.job_panel import JOBS
from napari_laglddmm.gui.registration_widget import RegistrationWidget

TIMEOUT = 120_000


class Driver:
    """Works the Registration widget through its controls."""

    def __init__(self, viewer, qtbot, monkeypatch):
        self.viewer, self.qtbot, self._monkeypatch = viewer, qtbot, monkeypatch
        self.open_dock()
        self.controller = self.widget.controller
        self.state, self.bar = self.controller.state, self.widget.run_bar

    def open_dock(self):
        self.widget = RegistrationWidget(self.viewer)
        if hasattr(self.viewer, "window"):
            self.dock = self.viewer.window.add_dock_widget(self.widget)
        else:
            self.qtbot.addWidget(self.widget)

    def add_pair(self, shape=(48, 56), names="ab", seed=0, **attributes):
        layers = [
            self.viewer.add_image(image, name=name, **attributes)
            for image, name in zip(warped_pair(shape, seed=seed), names, strict=False)
        ]
        self.choose(*layers)
        return layers

    def choose(self, template, reference):
        images = self.widget.inputs.images
        images["template"].layer, images["reference"].layer = template, reference
        self.wait()

    def pick(self, combo, value):
        combo.setCurrentIndex(index := combo.findData(value))
        combo.activated.emit(index)
        self.wait()

    def load(self, key):
        self.pick(self.widget.job.demos, key)

    def choose_job(self, job):
        self.widget.job.tabs.setCurrentIndex(list(JOBS).index(job))
        self.wait()

    def register_series(self):
        if self.state.job == "pair":
            self.choose_job("series")
        self.click("Register")
        return self.state.shown_series

    def region(self, purpose, role="reference"):
        """Set the brush's purpose, and return the list that chooses its layer."""
        self.pick(self.widget.guide.purpose, purpose)
        self.pick(self.widget.guide.side, role)
        return self.widget.guide.region

    def open_pair(self, *paths):
        for path, button in zip(paths, self.widget.inputs.open_buttons.values(), strict=True):
            self.will_answer(path)
            button.click()
            self.wait()
        return [choice.image for choice in self.state.pair.choices]

    def save(self, text, path):
        self.will_answer(path)
        self.click(text)
        assert self.message.startswith("Saved"), self.message
        return path

    def set(self, **settings):
        for name, value in settings.items():
            self.state.settings.set(name, value)
        self.controller.update()

    def wait(self):
        self.qtbot.waitUntil(lambda: not self.controller.is_busy, timeout=TIMEOUT)

    def button(self, text):
        (found,) = (b for b in self.widget.findChildren(QPushButton) if b.text() == text)
        return found

    def click(self, text):
        assert self.button(text).isEnabled()
        self.button(text).click()
        self.wait()

    def will_answer(self, path, *more):
        names = [str(each) for each in (path, *more)]
        self._monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_, **__: (names, ""))
        for name in ("getOpenFileName", "getSaveFileName"):
            self._monkeypatch.setattr(QFileDialog, name, lambda *_, **__: (str(path), ""))
        self._monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))

    def register(self):
        self.click("Register")
        return self.state.run

    def next_frame(self, action=lambda: None, condition=lambda _: True):
        drawn = []

        def note(result):
            drawn.extend([result] * bool(condition(result)))

        self.controller.frame_drawn.connect(note)
        action()
        self.qtbot.waitUntil(lambda: bool(drawn), timeout=TIMEOUT)
        self.controller.frame_drawn.disconnect(note)
        return drawn[0]

    def step(self):
        """Click Step, and return the result that is then drawn."""
        return self.next_frame(self.bar.step_button.click)

    def start_endless(self):
        """Start a run that will not end by itself, and wait until the flow is drawn."""
        self.set(tolerance=0, max_iterations=10_000, time_steps=200, levels=1, alpha=1e-4)
        self.next_frame(self.bar.register_button.click, lambda r: r.level and r.iteration)

    def layer(self, word):
        (found,) = (layer for layer in self.viewer.layers if word in layer.name)
        return found

    @property
    def visible(self):
        return {layer.name for layer in self.viewer.layers if layer.visible}

    @property
    def message(self):
        return self.widget.run_bar.progress.message.text()

    @property
    def verdict(self):
        panel = self.widget.verdict
        labels = [] if panel.isHidden() else panel.findChildren(QLabel)
        return "\n".join(label.text() for label in labels if label.isVisibleTo(panel))

    @staticmethod
    def threads():
        return [thread for thread in threading.enumerate() if thread.name.startswith("laglddmm")]


@pytest.fixture(autouse=True)
def quick_collections():
    """napari collects garbage several times in each test, which need not visit older objects."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def drive(qtbot, monkeypatch):
    monkeypatch.setattr(warm_up, "_rehearse", lambda *_: None)
    yield lambda viewer: Driver(viewer, qtbot, monkeypatch)
    qtbot.waitUntil(lambda: not Driver.threads(), timeout=10_000)


@pytest.fixture
def app(drive, request):
    """The widget in a real viewer, or beside its model, where layers are added much faster."""
    is_windowless = request.node.get_closest_marker("windowless")
    viewer = ViewerModel() if is_windowless else request.getfixturevalue("make_napari_viewer")()
    driver, faults = drive(viewer), []
    driver.wait()
    viewer.layers.events.inserted.connect(lambda event: _note_units(viewer, event.value, faults))
    yield driver
    assert not faults


def _note_units(viewer, layer, faults):
    """No layer of ours may be the one that makes napari drop the units."""
    others = [each for each in viewer.layers if each is not layer]
    is_ours = layer.metadata.keys() & {OUTPUT, CARRIED, DRAWN}
    if is_ours and others and viewer.layers.get_extent(others).units and not viewer.layers.units:
        faults.append(layer.name)
