"""Registering every frame of a layer, and adding what comes of it."""

from dataclasses import replace
from typing import Any

from napari_laglddmm.errors import Cancelled
from napari_laglddmm.gui.actions.controller import SERIES, Controller
from napari_laglddmm.gui.actions.files import add_kept
from napari_laglddmm.gui.actions.live_run import register
from napari_laglddmm.gui.actions.results.apply import follow_result, mark_as_old
from napari_laglddmm.gui.actions.series import overviews
from napari_laglddmm.gui.canvas.scene import Target
from napari_laglddmm.gui.layers.placement import (
    SAMPLE,
    STACK_AXES,
    LayerData,
    layer_data,
    on_leading_axes,
    shape_of,
)
from napari_laglddmm.gui.layers.stacking import all_channels
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.default_pair import is_input_image
from napari_laglddmm.gui.state.series import PastSeries, SeriesInputs
from napari_laglddmm.gui.state.store import Message
from napari_laglddmm.images.image import Image
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.output.summary import activity_summary, sampled_means
from napari_laglddmm.jobs.series.registering import series_job
from napari_laglddmm.jobs.series.request import matched_frame
from napari_laglddmm.jobs.series.result import (
    SeriesResult,
    by_frames,
    facts_of,
    finished_frames,
    with_stack,
)
from napari_laglddmm.quality.series_motion import Motion
from napari_laglddmm.solver.models import model_of


def read_series(controller: Controller) -> SeriesInputs:
    """Return what the form asks for now."""
    state, layer = controller.state, controller.state.stack.layer
    images = filter(is_input_image, controller.viewer.layers if state.stack.carries else ())
    others = [e for e in images if layer and e is not layer and shape_of(e) == shape_of(layer)]
    state.stack = replace(state.stack, others=tuple(others))
    return SeriesInputs.read(state.stack, state.settings.checked(), state.settings.preset)


def register_job(controller: Controller) -> None:
    """Register the pair or the series, whichever the job is."""
    (register if controller.state.job == "pair" else register_series)(controller)


def register_series(controller: Controller) -> None:
    state, inputs = controller.state, read_series(controller)
    shows_chain = bool(inputs.thickness and state.lesson and state.lesson.ends_on == "chain beside")

    def run(task: BackgroundTask) -> None:
        task.status, request, chain = "Reading the frames", inputs.request(), None
        context = JobContext(task.pausing_checkpoint, task.context.progress)
        try:
            series = series_job(request, task.pausing_checkpoint, keep_if_stopped=True)(context)
        except Cancelled:
            task.deliver(controller.say, "Stopped before there was anything to keep.")
            raise
        if shows_chain:
            task.status = "Making a chain, to compare"
            chain = series_job(replace(request, mode="chain", thickness=None))(context)
        publish(controller, task, inputs, series, chain)

    state.message, state.tool = Message(), None
    state.is_job_chosen |= state.lesson is None
    controller.solve(run, SERIES)


def publish(
    controller: Controller,
    task: BackgroundTask,
    inputs: SeriesInputs,
    series: SeriesResult,
    chain: SeriesResult | None = None,
) -> None:
    """From a task: add a series' layers, and make it the result."""
    state, layer, outputs = controller.state, inputs.choice.layer, []

    def add(made: LayerData, look: dict[str, Any]) -> None:
        outputs.append(added := add_kept(controller.viewer, made, look))
        if SAMPLE in layer.metadata:  # So that it goes with its demo.
            added.metadata[SAMPLE] = layer.metadata[SAMPLE]

    def retire() -> None:
        for each in last.outputs if (last := state.series_of(layer)) else ():
            mark_as_old(each)

    def finish(past: PastSeries) -> None:
        state.all_series = [*(e for e in state.all_series if e.layer is not layer), past]
        if state.shown_series is past:
            controller.on_slider = None
            controller.stage.show_overview(past)
            follow_result(controller)
        controller.update()

    task.status = "Warping the frames"
    is_whole = len(finished_frames(series)) == len(series.transforms)
    has_sum = is_whole and model_of(inputs.settings).keeps_total and not inputs.thickness
    views, activity, placement = {}, "", inputs.placement
    task.deliver(retire)
    for number, (name, image, look) in enumerate(inputs.sources):
        own = with_stack(series, image)
        warped = by_frames(own, own.warped)
        moved = layer_data(warped, f"{name} registered", placement)
        if inputs.thickness and len(image.stack_axes) == 1:  # It is saved as a volume.
            del moved[1]["metadata"][STACK_AXES]
        task.deliver(add, on_leading_axes(moved, inputs.leading), look)
        if is_whole and inputs.choice.reference == "mean":
            task.deliver(add, layer_data(own.mean, f"{name} mean", placement), look)
        if has_sum:
            unscaled = {key: value for key, value in look.items() if key != "contrast_limits"}
            task.deliver(add, layer_data(own.sum, f"{name} corrected sum", placement), unscaled)
        if number == 0:
            activity = activity_summary(image, own.sum) if has_sum else ""
            views = overviews.of_sums(own) if has_sum else {}
            views |= overviews.before_and_after(inputs, series, warped, chain)
    target = Target(placement, series.transforms[0].geometry.target.grid, _warped_name(inputs))
    fixed, motion = _matched_to(series, inputs.channel), Motion.of(series.transforms)
    task.deliver(
        finish, PastSeries(inputs, series, activity, target, fixed, motion, views, outputs)
    )


def as_one_image(past: PastSeries, warped: Image) -> Image:
    """Return the warped frames as they are saved: rounds become the channels of one image."""
    if past.inputs.choice.way != "rounds":
        return warped
    names = [facts_of(past.result).name(i) for i in range(len(past.result.transforms))]
    return all_channels(warped, names, past.inputs.rounds)


def _warped_name(inputs: SeriesInputs) -> str:
    return f"{inputs.sources[0][0]}, this frame warped"


def _matched_to(series: SeriesResult, channel: int | None) -> Image:
    if (frame := facts_of(series).reference) is None:
        return [*sampled_means(series, channel).values()][-1]
    return matched_frame(series.stack, frame, channel)
