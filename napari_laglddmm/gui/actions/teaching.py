"""Showing how it works: lessons, past iterations, the flow in time, and the paths of points."""

from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.canvas.frames import Frame
from napari_laglddmm.gui.canvas.scene import ALL_FOUR, Shown
from napari_laglddmm.gui.contributions import sample_layers
from napari_laglddmm.gui.layers.placement import SAMPLE, LayerData, Placement, shape_of
from napari_laglddmm.gui.layers.slices import frame_in_view, go_to_frame
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.lessons import Lesson
from napari_laglddmm.gui.state.past_runs import without_pictures
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.solver.result import Result, stage_name

TIMES = np.linspace(0, 1, 21)
# How long a step is shown, and the first and the last one.
STEP_MILLISECONDS, REST_MILLISECONDS = 120, 900
_ITERATIONS_PLAYED = 36
_FLOW_MARKS = frozenset({"Grid", "Jacobian"})


def load_lesson(controller: Controller, lesson: Lesson) -> None:
    """Open a lesson's sample in place of the last one, with the lesson's settings."""
    viewer, state = controller.viewer, controller.state

    def take_settings() -> None:
        state.settings.enter_demo(lesson.settings)
        controller.update(lesson=lesson, is_view_chosen=False)

    def remove_sample() -> None:
        old = [layer for layer in viewer.layers if SAMPLE in layer.metadata]
        controller.stage.put_away(keep=state.lesson is None)
        with viewer.layers.batched_update():
            for layer in old:
                viewer.layers.remove(layer)

    def add_sample(made: list[LayerData]) -> None:
        for data, attributes, _ in made:
            viewer.add_image(data, **attributes)
        take_settings()
        controller.later(controller.look_at_reference)

    def fetch(task: BackgroundTask) -> None:
        task.status = "Loading the demo"
        made = sample_layers(lesson.sample)
        # napari 0.10 can crash if its list is emptied and filled before it has drawn again.
        task.deliver(remove_sample)
        task.deliver(add_sample, made)

    if state.lesson and state.lesson.sample == lesson.sample and state.pair.is_complete:
        take_settings()
    else:
        controller.chores.add(fetch)


def scrub(controller: Controller, iteration: int) -> None:
    """Draw one of the iterations of the run that is shown."""
    state, previews = controller.state, _shown(controller)[0].previews
    result = without_pictures(state.timeline[iteration])
    make = previews.final if iteration == len(state.timeline) - 1 else previews.preview
    controller.update(iteration=iteration)
    controller.runner.start(lambda task: controller.stage.send(task, frame=make(result), flow=()))


def iterations_to_play(timeline: list[Result]) -> list[int]:
    """Return a few of a run's iterations: each level's last, and most from where most happens."""
    spread = (len(timeline) - 1) * np.linspace(0, 1, _ITERATIONS_PLAYED) ** 2
    ends = [i for i, result in enumerate(timeline) if result.stop_reason]
    return sorted({*spread.astype(int).tolist(), *ends})


def caption(controller: Controller) -> str:
    """Say what the canvas shows: a frame, a time, or an iteration with its objective."""
    scene, layer = controller.state.scene, controller.state.stack.layer
    if controller.state.job != "pair" and layer in controller.viewer.layers:
        return f"Frame {frame_in_view(controller.viewer, layer)}"
    if scene.flow:
        return f"The flow at t = {controller.viewer.dims.point[0]:.2f}"
    result = scene.frame and scene.frame.result
    if not (result and result.history):
        return ""
    return f"{stage_name(result)}, objective {result.objective:.4g}"


def begin_flow(controller: Controller) -> None:
    """Put the motion from t = 0 to 1 on a slider of its own."""
    frame, result = _shown(controller)
    shown = controller.state.scene.shown
    marks = (shown.marks_put_aside if shown.picture else shown.marks) & {"Arrows"}
    playing = shown if shown.picture == ALL_FOUR else Shown(None, _FLOW_MARKS | marks)
    controller.stage.begin(None)
    controller.state.tool = None

    def compute(task: BackgroundTask) -> None:
        task.status, flow = "Following the flow", []
        for time in TIMES:
            task.checkpoint()
            task.progress = float(time)
            geometry = result.transform.at(float(time)).geometry
            flow.append(frame.previews.quick(geometry, frame.model, result))
        controller.stage.send(task, flow=tuple(flow), tiles=(), rival=None, shown=playing)
        task.deliver(controller.viewer.dims.set_point, 0, 0)

    controller.runner.start(compute)


def advance_flow(controller: Controller, steps: int = 1) -> float:
    """Go to another time, or past one end to the other, and return it."""
    dims = controller.viewer.dims
    following = round(dims.point[0] * (len(TIMES) - 1)) + steps
    time = float(TIMES[following % len(TIMES)])
    dims.set_point(0, time)
    return time


def advance_frame(controller: Controller, steps: int) -> None:
    if layer := controller.state.stack.layer:
        frame = frame_in_view(controller.viewer, layer) + steps
        go_to_frame(controller.viewer, layer, frame % shape_of(layer)[0])


def end_flow(controller: Controller) -> None:
    controller.stage.draw(flow=())


def show_paths(controller: Controller, points: Any) -> None:
    """Draw the way that each point of a layer travels."""
    (frame, result), run = _shown(controller), controller.state.run
    ndim = frame.previews.grid.ndim
    if run is None or points is None or not len(points.data) or points.ndim < ndim:
        raise InputError(
            "Add a Points layer, click some points on the template, and choose that layer here."
        )
    drawn = Placement.of(points, ndim, run.request.template_placement)
    starts = apply_affine(drawn.affine, points.data[:, -ndim:])
    placement = run.request.target.placement
    width = max(frame.geometry.target.grid.shape) / 200
    controller.stage.begin(None)

    def trace(task: BackgroundTask) -> None:
        places = [result.transform.at(time).apply_points(starts) for time in TIMES]
        path = placement.to_data(np.stack(places))
        segments = np.stack([path[:-1], np.diff(path, axis=0)], -2).reshape(-1, 2, ndim)
        controller.stage.send(
            task, paths=(segments, {**placement.attributes(), "edge_width": width}, "vectors")
        )

    controller.runner.start(trace)


def _shown(controller: Controller) -> tuple[Frame, Result]:
    frame = controller.state.scene.frame
    if frame is None or frame.result is None:
        raise InputError("There is no result on the canvas. Click Register first.")
    return frame, frame.result
