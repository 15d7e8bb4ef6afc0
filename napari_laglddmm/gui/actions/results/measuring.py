"""The table of a Labels layer's regions."""

from dataclasses import replace
from typing import Any

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.results.apply import carry, follow_result
from napari_laglddmm.gui.layers.slices import go_to_frame
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.derived import Measured, Recipe
from napari_laglddmm.gui.state.request import frame_of_layer, require_unmoved
from napari_laglddmm.transforms.morphometry.regions import RegionTable, region_table


def measure_regions(controller: Controller, labels: Any, reference_labels: Any) -> None:
    """Make the table, and add the warped labels if they are not there yet."""
    state = controller.state
    if state.run is None or labels is None:
        raise InputError("Choose a Labels layer that lies on the template, after a registration.")
    controller.say("")
    _compute(controller, Measured(labels, reference_labels, state.run))
    recipe = Recipe(labels, as_labels=True)
    follow_result(controller)
    for axis, frame in enumerate(state.pair.template.frames[: labels.ndim - state.pair.ndim]):
        go_to_frame(controller.viewer, labels, frame, axis)
    if not any(each.recipe == recipe and each.by is state.run for each in state.carried):
        carry(controller, recipe, state.run, {})


def follow_run(controller: Controller) -> None:
    """Measure again if the same images have another result."""
    last, run = controller.state.measured, controller.state.run
    is_same_pair = last and run and last.by.request.pair.key == run.request.pair.key
    if last and run and is_same_pair and (last.by is not run or last.table is None):
        _compute(controller, replace(last, by=run, table=None))


def _compute(controller: Controller, asked: Measured) -> None:
    state, run = controller.state, asked.by
    require_unmoved(run.request, run.result)
    for layer in filter(None, (asked.labels, asked.reference_labels)):
        controller.watch(layer)
    asked = replace(asked, edits=state.edits_of(asked.labels, asked.reference_labels))
    moving = frame_of_layer(run.request.pair, "template", asked.labels)
    fixed = asked.reference_labels and frame_of_layer(
        run.request.pair, "reference", asked.reference_labels
    )

    def take(table: RegionTable) -> None:
        if state.measured is asked:
            controller.update(measured=replace(asked, table=table))

    def compute(task: BackgroundTask) -> None:
        task.status, geometry = "Measuring the regions", run.result.transform.geometry
        if state.measured is asked:
            task.deliver(take, region_table(geometry, moving, fixed, task.checkpoint))

    controller.update(measured=asked)
    controller.chores.add(compute)
