"""Choosing what the canvas shows, and where the template starts."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.canvas.frames import PreviewImages
from napari_laglddmm.gui.canvas.scene import (
    ALL_FOUR,
    NO_EXTRAS,
    SIDE_BY_SIDE,
    THE_MATCH,
    Rival,
    Shown,
    Tile,
)
from napari_laglddmm.gui.layers.outputs import OPAQUE
from napari_laglddmm.gui.layers.slices import frame_in_view
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.pair import Initial, Pair
from napari_laglddmm.gui.state.past_runs import PastRun, caption_of, without_pictures
from napari_laglddmm.gui.state.request import read_images, require_images, target_of
from napari_laglddmm.jobs.series.request import matched_frame
from napari_laglddmm.jobs.start import start_geometry
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.result import Result


def show(controller: Controller, shown: Shown) -> None:
    """Show what the user chose. Before a run, that is the template as it is placed."""
    state, scene = controller.state, controller.state.scene
    is_other_picture = shown.picture != scene.shown.picture or state.tool == "mask"
    if shown.picture and is_other_picture:
        controller.viewer.dims.ndisplay = 2
    changes: dict[str, Any] = {"shown": shown, "is_before": False, "spot": None}
    if is_other_picture and state.tool != "landmarks":
        state.tool = None
        changes.update(tiles=(), flow=())
    if state.shown_series and not (controller.is_solving or state.tool):
        _show_frame(controller, shown)
    elif state.run or controller.is_solving:
        state.is_view_chosen = True
        controller.stage.begin(None)
        controller.stage.draw(**changes)
    else:
        show_start(controller, shown, changes.get("tiles", scene.tiles))


def _show_frame(controller: Controller, shown: Shown) -> None:
    """Compare the series' frame under the slider with its reference, and follow the slider."""
    state, past = controller.state, controller.state.shown_series
    controller.on_slider = None
    if past is None or not (shown.picture or shown.marks):
        controller.stage.put_away()
        return
    series, index = past.result, frame_in_view(controller.viewer, past.layer)
    controller.stage.begin(state.pair, OPAQUE)
    controller.stage.canvas.aim(past.target)

    def compare(task: BackgroundTask) -> None:
        task.status = f"Comparing frame {index}"
        template = matched_frame(series.stack, index, past.inputs.channel)
        fixed = past.compared_with(index)
        result = Result(series.transforms[index], template, fixed, (), 1.0, series.verdicts[index])
        frame = PreviewImages(Inputs(template, fixed)).final(result)
        scene = {"target": past.target, "shown": shown, "tiles": (), **NO_EXTRAS}
        controller.stage.send(task, frame=frame, **scene)

    def follow() -> None:
        is_shown = state.shown_series is past and state.scene.target is past.target
        is_free = is_shown and not (controller.is_solving or state.tool)
        if is_free and state.scene.frame and frame_in_view(controller.viewer, past.layer) != index:
            _show_frame(controller, state.scene.shown)

    controller.on_slider = follow
    controller.runner.start(compare)


def show_overview(controller: Controller, name: str, is_on: bool) -> None:
    controller.on_slider = controller.state.tool = None
    controller.runner.abandon(wait=False)
    if is_on and (past := controller.state.shown_series):
        controller.stage.show_overview(past, name)
    else:
        controller.stage.put_away()


def show_planes(controller: Controller, is_on: bool) -> None:
    """Give a volume its three planes, in place of any other pictures beside it, or take them."""
    scene = controller.state.scene
    if is_on and scene.shown.picture in (SIDE_BY_SIDE, ALL_FOUR):
        show(controller, scene.shown.with_picture(None))
    if is_on:
        controller.viewer.dims.ndisplay = 2
    controller.stage.draw(in_planes=is_on, rival=None if is_on else scene.rival)


def show_beside(controller: Controller, other: PastRun | None) -> None:
    """Set another run beside the one that is shown, under the same picture and marks."""
    run, scene = controller.state.run, controller.state.scene
    if run is None or other is None:
        controller.stage.draw(rival=None)
        return
    is_spread = scene.shown.picture in (SIDE_BY_SIDE, ALL_FOUR)
    shown = scene.shown.with_picture(None) if is_spread else scene.shown
    controller.viewer.dims.ndisplay, controller.state.tool = 2, None
    controller.stage.begin(None)

    def draw(task: BackgroundTask) -> None:
        task.status = f"Drawing run {other.number}"
        previews = PreviewImages(other.request.inputs)
        frame = other.frame or previews.final(without_pictures(other.result))
        rival = Rival(frame, (caption_of(run), caption_of(other)), other.number)
        controller.stage.send(task, rival=rival, shown=shown, tiles=(), flow=())

    controller.runner.start(draw)


def show_start(controller: Controller, shown: Shown, tiles: tuple[Tile, ...] = ()) -> None:
    """Compare the template, where a run would start, with the reference."""
    pair = controller.state.pair
    if shown.picture is None and not tiles and pair.rotation is None and pair.initial is None:
        controller.stage.put_away()
        return
    inputs, target = read_images(pair), target_of(pair)
    controller.stage.begin(pair)

    def compare(task: BackgroundTask) -> None:
        task.status = "Reading the images"
        frame = PreviewImages(inputs).at_start(model_of(Settings()))
        controller.stage.send(
            task, target=target, frame=frame, shown=shown, tiles=tiles, **NO_EXTRAS
        )

    controller.runner.start(compare)


def uncover_pair(controller: Controller) -> None:
    """Show a pair that lies under another image, which would be taken for it."""
    state, layers = controller.state, controller.viewer.layers
    images = [each.image for each in state.pair.choices]
    above = list(layers)[max(map(layers.index, images)) + 1 :]
    is_covered = any(layer.visible and isinstance(layer, ImageLayer) for layer in above)
    if is_covered and images[0].ndim == images[1].ndim and state.scene.target is None:
        show_start(controller, THE_MATCH)


def blink(controller: Controller) -> None:
    controller.stage.draw(is_before=not controller.state.scene.is_before)


def rotate(controller: Controller, is_flip: bool) -> None:
    """Start from the template rotated clockwise by a quarter on the screen, or flipped."""
    state = controller.state
    require_images(state.pair)
    ndim, dims = state.pair.ndim, controller.viewer.dims
    down, across = (max(axis - dims.ndim, -ndim) for axis in dims.displayed[-2:])
    step = np.eye(ndim)
    plane = np.ix_([down, across], [down, across])
    step[plane] = [[1, 0], [0, -1]] if is_flip else [[0, 1], [-1, 0]]
    _start_anew(controller, state.pair.rotated(step))


def start_from(controller: Controller, initial: Initial | None) -> None:
    """Take a transform to start from, and show the template under it."""
    pair = replace(controller.state.pair, initial=initial, rotation=None)
    start_geometry(read_images(pair))  # Refuses a transform of another dimension.
    _start_anew(controller, pair)


def _start_anew(controller: Controller, pair: Pair) -> None:
    state = controller.state
    controller.update(pair=pair, run=None, timeline=[], curve=(), tool=None)
    picture = state.scene.shown.picture or "Overlay"
    show_start(controller, replace(state.scene.shown, picture=picture, marks=frozenset()))
