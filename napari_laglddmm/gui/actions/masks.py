"""Painting a mask."""

import numpy as np

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.canvas.scene import Tile
from napari_laglddmm.gui.layers.placement import DRAWN, grey_scale_of
from napari_laglddmm.gui.layers.slices import fit_camera
from napari_laglddmm.gui.state.request import image_in, placement_of, read_images, target_of
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.images.pyramids import at_most

_MOST_CELLS = 2**24
_BRUSHES_ACROSS = 12


def paint_mask(controller: Controller, role: str, leaves_out: bool) -> None:
    """Show one image alone, with a mask over it and the brush in hand."""
    viewer, pair = controller.viewer, controller.state.pair
    read_images(pair)
    image, placement, given = image_in(pair, role), placement_of(pair, role), pair.choice(role)
    viewer.dims.ndisplay = 2
    controller.begin_drawing(pair)
    tile = Tile(role, None, image, placement, grey_scale_of(given.image))
    controller.update(tool="mask")
    controller.draw(target=controller.state.scene.target or target_of(pair), tiles=(tile,), flow=())

    mask = given.mask
    if mask is None or DRAWN not in mask.metadata:
        grid = at_most(grid_of(image), _MOST_CELLS)
        attributes = placement.for_grid(grid).attributes()
        attributes["metadata"][DRAWN] = True
        name = f"{given.image.name} mask"
        mask = viewer.add_labels(np.zeros(grid.shape, np.uint8), name=name, **attributes)
        mask.brush_size = max(max(grid.shape) // _BRUSHES_ACROSS, 1)
        mask.n_edit_dimensions, mask.opacity = grid.ndim, 0.5
    viewer.layers.move(viewer.layers.index(mask), len(viewer.layers))
    viewer.layers.selection.active = mask
    mask.visible, mask.mode = True, "paint"
    fit_camera(viewer, mask)
    controller.choose(pair.with_choice(role, mask=mask, mask_leaves_out=leaves_out))
    effect = "to leave out" if leaves_out else "to match"
    controller.say(f"Paint the part of the {role} {effect}, then click Register.")
