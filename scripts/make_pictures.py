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
from napari_laglddmm.gui.actions.results.measuring import measure_regions
from napari_laglddmm.gui.actions.teaching import iterations_to_play, load_lesson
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
        load_lesson(self.widget.controller, LESSONS[lesson])
        self.settle()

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
    for index in iterations_to_play(studio.widget.controller.state.timeline):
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
    studio.click(studio.widget.run_bar.register_button)
    save_strip("lesson_gates", [studio.canvas(480, 0.9)])


def planes(studio: Studio) -> None:
    """The synthetic ventricle, with its wall cut into four regions."""
    studio.viewer.layers.clear()
    widget, controller = studio.widget, studio.widget.controller
    studio.register("cardiac_pet")
    for role, box in widget.measure.labels.items():
        image = controller.state.pair.choice(role).image
        _, y, x = np.indices(image.data.shape) - np.reshape(image.data.shape, (3, 1, 1, 1)) / 2
        wall = ndimage.gaussian_filter(image.data, 1)
        regions = (wall > wall.max() / 2) * (1 + (y > 0) + 2 * (x > 0))
        place = {name: getattr(image, name) for name in ("scale", "translate", "units")}
        box.layer = studio.viewer.add_labels(regions, name=f"{role} wall", **place)
    studio.click(widget.views.buttons["Overlay"])
    measure_regions(controller, *(box.layer for box in widget.measure.labels.values()))
    studio.settle()
    studio.click(widget.sections["Measure"].header)
    studio.save_window("planes")
    studio.click(widget.sections["Measure"].header)
    studio.viewer.layers.clear()


def series(studio: Studio) -> None:
    """Synthetic cells that shake, with one wrong frame."""
    rng = np.random.default_rng(0)
    scene = 5 + 8000 * ndimage.gaussian_filter(1.0 * (rng.random((256, 256)) < 0.003), 3.5)
    shifts = ndimage.gaussian_filter1d(rng.normal(0, 6, (60, 2)), 1, 0)
    frames = np.array([ndimage.shift(scene, each, order=1, mode="mirror") for each in shifts])
    frames[41] = frames[41].T
    studio.viewer.add_image(rng.poisson(frames).astype(np.uint16), name="movie")
    studio.widget.controller.choose_job("series")
    studio.widget.controller.choose_stack(way="movie")
    studio.click(studio.widget.run_bar.register_button)
    studio.widget.scroller.reveal(studio.widget.plots)
    studio.save_window("series")
    studio.viewer.layers.clear()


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
    for scene in (two_files, c_shape, pet, planes, series, tuning):
        scene(window)
    window.viewer.close()
    directions()
