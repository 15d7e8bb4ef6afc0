"""Ways to set the warped template against the reference, each as one picture."""

from collections.abc import Callable

import numpy as np

from napari_laglddmm.gui.frames import Frame
from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.resampling import coarsen
from napari_laglddmm.registration.budget import grey
from napari_laglddmm.registration.image import Image, grid_of
from napari_laglddmm.registration.intensities import Scale, shared_if_alike

_SQUARES = 8


def _overlay(moved: Array, fixed: Array, grid: Grid, across: int) -> Array:
    return np.stack([moved, fixed, moved], -1)


def _checkerboard(moved: Array, fixed: Array, grid: Grid, across: int) -> Array:
    side = grid.extent.max() / _SQUARES
    squares = sum(
        (index * h // side).astype(np.uint8)
        for index, h in zip(np.indices(grid.shape, sparse=True), grid.spacing, strict=True)
    )
    return np.where(squares % 2, moved, fixed)


def _difference(moved: Array, fixed: Array, grid: Grid, across: int) -> Array:
    return 128 + moved // 2 - fixed // 2


def _side_by_side(moved: Array, fixed: Array, grid: Grid, across: int) -> Array:
    return np.concatenate([moved, fixed], across)


# Name: how it is made, and what it shows.
COMPARISONS: dict[str, tuple[Callable[[Array, Array, Grid, int], Array], str]] = {
    "Overlay": (_overlay, "Warped template in magenta, reference in green. Grey is agreement."),
    "Checker": (
        _checkerboard,
        "Squares from each image in turn. Edges should run straight through.",
    ),
    "Difference": (_difference, "Warped template minus reference. Mid-grey is agreement."),
    "Side by side": (_side_by_side, "The warped template, then the reference."),
}


def comparison(name: str, frame: Frame) -> Image:
    """Return the picture called `name`, in bytes."""
    stage, grid = frame.stage, grid_of(frame.small)
    limits = shared_if_alike(stage.template_limits, stage.reference_limits)
    if frame.result.settings.model == "mass":
        limits = [stage.reference_limits] * 2
    images = (
        grey(frame.small.data, frame.small.rgb, np.float32),
        coarsen(stage.reference.data, grid.shape),
    )
    moved, fixed = (
        np.nan_to_num(Scale(low, (high - low) / 255, (0, 255)).apply(values)).astype(np.uint8)
        for values, (low, high) in zip(images, limits, strict=True)
    )
    picture = COMPARISONS[name][0](moved, fixed, grid, frame.overlay.view.across)
    return Image(picture, affine=grid.to_world, unit=frame.small.unit, rgb=picture.ndim > grid.ndim)
