"""Remakes the pictures in docs/images from the real window. It needs a display."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image as Picture
from qtpy.QtCore import QCoreApplication

from napari_laglddmm import register
from napari_laglddmm.gui.demo import open_demo
from napari_laglddmm.samples import SAMPLES

FOLDER = Path(__file__).parents[1] / "docs" / "images"


class Studio:
    """The demo's window at 1366 x 768."""

    def __init__(self) -> None:
        self.viewer = open_demo("c_shape")
        self.viewer.window.resize(1366, 768)
        (self.widget,) = self.viewer.window.dock_widgets.values()
        self.settle()
        self.viewer.reset_view()

    def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            QCoreApplication.processEvents()
            time.sleep(0.005)

    def settle(self) -> None:
        self.until(lambda: self.widget.controller.runner.task is None)
        end = time.monotonic() + 0.3
        self.until(lambda: time.monotonic() > end)

    def load(self, key: str) -> None:
        self.widget.teaching.demos.setCurrentIndex(list(SAMPLES).index(key))
        self.widget.teaching.load_button.click()
        self.settle()

    def register(self, key: str, **changes: Any) -> None:
        form = self.widget.form
        form.load(form.settings().from_preset(**{**SAMPLES[key].settings, **changes}))
        self.widget.register_button.click()
        self.settle()
        print(key, changes, self.widget.progress.message.text(), sep="\n")

    def canvas(self, side: int = 360) -> Picture.Image:
        self.settle()
        picture = Picture.fromarray(self.viewer.screenshot(flash=False)).convert("RGB")
        margin = (picture.height - picture.width) // 2
        return picture.crop((0, margin, picture.width, margin + picture.width)).resize(
            (side, side), Picture.Resampling.LANCZOS
        )

    def save_window(self, name: str) -> None:
        self.settle()
        self.viewer.screenshot(FOLDER / f"{name}.png", canvas_only=False, flash=False)


def save_strip(name: str, pictures: list[Picture.Image]) -> None:
    Picture.fromarray(np.hstack([np.asarray(picture) for picture in pictures])).save(
        FOLDER / f"{name}.png"
    )


def c_shape(studio: Studio) -> None:
    studio.register("c_shape")
    studio.save_window("window")
    changing, scrubber, frames = studio.canvas(), studio.widget.teaching.scrubber, []
    for index in np.unique((scrubber.maximum() * np.linspace(0, 1, 22) ** 2).astype(int)):
        scrubber.setValue(int(index))
        frames.append(studio.canvas(280))
    durations = [700, *[140] * (len(frames) - 2), 1600]
    frames[0].save(
        FOLDER / "c_shape.gif", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    lessons = []
    for changes in (
        {"time_intervals": 0},
        {"time_steps": 1, "time_intervals": 0, "alpha": 0.001},
        {"alpha": 1e-7, "time_intervals": 0, "time_steps": 8},
    ):
        studio.register("c_shape", **changes)
        lessons.append(studio.canvas())
    save_strip("lesson_time", [lessons[0], changing])
    save_strip("lesson_faults", lessons[1:])


def pet(studio: Studio) -> None:
    studio.load("cardiac_pet")
    pictures, layers = [], studio.viewer.layers
    for model in ("intensity", "mass"):
        studio.register("cardiac_pet", model=model, distance="ssd", prealign="none")
        layers[2].contrast_limits = layers[2].contrast_limits_range = layers[0].contrast_limits
        for layer in layers[3:]:
            layer.visible = False
        pictures.append(studio.canvas(240))
    layers[0].visible, layers[2].visible, layers[1].colormap = False, False, "gray"
    save_strip("lesson_pet", [*pictures, studio.canvas(240)])
    for layer in layers[2:]:
        layer.visible = True
    layers[2].reset_contrast_limits()
    studio.viewer.dims.ndisplay = 3
    studio.viewer.scene.camera.angles = (20, 30, 40)
    studio.viewer.scene.camera.zoom *= 0.7
    studio.save_window("volume")
    studio.viewer.dims.ndisplay = 2


def tuning(studio: Studio) -> None:
    studio.load("gaussian")
    studio.viewer.theme = "light"
    studio.register("gaussian", alpha=0.01)
    widget = studio.widget
    widget.groups["Tune"].header.click()
    widget.tuning.sweep_button.click()
    widget.views["Checker"].click()
    studio.settle()
    widget.scroller.ensureWidgetVisible(widget.tuning.table)
    studio.save_window("tuning")


def directions() -> None:
    rows, columns = np.indices((64, 64))
    template, reference = (
        np.clip(size - np.hypot(rows - row, columns - column), 0, 1)
        for size, row, column in ((8, 26, 26), (13, 34, 36))
    )
    result, point = (
        register(template, reference, distance="ssd", prealign="none"),
        np.array([26.0, 26]),
    )
    moved = result.transform.apply_points(point)
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    panels = figure.subplots(1, 4)
    shown = {
        "template": (template, point),
        "reference": (reference, None),
        "apply, apply_points": (result.warped.data, moved),
    }
    for panel, (title, (values, mark)) in zip(panels, shown.items(), strict=False):
        panel.imshow(values, cmap="gray")
        panel.set(title=title, xticks=[], yticks=[])
        if mark is not None:
            panel.plot(*mark[::-1], "r+", markersize=12)
    figure.colorbar(
        panels[3].imshow(result.jacobian.data, cmap="RdBu_r", norm="log", vmin=1 / 4, vmax=4),
        ticks=[0.25, 1, 4],
        format="%g",
    ).minorticks_off()
    panels[3].set(title="jacobian", xticks=[], yticks=[])
    figure.savefig(FOLDER / "directions.png", dpi=90)


if __name__ == "__main__":
    window = Studio()
    for scene in (c_shape, pet, tuning):
        scene(window)
    window.viewer.close()
    directions()
