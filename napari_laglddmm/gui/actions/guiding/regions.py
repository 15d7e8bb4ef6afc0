"""One brush, for a region to match, to leave out, to keep rigid, or to correct on its own."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.canvas.scene import NO_EXTRAS, THE_MATCH, Tile
from napari_laglddmm.gui.layers.outputs import OPAQUE
from napari_laglddmm.gui.layers.placement import DRAWN, Placement, grey_scale_of, image_of
from napari_laglddmm.gui.layers.slices import fit_camera
from napari_laglddmm.gui.state.pair import SIDES, Initial, Pair
from napari_laglddmm.gui.state.request import (
    image_in,
    mask_of,
    placement_of,
    require_images,
    target_of,
)
from napari_laglddmm.images.image import Image, grid_of
from napari_laglddmm.images.pyramids import at_most, small_copy

Purpose = Literal["match", "leave out", "keep rigid", "correct on its own"]
ONLY_ON: dict[str, str] = {"keep rigid": "template", "correct on its own": "reference"}
"""The purposes that belong to one of the two images."""
_MOST_CELLS = 2**24
_BRUSHES_ACROSS = 12
# In voxels. The rim of a region to correct cannot move, so a thin stroke would do nothing.
_LEAST_CORRECTION = 14
# Nothing outside a correction may move, so it has no motion of the whole image.
_FOR_A_CORRECTION = {"motion": "deformable", "prealign": "auto", "mirror": False}


def region_of(controller: Controller, purpose: Purpose, role: str) -> Any:
    """Return the layer that serves this purpose."""
    if controller.state.job != "pair":
        return controller.state.stack.mask
    choice = controller.state.pair.choice(role)
    if purpose in ONLY_ON:
        return choice.limit
    return choice.mask if choice.mask_leaves_out == (purpose == "leave out") else None


def choose_region(controller: Controller, purpose: Purpose, role: str, layer: Any) -> None:
    """A region to correct makes the result that is shown the start of the next run."""
    state, pair = controller.state, controller.state.pair
    if state.job != "pair":
        controller.choose_stack(mask=layer)
    elif purpose not in ONLY_ON:
        leaves_out = purpose == "leave out" and layer is not None
        controller.choose(pair.with_choice(role, mask=layer, mask_leaves_out=leaves_out))
    else:
        if purpose == "correct on its own" and layer is not None and (run := state.run):
            start = Initial(f"run {run.number}", run.result.transform)
            pair = replace(pair, initial=start, rotation=None)
            state.settings.apply_remedy(_FOR_A_CORRECTION)
        controller.choose(pair.with_choice(role, limit=layer))


def paint_region(controller: Controller, purpose: Purpose, role: str) -> None:
    """Show what the region lies on, with its layer on top and the brush in hand.

    A mask that is there keeps its meaning, so the other meaning is had by erasing.
    """
    state, pair = controller.state, controller.state.pair
    if state.job != "pair":
        _paint_on_frames(controller)
        return
    require_images(pair)
    is_correction, choice = purpose == "correct on its own", pair.choice(role)
    if is_correction and state.run is None:
        raise InputError("There is no result to correct yet. Click Register first.")
    image, placement = image_in(pair, role), placement_of(pair, role)
    controller.viewer.dims.ndisplay = 2
    controller.stage.begin(pair, OPAQUE, is_bare=not is_correction)
    controller.update(tool="mask")
    alone = Tile(role, None, image, placement, grey_scale_of(choice.image))
    scene = {"shown": THE_MATCH, "tiles": ()} if is_correction else {"tiles": (alone,)}
    controller.stage.draw(target=state.scene.target or target_of(pair), **scene, **NO_EXTRAS)

    layer, meaning = choice.limit if purpose in ONLY_ON else choice.mask, purpose
    if purpose not in ONLY_ON and layer is not None:
        meaning = "leave out" if choice.mask_leaves_out and DRAWN in layer.metadata else "match"
    # Each correction has a layer of its own, so that Undo finds the last one as it was.
    is_used = is_correction and state.run and layer is state.run.request.pair.reference.limit
    if layer is None or DRAWN not in layer.metadata or is_used:
        given = _given(pair, role, purpose)
        layer = _new_layer(controller, choice.image.name, purpose, image, placement, given)
    choose_region(controller, meaning, role, layer)
    _take_brush(controller, layer, is_erasing=meaning != purpose)
    verb = "Paint" if meaning == purpose else "Erase"
    controller.say(f"{verb} the part of the {SIDES[role]} image to {purpose}, then click Register.")


def undo_correction(controller: Controller) -> None:
    if run := controller.state.run_before_correction:
        controller.state.tool = None
        controller.restore(run)
        controller.say(f"Back at run {run.number}.")


def _paint_on_frames(controller: Controller) -> None:
    stack = controller.state.stack
    if stack.layer is None:
        raise InputError("Choose a layer with frames first.")
    layer, placement = stack.mask, Placement.of(stack.layer, stack.ndim)
    controller.viewer.dims.ndisplay = 2
    controller.stage.put_away()
    if layer is None or DRAWN not in layer.metadata:
        frames = image_of(stack.layer, placement)
        layer = _new_layer(controller, stack.layer.name, "match", frames, placement, None)
    controller.choose_stack(mask=layer)
    _take_brush(controller, layer, is_erasing=False)
    controller.say("Paint the part to match in all frames, then click Register.")


def _given(pair: Pair, role: str, purpose: Purpose) -> Image | None:
    """Return what the user's own layer marks. It is copied, and never painted on."""
    if purpose == "correct on its own":
        return None
    if purpose == "keep rigid":
        pair = pair.with_choice(role, mask=pair.template.limit, mask_leaves_out=False)
    return mask_of(pair, role)


def _new_layer(
    controller: Controller,
    name: str,
    purpose: Purpose,
    image: Image,
    placement: Placement,
    given: Image | None,
) -> Any:
    if given:
        small = small_copy(given, _MOST_CELLS)
        grid, values = grid_of(small), (small.data > 0.5).astype(np.uint8)
    else:
        grid = at_most(grid_of(image), _MOST_CELLS)
        values = np.zeros(grid.shape, np.uint8)
    attributes = placement.for_grid(grid).attributes()
    attributes["metadata"][DRAWN] = True
    noun = {"keep rigid": "rigid pieces", "correct on its own": "correction"}.get(purpose, "mask")
    layer = controller.viewer.add_labels(values, name=f"{name} {noun}", opacity=0.5, **attributes)
    least = _LEAST_CORRECTION if purpose == "correct on its own" else 1
    layer.brush_size = max(max(grid.shape) // _BRUSHES_ACROSS, least)
    return layer


def _take_brush(controller: Controller, layer: Any, is_erasing: bool) -> None:
    layers = controller.viewer.layers
    layers.move(layers.index(layer), len(layers))
    layers.selection.active, layer.n_edit_dimensions = layer, layer.ndim
    layer.visible, layer.mode = True, "erase" if is_erasing else "paint"
    if controller.state.scene.tiles or controller.state.job != "pair":
        fit_camera(controller.viewer, layer)
