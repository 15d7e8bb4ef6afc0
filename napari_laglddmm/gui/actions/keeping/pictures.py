"""The canvas as a figure for print, and as a movie."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions import teaching
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.keeping.saving import save
from napari_laglddmm.gui.actions.teaching import REST_MILLISECONDS, STEP_MILLISECONDS
from napari_laglddmm.gui.canvas.tiles import font_of
from napari_laglddmm.gui.layers.placement import CARRIED, LEGEND
from napari_laglddmm.gui.layers.slices import viewer_unit
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.legends import SCALES, key_of
from napari_laglddmm.gui.state.past_runs import without_pictures
from napari_laglddmm.gui.state.series import PastSeries
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.outputs import atomic, new_file
from napari_laglddmm.numerics.compiled.kernels import Array

FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".tif", ".tiff")
MOVIE_ENDINGS = (".gif", ".webp")
_PRINT_PIXELS = 3000
_CAPTION_PIXELS = 30


def save_figure(controller: Controller, path: Path) -> None:
    from napari_laglddmm.quality.view_page import write_view_page  # Slow to import.

    viewer, state = controller.viewer, controller.state
    if (past := state.result) is None:
        raise InputError("There is no result yet. Click Register first.")
    target = past.target if isinstance(past, PastSeries) else past.request.target
    controller.stage.draw(spot=None)
    measures = [each for each in viewer.layers if LEGEND in each.metadata and each.visible]
    with _hidden([each.colorbar for each in measures]):
        shot = _enlarged_screenshot(viewer)
    zoom = viewer.scene.camera.zoom * shot.shape[1] / viewer.canvas.size[1]
    pixel = viewer_unit(viewer, target.placement) / zoom
    unit = Space(target.grid, target.placement.unit).length_name
    ground = np.array(viewer.canvas.background_color)
    marks = state.scene.shown.marks if state.scene.frame else frozenset()
    scales = {
        name: (each.over(ground), each.ticks) for name, each in SCALES.items() if name in marks
    }
    for layer in measures:
        ticks = {float(end): f"{value:.3g}" for end, value in enumerate(layer.contrast_limits)}
        scales[layer.metadata[LEGEND]] = layer.colormap.map(np.linspace(0, 1, 64))[:, :3], ticks
    picture = shot[_content([shot])]
    write = partial(write_view_page, picture, pixel, unit, key_of(state.scene), scales, path)
    save(controller, path, lambda _: write())


def save_movie(controller: Controller, path: Path, of_flow: bool) -> None:
    """Draw each step on the canvas as it is set up, and write what was seen."""
    state, stage, viewer = controller.state, controller.stage, controller.viewer
    before, timeline = state.scene, state.timeline
    if before.frame is None or before.frame.result is None:
        raise InputError("There is no result on the canvas. Click Register first.")
    if not of_flow and len(timeline) < 2:
        raise InputError("Only the newest run keeps its iterations. Click Register again.")
    shots, captions, previews = [], [], before.frame.previews

    def grab() -> None:
        # The carried layers show the end of the way, at every step.
        with _hidden([each for each in viewer.layers if each.metadata.get(CARRIED)]):
            shots.append(_screenshot(viewer))
        captions.append(teaching.caption(controller))

    def record(task: BackgroundTask) -> None:
        task.status = "Recording the movie"
        steps: Any = teaching.TIMES if of_flow else teaching.iterations_to_play(timeline)
        for done, step in enumerate(steps):
            task.progress = done / len(steps)
            if of_flow:
                task.deliver(viewer.dims.set_point, 0, float(step))
            else:
                stage.send(task, frame=previews.preview(without_pictures(timeline[step])), flow=())
            task.deliver(grab)
        kept = {name: getattr(before, name) for name in ("frame", "shown", "tiles", "flow")}
        stage.send(task, **kept)
        task.deliver(save, controller, path, lambda _: _write_movie(shots, captions, path))

    stage.draw(spot=None)
    if of_flow and not before.flow:
        teaching.begin_flow(controller)
    controller.runner.add(record)


@contextmanager
def _hidden(things: list[Any]) -> Iterator[None]:
    shown = [each for each in things if each.visible]
    for each in shown:
        each.visible = False
    try:
        yield
    finally:
        for each in shown:
            each.visible = True


def _screenshot(viewer: Any, size: tuple[int, int] | None = None) -> Array:
    if not hasattr(viewer, "screenshot"):
        raise InputError("This needs napari's window.")
    return np.array(viewer.screenshot(size=size, flash=False)[..., :3])


def _enlarged_screenshot(viewer: Any) -> Array:
    """napari's own `scale` enlarges the scene in some versions, and only the canvas in others."""
    camera, (height, width, _) = viewer.scene.camera, _screenshot(viewer).shape
    factor, zoom = math.ceil(_PRINT_PIXELS / max(height, width)), camera.zoom
    camera.zoom = factor * zoom
    try:
        return _screenshot(viewer, (factor * height, factor * width))
    finally:
        camera.zoom = zoom


def _content(shots: list[Array]) -> tuple[slice, slice]:
    """Return the box outside which all the pictures are as plain as their corner."""
    differs = np.any([(each != each[0, 0]).any(-1) for each in shots], 0)
    if not differs.any():
        return slice(None), slice(None)
    margin = max(differs.shape) // 60
    rows, columns = (np.flatnonzero(differs.any(axis)) for axis in (1, 0))
    down, across = (slice(max(i[0] - margin, 0), i[-1] + margin) for i in (rows, columns))
    return down, across


def _write_movie(shots: list[Array], captions: list[str], path: Path) -> None:
    box, frames = _content(shots), []
    longest = max(font_of(_CAPTION_PIXELS / 2).getlength(each) for each in captions)
    for shot, caption in zip(shots, captions, strict=True):
        frame = Picture.fromarray(np.pad(shot[box], [(0, _CAPTION_PIXELS), (0, 0), (0, 0)]))
        font = font_of(_CAPTION_PIXELS / 2 * min(0.95 * frame.width / longest, 1))
        middle = frame.width / 2, frame.height - _CAPTION_PIXELS / 2
        ImageDraw.Draw(frame).text(middle, caption, "white", font, "mm")
        frames.append(frame)
    times = [REST_MILLISECONDS, *[STEP_MILLISECONDS] * (len(frames) - 2), REST_MILLISECONDS]
    with atomic(path) as scratch, new_file(scratch) as file:
        kind = path.suffix[1:].lower()
        frames[0].save(file, kind, save_all=True, append_images=frames[1:], duration=times, loop=0)
