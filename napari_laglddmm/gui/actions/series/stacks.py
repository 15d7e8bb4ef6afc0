"""Making a stack of files or layers, and copying shapes between its frames."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari.layers import Image as ImageLayer

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.files import add_input, add_kept, open_file
from napari_laglddmm.gui.contributions import image_path, read_stack
from napari_laglddmm.gui.layers.moving import carried_to_frames
from napari_laglddmm.gui.layers.placement import (
    FILE,
    FRAME_NAMES,
    OUTPUT,
    LayerData,
    Placement,
    image_of,
    spatial_axes_of,
)
from napari_laglddmm.gui.layers.stacking import stack_layer
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.series import PastSeries
from napari_laglddmm.images.stacks import with_channels


def open_frames(controller: Controller, paths: Sequence[Path]) -> None:
    """Open one file of frames, or a file for each, in the order of the numbers in their names."""
    if len(paths) == 1:
        open_file(controller, paths[0], "image", lambda layer: controller.choose_stack(layer=layer))
    else:
        ordered = sorted(map(image_path, paths), key=_counting_order)
        _add_stack(controller, lambda: read_stack(ordered))


def stack_selected(controller: Controller) -> None:
    """Add the selected images as one stack, from the bottom of the list up."""
    layers = [
        each
        for each in controller.viewer.layers
        if each in controller.viewer.layers.selection
        if isinstance(each, ImageLayer) and OUTPUT not in each.metadata
    ]
    if len(layers) < 2:
        raise InputError(
            "Select two or more images in the layer list, with Shift or Ctrl held down."
        )
    frames = [image_of(each, Placement.of(each, spatial_axes_of(each))) for each in layers]
    if controller.state.job == "sections":
        frames = [*map(with_channels, frames)]
    names = [each.name for each in layers]
    _add_stack(controller, lambda: stack_layer(frames, names))


def takes_thickness(layer: Any) -> bool:
    """Only a layer that the widget has made or opened is given another spacing."""
    is_ours = layer is not None and bool(layer.metadata.keys() & {FRAME_NAMES, FILE})
    return is_ours and layer.ndim > 2 and layer.source.path is None


def set_thickness(controller: Controller, thickness: float) -> None:
    layer = controller.state.stack.layer
    layer.units = (layer.units[-1], *layer.units[1:])
    layer.scale = (thickness, *layer.scale[1:])
    controller.update()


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


def _add_stack(controller: Controller, make: Callable[[], LayerData]) -> None:
    def add(made: LayerData) -> None:
        layer, names = add_input(controller.viewer, made), made[1]["metadata"][FRAME_NAMES]
        controller.choose_stack(layer=layer)
        controller.say(f"Added {layer.name}, from {names[0]} to {names[-1]}.")

    def run(task: BackgroundTask) -> None:
        task.status = "Stacking the images"
        task.deliver(add, make())

    controller.say("")
    controller.chores.add(run)


def _counting_order(path: Path) -> list[Any]:
    """Put "2" before "10"."""
    parts = re.split(r"(\d+)", path.name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]
