"""Remakes the pictures in docs/images from the real window. It needs a display."""

import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image as Picture
from PIL import ImageOps
from qtpy.QtCore import QCoreApplication
from scipy import ndimage
from skimage import data

from napari_laglddmm import register, write_image
from napari_laglddmm.gui.actions.files import open_image
from napari_laglddmm.gui.demo import open_demo
from napari_laglddmm.gui.state.lessons import LESSONS

FOLDER = Path(__file__).parents[1] / "docs" / "images"


class Studio:
    """The demo's window at 1366 x 768."""

    def __init__(self) -> None:
        self.viewer = open_demo("c_shape")
        self.viewer.window.set_geometry(0, 0, 1366, 768)
        (self.widget,) = self.viewer.window.dock_widgets.values()
        self.settle()

    def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            QCoreApplication.processEvents()
            time.sleep(0.005)

    def settle(self) -> None:
        self.until(lambda: not self.widget.controller.is_busy)
        end = time.monotonic() + 0.3
        self.until(lambda: time.monotonic() > end)

    def click(self, button: Any) -> None:
        button.click()
        self.settle()

    def load(self, lesson: str) -> None:
        self.widget.teaching.demos.setCurrentIndex(list(LESSONS).index(lesson))
        self.click(self.widget.teaching.load_button)

    def register(self, lesson: str, **changes: Any) -> None:
        self.load(lesson)
        self.widget.controller.state.settings.values.update(changes)
        self.click(self.widget.run_bar.register_button)

    def canvas(self, height: int = 360, aspect: float = 1.0) -> Picture.Image:
        """Return the middle of the canvas, `aspect` times as wide as it is high."""
        self.settle()
        picture = Picture.fromarray(self.viewer.screenshot(flash=False)).convert("RGB")
        return ImageOps.fit(picture, (round(height * aspect), height), Picture.Resampling.LANCZOS)

    def save_window(self, name: str) -> None:
        self.settle()
        self.viewer.screenshot(FOLDER / f"{name}.png", canvas_only=False, flash=False)


def save_strip(name: str, pictures: list[Picture.Image]) -> None:
    Picture.fromarray(np.hstack([np.asarray(picture) for picture in pictures])).save(
        FOLDER / f"{name}.png"
    )


def two_files(studio: Studio) -> None:
    """scikit-image's stained section, and a copy under a synthetic warp."""
    section, rng = data.immunohistochemistry(), np.random.default_rng(0)
    waves = ndimage.gaussian_filter(rng.normal(size=(2, *section.shape[:2])), (0, 50, 50))
    places = np.indices(section.shape[:2]) + waves * 7 / waves.std()
    bent = [
        ndimage.map_coordinates(part, places, order=1, mode="mirror")
        for part in section.transpose(2, 0, 1)
    ]
    studio.viewer.layers.clear()
    with TemporaryDirectory() as folder:
        for role, values in (("template", np.stack(bent, -1)), ("reference", section)):
            write_image(values, path := Path(folder, f"{role}.png"))
            open_image(studio.widget.controller, role, path)
            studio.settle()
    studio.click(studio.widget.run_bar.register_button)
    for name in ("Side by side", "Grid"):
        studio.click(studio.widget.views.buttons[name])
    studio.save_window("two_files")
    studio.viewer.layers.clear()
    studio.settle()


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
    studio.register("c_shape", time_intervals=0)
    save_strip("lesson_time", [studio.canvas(), changing])
    studio.register("few_steps")
    few_steps = studio.canvas(aspect=1.7)
    studio.register("small_alpha")
    save_strip("lesson_faults", [few_steps, studio.canvas()])


def pet(studio: Studio) -> None:
    pictures = []
    for lesson in ("intensity_pet", "cardiac_pet"):
        studio.register(lesson)
        pictures.append(studio.canvas(260, 1.7))
    save_strip("lesson_pet", pictures)
    studio.load("gated_pet")
    studio.click(studio.widget.series.start_button)
    save_strip("lesson_gates", [studio.canvas(480, 0.9)])


def tuning(studio: Studio) -> None:
    studio.viewer.theme = "light"
    studio.register("gaussian", alpha=0.01)
    widget = studio.widget
    studio.click(widget.tuning.sweep_button)
    studio.click(widget.views.buttons["All four"])
    widget.tuning.slider.setValue(3)
    studio.click(widget.sections["Tune and compare"].header)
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
    for scene in (two_files, c_shape, pet, tuning):
        scene(window)
    window.viewer.close()
    directions()
