"""Ways to set the warped template against the reference, each as one colour picture."""

from collections.abc import Callable

import numpy as np

from napari_laglddmm.gui.canvas.frames import Frame
from napari_laglddmm.images.image import Image, grid_of
from napari_laglddmm.images.intensities import IntensityScale, shared_if_alike
from napari_laglddmm.images.pyramids import grey
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import coarsen, interpolate
from napari_laglddmm.quality.overlay import is_brightfield, overlay

Limits = tuple[float, float]
_SQUARES = 8
_HISTOGRAM_SAMPLES = 2**18
_CLEARLY_NEARER = 0.85
# On a scale this many times too wide, an image would be unreadable.
_WIDEST_SCALE = 4.0


def _overlay(moved: Array, fixed: Array, grid: Grid) -> Array:
    return overlay(moved[..., 0], fixed[..., 0], is_brightfield(fixed))


def _checkerboard(moved: Array, fixed: Array, grid: Grid) -> Array:
    side = grid.extent.max() / _SQUARES
    squares = sum(
        (index * h // side).astype(np.uint8)
        for index, h in zip(np.indices(grid.shape, sparse=True), grid.spacing, strict=True)
    )
    return np.where(np.expand_dims(squares % 2, -1), moved, fixed)


def _difference(moved: Array, fixed: Array, grid: Grid) -> Array:
    return 128 + moved // 2 - fixed // 2


COMPARISONS: dict[str, Callable[[Array, Array, Grid], Array]] = {
    "Overlay": _overlay,
    "Checker": _checkerboard,
    "Difference": _difference,
}


def comparison(frame: Frame, name: str) -> Image:
    """Return the picture called `name`, in bytes. The checkerboard keeps the images' colours."""

    def make() -> Image:
        previews, grid = frame.previews, grid_of(frame.small)
        limits = shared_if_alike(frame.warped_limits, previews.reference_limits)
        in_colour = name == "Checker"
        moved = _bytes(frame.small, limits[0], grid, in_colour)
        fixed = previews.memo(
            "fixed",
            (grid.shape, limits[1], in_colour),
            lambda: _bytes(previews.reference, limits[1], grid, in_colour),
        )
        if frame.result and frame.result.settings.distance != "ssd" and not in_colour:
            moved = _with_tones_of(moved, fixed)
        picture = COMPARISONS[name](moved, fixed, grid)
        picture = picture if picture.shape[-1] == 3 else picture.repeat(3, -1)
        return Image(picture, affine=grid.to_world, unit=frame.small.unit, rgb=True)

    return frame.memo("comparison", name, make)


def overlay_before(frame: Frame) -> Image:
    """Return the overlay as it was before registration, on the frame's own cells."""
    grid = grid_of(frame.small)
    return frame.previews.memo(
        "before",
        grid.shape,
        lambda: comparison(frame.previews.at_start(frame.model, grid), "Overlay"),
    )


def one_scale(first: Limits, second: Limits) -> list[Limits]:
    """Give two images the same grey scale, unless their values are of another order."""
    joint = min(first[0], second[0]), max(first[1], second[1])
    narrowest = min(high - low for low, high in (first, second))
    return [joint] * 2 if joint[1] - joint[0] <= _WIDEST_SCALE * narrowest else [first, second]


def _with_tones_of(values: Array, other: Array) -> Array:
    """Match the histograms, as two stains need, unless the images are more alike as they are."""
    own, others = (each.ravel()[:: each.size // _HISTOGRAM_SAMPLES | 1] for each in (values, other))
    counts = np.bincount(own, minlength=256)
    ranks = np.cumsum(np.bincount(others)).searchsorted(np.cumsum(counts) - counts / 2, "right")
    tones = ranks.clip(max=others.max())
    misses = [np.abs(each - others).mean() for each in (tones[own], own.astype(int))]
    return tones.astype(np.uint8)[values] if misses[0] < _CLEARLY_NEARER * misses[1] else values


def _bytes(image: Image, limits: Limits, grid: Grid, in_colour: bool) -> Array:
    """Return the image on the grid, with a last axis of one grey or three colours."""
    if image.rgb and in_colour:
        channels = [image.data[..., c].astype(np.float32) for c in range(3)]
    else:
        channels = [grey(image.data, image.rgb, np.float32)]
    resample = coarsen if channels[0].size >= grid.size else interpolate
    scale = IntensityScale(limits[0], (limits[1] - limits[0]) / 255, (0, 255))
    scaled = [np.fmax(scale.apply(resample(each, grid.shape)), 0) for each in channels]
    return np.stack([each.astype(np.uint8) for each in scaled], -1)
