import threading

import pytest
from helpers import warped_pair

from napari_laglddmm.gui.registration_widget import RegistrationWidget

TIMEOUT = 120_000


class Driver:
    """Works the Registration widget as a user would."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        self.widget = RegistrationWidget(viewer)
        self.dock = viewer.window.add_dock_widget(self.widget)
        self.controller = self.widget.controller

    def add_pair(self, shape=(48, 56), **attributes):
        template, reference, _ = warped_pair(shape)
        return [
            self.viewer.add_image(image, name=name, **attributes)
            for image, name in ((template, "a"), (reference, "b"))
        ]

    def set(self, **settings):
        self.widget.form.load(self.widget.form.settings().replace(**settings))

    def wait(self, runner=None):
        runner = runner or self.controller.runner
        self.qtbot.waitUntil(lambda: runner.task is None, timeout=TIMEOUT)

    def register(self):
        self.widget.register_button.click()
        self.wait()
        return self.controller.entry

    def step(self):
        """Click Step, and return the result that is then drawn."""
        with self.qtbot.waitSignal(self.controller.frame_drawn, timeout=TIMEOUT) as signal:
            self.widget.step_button.click()
        return signal.args[0]

    def start_endless(self):
        """Start a run that will not end by itself, and wait until the flow is drawn."""
        self.set(tolerance=0, max_iterations=10_000, time_steps=200, levels=1, alpha=1e-4)
        with self.qtbot.waitSignal(
            self.controller.frame_drawn,
            timeout=TIMEOUT,
            check_params_cb=lambda r: r.level and r.iteration,
        ):
            self.widget.register_button.click()

    def layer(self, word):
        (found,) = (layer for layer in self.viewer.layers if word in layer.name)
        return found

    @property
    def message(self):
        return self.widget.progress.message.text()

    @staticmethod
    def threads():
        return [thread for thread in threading.enumerate() if thread.name.startswith("laglddmm")]


@pytest.fixture
def drive():
    return Driver


@pytest.fixture
def app(make_napari_viewer, qtbot):
    driver = Driver(make_napari_viewer(), qtbot)
    yield driver
    qtbot.waitUntil(lambda: not driver.threads(), timeout=10_000)
