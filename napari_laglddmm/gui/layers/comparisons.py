"""Ways to set the warped template against the reference, each as one picture."""

from collections.abc import Callable

import numpy as np

from napari_laglddmm.gui.layers.frames import Frame
from napari_laglddmm.images.image import Image, grid_of
from napari_laglddmm.images.intensities import IntensityScale, shared_if_alike
from napari_laglddmm.images.pyramids import grey
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import coarsen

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
    previews, grid = frame.previews, grid_of(frame.small)
    limits = shared_if_alike(previews.warped_limits(frame.result), previews.reference_limits)
    images = (
        grey(frame.small.data, frame.small.rgb, np.float32),
        coarsen(previews.reference.data, grid.shape),
    )
    scales = [IntensityScale(low, (high - low) / 255, (0, 255)) for low, high in limits]
    moved, fixed = np.nan_to_num(list(map(IntensityScale.apply, scales, images))).astype(np.uint8)
    picture = COMPARISONS[name][0](moved, fixed, grid, frame.overlay.view.across)
    return Image(picture, affine=grid.to_world, unit=frame.small.unit, rgb=picture.ndim > grid.ndim)
