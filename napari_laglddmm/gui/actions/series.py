"""Registering every frame of a layer."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import SERIES, Controller
from napari_laglddmm.gui.actions.files import add_kept
from napari_laglddmm.gui.canvas.frames import SOURCE_CELLS
from napari_laglddmm.gui.canvas.scene import Target, Tile
from napari_laglddmm.gui.layers.outputs import OPAQUE
from napari_laglddmm.gui.layers.placement import (
    SAMPLE,
    LayerData,
    Placement,
    image_of,
    layer_data,
    look_of,
)
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.default_pair import is_input_image
from napari_laglddmm.gui.state.store import Message, PastSeries
from napari_laglddmm.images.image import computed, grid_of, with_data
from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.registering import Reference, register_frames
from napari_laglddmm.jobs.series.result import SeriesResult, activity_summary, finished_frames
from napari_laglddmm.jobs.series.to_frame import Mode
from napari_laglddmm.solver.models import model_of


def register_series(controller: Controller, reference: Reference, mode: Mode, carry: bool) -> None:
    """Register the template layer's frames. With `carry`, layers of its shape move along."""
    state, pair = controller.state, controller.state.pair
    layer, settings = pair.template.image, state.settings.checked()
    if layer is None or layer.ndim < 3:
        raise InputError("Choose a layer with frames as the template.")
    placement = Placement.of(layer, min(pair.ndim, layer.ndim - 1))
    others = [each for each in controller.viewer.layers if carry and _is_alike(each, layer)]
    sources = [(each.name, image_of(each, placement), look_of(each)) for each in (layer, *others)]
    stack = sources[0][1]
    channel = pair.template.frames[1] if len(stack.stack_axes) > 1 else None

    def add(made: LayerData, look: dict[str, Any]) -> None:
        added = add_kept(controller.viewer, made, look)
        if SAMPLE in layer.metadata:  # So that it goes with its demo.
            added.metadata[SAMPLE] = layer.metadata[SAMPLE]

    def finish(series: SeriesResult, tiles: tuple[Tile, ...], activity: str) -> None:
        state.last_series = PastSeries(layer, settings, series, activity)
        if state.pair.template.image is layer:
            controller.stage.put_away()
            controller.stage.begin(state.pair, OPAQUE)
            controller.stage.draw(
                target=Target(placement, grid_of(stack), "") if tiles else None, tiles=tiles
            )
            controller.update(run=None, timeline=[], curve=())

    def run(task: BackgroundTask) -> None:
        context = JobContext(task.pausing_checkpoint, task.context.progress)
        registered = register_frames(stack, reference, mode, channel, settings, context, True)
        task.status = "Warping the frames"
        is_whole = len(finished_frames(registered)) == len(registered.transforms)
        has_sum, tiles = is_whole and model_of(settings).keeps_total, tuple[Tile, ...]()
        activity = ""
        for name, image, look in sources:
            series = replace(registered, stack=image)
            moved = layer_data(series.warped, f"{name} registered", placement)
            task.deliver(add, moved, look)
            if is_whole and reference == "mean":
                task.deliver(add, layer_data(series.mean, f"{name} mean", placement), look)
            if has_sum:
                summed = layer_data(series.sum, f"{name} corrected sum", placement)
                look = {key: value for key, value in look.items() if key != "contrast_limits"}
                task.deliver(add, summed, look)
                tiles = tiles or _what_is_gained(series, 0 if reference == "mean" else reference)
                activity = activity or activity_summary(series)
        task.deliver(finish, registered, tiles, activity)

    state.message, state.tool = Message(), None
    controller.solve(run, SERIES)


def _is_alike(other: Any, layer: Any) -> bool:
    return is_input_image(other) and other is not layer and other.data.shape == layer.data.shape


def _what_is_gained(series: SeriesResult, reference: int) -> tuple[Tile, ...]:
    """Return one frame, the plain sum and the corrected sum, per frame and on one grey scale."""
    stack, count = series.stack, len(series.transforms)
    if len(stack.stack_axes) > 1 or stack.rgb or grid_of(stack).size > SOURCE_CELLS:
        return ()
    pictures = {
        "One gate: noisy": stack.frame(reference).data,
        "Plain sum: blurred": stack.data.mean(0, dtype=np.float32),
        "Corrected sum: sharp": series.sum.data / count,
    }
    images = {caption: with_data(series.sum, computed(data)) for caption, data in pictures.items()}
    look = {"contrast_limits": robust_range(np.nan_to_num([*images.values()][-1].data))}
    cells = ((0, 0), (1, -0.5), (1, 0.5))
    return tuple(
        Tile(caption, cell, image, look=look)
        for (caption, image), cell in zip(images.items(), cells, strict=True)
    )
