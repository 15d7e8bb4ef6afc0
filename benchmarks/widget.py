"""How the widget responds, in a real window of 1366 x 768. It needs a display."""

import os
import time
from collections.abc import Callable
from itertools import pairwise
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
from common import data_folder, in_fresh_process, print_header, print_row, timed


class Window:
    """The demo's window, with the times of its frames and of its event loop's turns."""

    def __init__(self, waits: bool = True) -> None:
        from qtpy.QtCore import QTimer

        from napari_laglddmm.gui.demo import open_demo

        self.viewer = open_demo("c_shape")
        self.viewer.window.set_geometry(0, 0, 1366, 768)
        (self.widget,) = self.viewer.window.dock_widgets.values()
        self.controller, self.bar = self.widget.controller, self.widget.run_bar
        self.frames: list[tuple[float, Any]] = []
        self.turns: list[float] = []
        self.controller.frame_drawn.connect(
            lambda result: self.frames.append((time.perf_counter(), result))
        )
        self._pulse = QTimer()
        self._pulse.timeout.connect(lambda: self.turns.append(time.perf_counter()))
        self._pulse.start(10)
        self.pause(1.0)
        self.warming_up = 1.0 + self.finish() if waits else 0.0

    def until(self, condition: Callable[[], object]) -> float:
        """Run the event loop until the condition holds, and return how long that took."""
        from qtpy.QtCore import QCoreApplication, QEventLoop

        began = time.perf_counter()
        while not condition():
            QCoreApplication.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
        return time.perf_counter() - began

    def pause(self, seconds: float) -> None:
        end = time.perf_counter() + seconds
        self.until(lambda: time.perf_counter() > end)

    def start(self) -> float:
        self.frames.clear()
        self.turns[:] = [time.perf_counter()]
        self.bar.register_button.click()
        return self.turns[0]

    def finish(self) -> float:
        return self.until(lambda: not self.controller.is_busy)

    def alone(self) -> float:
        """Return how long the same registration takes with nothing drawn."""
        from napari_laglddmm import register

        request = self.controller.request()
        images = request.inputs.template, request.inputs.reference
        return timed(lambda: register(*images, settings=request.settings).warped)[1]

    def longest_stall(self) -> float:
        return max(b - a for a, b in pairwise(self.turns))


def first_compile() -> list[tuple[str, str]]:
    window = Window()
    window.start()
    rows = [
        ("First use ever: compiling in the background", f"{window.warming_up:.0f} s"),
        ("First use ever: the C-shape after that", f"{window.finish():.1f} s"),
    ]
    window.viewer.close()
    return rows


def first_click() -> list[tuple[str, str]]:
    with TemporaryDirectory() as empty_cache:
        os.environ["NUMBA_CACHE_DIR"] = empty_cache
        window = Window(waits=False)
        window.start()
        rows = [("First use ever: the C-shape, clicked at once", f"{window.finish():.1f} s")]
        window.viewer.close()
    return rows


def c_shape() -> list[tuple[str, str]]:
    window, first, rates, ratios, changes = Window(), [], [], [], []
    for _ in range(6):
        clicked = window.start()
        ratios.append(window.finish() / window.alone())
        first.append(window.frames[0][0] - clicked)
        rates.append((len(window.frames) - 1) / (window.frames[-1][0] - window.frames[0][0]))
    window.widget.settings.follow.setChecked(True)
    for alpha in (0.0015, 0.004, 0.008, 0.003, 0.001):
        window.widget.settings.controls["alpha"].setValue(alpha)
        changes.append(
            window.until(lambda alpha=alpha: window.frames[-1][1].settings.alpha == alpha)
        )
    window.finish()
    window.viewer.close()
    return [
        ("C-shape, window over no window, first click", f"{ratios[0]:.1f}"),
        ("C-shape, window over no window, later clicks", f"{np.median(ratios[1:]):.1f}"),
        ("C-shape, frames a second", f"{np.median(rates[1:]):.1f}"),
        ("C-shape, all layers shown, first click", f"{first[0]:.2f} s"),
        ("C-shape, first frame, later clicks", f"{np.median(first[1:]):.2f} s"),
        ("C-shape, new frame after a change of alpha", f"{np.median(changes):.2f} s"),
    ]


def fifty_runs() -> list[tuple[str, str]]:
    window, sizes = Window(), []
    window.widget.settings.controls["max_iterations"].setValue(3)
    for _ in range(50):
        window.start()
        window.finish()
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    window.viewer.close()
    return [("C-shape, memory growth from run 25 to run 50", f"{sizes[-1] - sizes[24]:.0f} MB")]


def brain() -> list[tuple[str, str]]:
    from napari_laglddmm.gui.contributions import read_layer

    window = Window()
    window.viewer.layers.clear()
    # Not viewer.open, which leaves napari's spinner repainting the window 30 times a second.
    for name in ("na02", "na01"):
        data, attributes, _ = read_layer(data_folder() / "brain" / f"{name}.nii.gz")
        window.viewer.add_image(data, **attributes)
    window.pause(1.0)
    ratios, stalls, stops = [], [], []
    for _ in range(5):
        window.start()
        seconds = window.finish()
        stalls.append(window.longest_stall())
        ratios.append(seconds / window.alone())
        window.start()
        # The last level is so short that the run may be over before its first frame is drawn.
        window.until(lambda: window.frames and window.frames[-1][1].level >= 2)
        window.bar.stop_button.click()
        stops.append(window.finish())
    window.viewer.close()
    return [
        ("Brain, longest stall, first run (adds the layers)", f"{stalls[0]:.2f} s"),
        ("Brain, longest stall, later runs", f"{max(stalls[1:]):.2f} s"),
        ("Brain, from Stop in mid-run to the verdict", f"{np.median(stops):.2f} s"),
        ("Brain, window over no window, first run", f"{ratios[0]:.2f}"),
        ("Brain, window over no window, later runs", f"{np.median(ratios[1:]):.2f}"),
    ]


if __name__ == "__main__":
    print_header("Measure", "Value")
    with TemporaryDirectory() as empty_cache:
        os.environ["NUMBA_CACHE_DIR"] = empty_cache
        for part in (first_click, first_compile, c_shape, fifty_runs, brain):
            for row in in_fresh_process(part)[0]:
                print_row(row)
