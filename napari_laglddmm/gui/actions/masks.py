"""Painting a mask."""

from typing import Any

import numpy as np

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.canvas.scene import Tile
from napari_laglddmm.gui.layers.placement import DRAWN, grey_scale_of
from napari_laglddmm.gui.layers.slices import fit_camera
from napari_laglddmm.gui.state.pair import Pair
from napari_laglddmm.gui.state.request import (
    image_in,
    mask_of,
    placement_of,
    require_images,
    target_of,
)
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.images.pyramids import at_most, small_copy

_MOST_CELLS = 2**24
_BRUSHES_ACROSS = 12


def paint_mask(controller: Controller, role: str, to_leave_out: bool = False) -> None:
    """Show one image alone, with a mask over it and the brush in hand.

    A mask that is there keeps its meaning, so leaving out may be done by erasing.
    """
    viewer, pair = controller.viewer, controller.state.pair
    require_images(pair)
    image, placement, given = image_in(pair, role), placement_of(pair, role), pair.choice(role)
    viewer.dims.ndisplay = 2
    controller.stage.begin(pair)
    tile = Tile(role, None, image, placement, grey_scale_of(given.image))
    controller.update(tool="mask")
    controller.stage.draw(
        target=controller.state.scene.target or target_of(pair), tiles=(tile,), flow=()
    )

    mask, leaves_out = given.mask, given.mask_leaves_out
    if mask is None or DRAWN not in mask.metadata:
        mask, leaves_out = _new_mask(viewer, pair, role), to_leave_out and mask is None
    viewer.layers.move(viewer.layers.index(mask), len(viewer.layers))
    viewer.layers.selection.active = mask
    is_erasing = to_leave_out and not leaves_out
    mask.visible, mask.mode = True, "erase" if is_erasing else "paint"
    fit_camera(viewer, mask)
    controller.choose(pair.with_choice(role, mask=mask, mask_leaves_out=leaves_out))
    verb, effect = (
        "Erase" if is_erasing else "Paint",
        "leave out" if is_erasing or leaves_out else "match",
    )
    controller.say(f"{verb} the part of the {role} to {effect}, then click Register.")


def _new_mask(viewer: Any, pair: Pair, role: str) -> Any:
    """Add an empty mask, or a copy of what the user's own mask matches."""
    if given := mask_of(pair, role):
        small = small_copy(given, _MOST_CELLS)
        grid, values = grid_of(small), (small.data > 0.5).astype(np.uint8)
    else:
        grid = at_most(grid_of(image_in(pair, role)), _MOST_CELLS)
        values = np.zeros(grid.shape, np.uint8)
    attributes = placement_of(pair, role).for_grid(grid).attributes()
    attributes["metadata"][DRAWN] = True
    mask = viewer.add_labels(values, name=f"{pair.choice(role).image.name} mask", **attributes)
    mask.brush_size = max(max(grid.shape) // _BRUSHES_ACROSS, 1)
    mask.n_edit_dimensions, mask.opacity = grid.ndim, 0.5
    return mask
