"""Registering every frame of a layer."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import SERIES, Controller
from napari_laglddmm.gui.actions.files import add_kept
from napari_laglddmm.gui.canvas.frames import SOURCE_CELLS
from napari_laglddmm.gui.canvas.scene import Target, Tile
from napari_laglddmm.gui.layers.moving import carried_to_frames
from napari_laglddmm.gui.layers.outputs import OPAQUE
from napari_laglddmm.gui.layers.placement import (
    FRAME_NAMES,
    OUTPUT,
    SAMPLE,
    STACK_AXES,
    LayerData,
    Placement,
    image_of,
    layer_data,
    leading_axes_of,
    look_of,
    on_leading_axes,
    unit_name,
)
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.default_pair import is_input_image
from napari_laglddmm.gui.state.pair import Choice, Pair
from napari_laglddmm.gui.state.store import Message, PastSeries
from napari_laglddmm.images.image import Image, computed, grid_of, with_data
from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.stacks import as_lazy
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.images import save_image
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.output.summary import activity_summary, sampled_means, side_views
from napari_laglddmm.jobs.series.registering import series_job
from napari_laglddmm.jobs.series.request import Mode, Reference, checked_request, matched_frame
from napari_laglddmm.jobs.series.result import (
    SeriesResult,
    by_frames,
    facts_of,
    finished_frames,
    with_stack,
)
from napari_laglddmm.quality.series_motion import Motion
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.transforms.series.lists import padded_stack

_MOST_BYTES_HELD = 2**30


def register_series(
    controller: Controller, reference: Reference, mode: Mode, carry: bool, mask: Any
) -> None:
    """Register the template layer's frames. With `carry`, layers of its shape move along.

    `mask` is a layer or None.
    """
    state, pair = controller.state, controller.state.pair
    layer, settings = pair.template.image, state.settings.checked()
    if layer is None or layer.ndim < 3:
        raise InputError("Choose a layer with frames as the template.")
    ndim = 2 if mode == "sections" else min(pair.ndim, layer.ndim - 1)
    placement, leading = Placement.of(layer, ndim), leading_axes_of(layer, ndim)
    others = [each for each in controller.viewer.layers if carry and _is_alike(each, layer)]
    sources = [(each.name, image_of(each, placement), look_of(each)) for each in (layer, *others)]
    stack = sources[0][1]
    channel = pair.template.frames[1] if len(stack.stack_axes) > 1 else None
    names, thickness = tuple(layer.metadata.get(FRAME_NAMES, ())), None
    if mode == "sections":
        thickness = abs(layer.scale[0]) * unit_factor(unit_name(layer.units[0]), placement.unit)
    shows_chain = bool(state.lesson and state.lesson.ends_on == "chain beside")
    marked = None if mask is None else _marked(mask, placement, ndim)

    def add(made: LayerData, look: dict[str, Any]) -> None:
        added = add_kept(controller.viewer, made, look)
        if SAMPLE in layer.metadata:  # So that it goes with its demo.
            added.metadata[SAMPLE] = layer.metadata[SAMPLE]

    def finish(past: PastSeries, tiles: tuple[Tile, ...]) -> None:
        state.last_series = past
        if state.pair.template.image is layer:
            controller.stage.put_away()
            controller.stage.begin(state.pair, OPAQUE)
            controller.stage.draw(target=past.target if tiles else None, tiles=tiles)
            controller.update(run=None, timeline=[], curve=())

    def run(task: BackgroundTask) -> None:
        task.status = "Reading the frames"
        request = checked_request(
            stack, reference, mode, channel, marked, settings, names[: len(stack.data)], thickness
        )
        job = series_job(request, task.pausing_checkpoint, keep_if_stopped=True)
        context = JobContext(task.pausing_checkpoint, task.context.progress)
        registered = job(context)
        grid = registered.transforms[0].geometry.target.grid
        target = Target(placement, grid, f"{layer.name}, this frame warped")
        task.status = "Warping the frames"
        is_whole = len(finished_frames(registered)) == len(registered.transforms)
        has_sum, tiles = (
            is_whole and model_of(settings).keeps_total and not thickness,
            tuple[Tile, ...](),
        )
        if thickness:
            chain = replace(request, mode="chain", thickness=None)
            task.status = "Making a chain, to compare" if shows_chain else task.status
            tiles = _from_the_side(
                registered, series_job(chain)(context) if shows_chain else None, channel
            )
        activity = ""
        for name, image, look in sources:
            series = with_stack(registered, image)
            moved = layer_data(by_frames(series, series.warped), f"{name} registered", placement)
            if thickness and len(image.stack_axes) == 1:  # It is saved as a volume.
                del moved[1]["metadata"][STACK_AXES]
            task.deliver(add, on_leading_axes(moved, leading), look)
            if is_whole and reference == "mean":
                task.deliver(add, layer_data(series.mean, f"{name} mean", placement), look)
            if has_sum:
                summed = layer_data(series.sum, f"{name} corrected sum", placement)
                look = {key: value for key, value in look.items() if key != "contrast_limits"}
                task.deliver(add, summed, look)
                tiles = tiles or _what_is_gained(series, 0 if reference == "mean" else reference)
                activity = activity or activity_summary(image, series.sum)
        fixed, motion = _matched_to(registered, channel), Motion.of(registered.transforms)
        past = PastSeries(layer, settings, registered, activity, channel, target, fixed, motion)
        task.deliver(finish, past, tiles)

    state.message, state.tool = Message(), None
    controller.solve(run, SERIES)


def stack_selected(controller: Controller, thickness: float | None) -> None:
    """Add the selected images as one stack, from the bottom of the list up, and choose it."""
    viewer = controller.viewer
    layers = [each for each in viewer.layers if each in viewer.layers.selection]
    layers = [
        each for each in layers if isinstance(each, ImageLayer) and OUTPUT not in each.metadata
    ]
    if len(layers) < 2:
        raise InputError(
            "Select two or more images in the layer list, with Shift or Ctrl held down."
        )
    if deep := [each for each in layers if each.ndim != 2]:
        raise InputError(f"Only 2D images are stacked, but {deep[0].name!r} is {deep[0].ndim}D.")
    frames, names = [image_of(e, Placement.of(e, 2)) for e in layers], [e.name for e in layers]

    def add(made: LayerData) -> None:
        data, attributes, _ = made
        attributes["metadata"][FRAME_NAMES] = names
        if thickness:
            attributes["scale"][0], attributes["units"][0] = thickness, attributes["units"][-1]
        layer = viewer.add_image(data, **attributes)
        controller.choose(Pair(Choice(layer, (1, *Choice().frames[1:])), Choice(layer)))
        controller.say(f"Added {layer.name}, from {names[0]} to {names[-1]}.")

    def run(task: BackgroundTask) -> None:
        task.status, stack = "Stacking the layers", padded_stack(frames)
        if not stack.pyramid[1:] and stack.data.nbytes < _MOST_BYTES_HELD:
            stack = with_data(stack, computed(stack.data))
        task.deliver(add, layer_data(stack, f"stack of {len(frames)}"))

    controller.say("")
    controller.chores.add(run)


def carry_selected(controller: Controller, past: PastSeries, frame: int | None) -> None:
    """Copy the selected shapes or points to one frame of the stack, or with None to all."""
    viewer, series = controller.viewer, past.result
    frames = range(len(series.transforms)) if frame is None else [frame]
    carry = carried_to_frames(viewer.layers.selection.active, series, past.target.placement, frames)

    def add(made: LayerData) -> None:
        controller.say(f"Added {add_kept(viewer, made, {}).name}. It lies on {past.layer.name}.")

    def run(task: BackgroundTask) -> None:
        task.status = "Carrying the shapes"
        task.deliver(add, carry())

    controller.chores.add(run)


def save_warped(series: SeriesResult, path: Path, context: JobContext) -> None:
    """Write the warped frames as they are made, so that they are not held a second time."""
    save_image(series.apply(as_lazy(series.stack)), path, context)


def _marked(mask: Any, placement: Placement, ndim: int) -> Image:
    """A new Labels layer has every frame. What is painted in any of them counts for all."""
    if mask.ndim < ndim:
        raise InputError(f"The layer {mask.name!r} is {mask.ndim}D, but a frame is {ndim}D.")
    image = image_of(mask, Placement.of(mask, ndim, drawn_on=placement))
    return with_data(image, image.data.any(tuple(range(len(image.stack_axes)))), stack_axes="")


def _matched_to(series: SeriesResult, channel: int | None) -> Image:
    if (frame := facts_of(series).reference) is None:
        return [*sampled_means(series, channel).values()][-1]
    return matched_frame(series.stack, frame, channel)


def _is_alike(other: Any, layer: Any) -> bool:
    return is_input_image(other) and other is not layer and other.data.shape == layer.data.shape


def _from_the_side(
    series: SeriesResult, chain: SeriesResult | None, channel: int | None
) -> tuple[Tile, ...]:
    """Return a cut across the sections before and after, and perhaps after a chain."""
    before, after = side_views(series, channel).values()
    cuts = {"Side, before": before}
    if chain:
        cuts["Side, chain"] = [*side_views(chain, channel, series).values()][-1]
    cuts["Side, sections" if chain else "Side, after"] = after
    look = {"contrast_limits": robust_range(np.nan_to_num(after.data))}
    return Tile("From above", (0, 0)), *(
        Tile(caption, (1, i - (len(cuts) - 1) / 2), cut, Placement.showing(Space.of(cut)), look)
        for i, (caption, cut) in enumerate(cuts.items())
    )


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
