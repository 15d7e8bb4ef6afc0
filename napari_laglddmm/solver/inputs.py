"""What a user passes, checked: two images and their landmarks, with masks and extra pairs."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_image, grid_of, stack_shape
from napari_laglddmm.images.planes import with_axes_of
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.transform import Transform


@dataclass(frozen=True)
class ExtraPair:
    """Two more images to match, which lie in the template's world and in the reference's."""

    template: Any
    reference: Any
    weight: float = 1.0
    holds_labels: bool | None = None
    """None until the images have been looked at."""


@dataclass(frozen=True)
class Inputs:
    """What a user passes. Landmarks are world positions, each in its own image's unit."""

    template: Any
    reference: Any
    template_mask: Any = None
    reference_mask: Any = None
    template_landmarks: Any = None
    reference_landmarks: Any = None
    _: KW_ONLY
    extra_pairs: tuple[ExtraPair, ...] = ()
    initial: Transform | None = None
    """A transform that has found the template's position already."""
    rough_motion: Array | None = None
    """Instead, a rough motion of the template within its own world, from which it is searched."""
    keep_rigid: Any = None
    """A mask on the template. The start turns it into `Pieces`, in the reference's unit."""
    within: Any = None


def matched_images(inputs: Inputs) -> tuple[Image, Image]:
    """Return the template and the reference with the same axes, or say why they cannot be."""
    given, reference = as_image(inputs.template), as_image(inputs.reference)
    template = with_axes_of(given, grid_of(reference))
    grids = grid_of(template), grid_of(reference)
    long_axes = [sum(n > 1 for n in grid.shape) for grid in grids]
    is_stack = any(n > 1 for image in (template, reference) for n in stack_shape(image))
    if is_stack or grids[0].ndim != grids[1].ndim or not 2 <= long_axes[0] == long_axes[1]:
        raise InputError(
            f"The template has shape {given.data.shape} and the reference {reference.data.shape}, "
            "but both must be one 2D image or one 3D volume. If an axis holds frames or "
            "channels, choose one: array[i], or Image.frame(i)."
        )
    return template, reference


def checked_landmarks(inputs: Inputs, ndim: int) -> list[Any]:
    """Return the template's and the reference's landmarks as arrays, or None twice."""
    given = [inputs.template_landmarks, inputs.reference_landmarks]
    if all(points is None for points in given):
        return given
    try:
        arrays = [np.array([] if points is None else points, dtype=float) for points in given]
    except (ValueError, TypeError):
        raise InputError("Landmarks must be arrays of numbers, one row a point.") from None
    for role, points in zip(("template", "reference"), arrays, strict=True):
        if points.size and points.ndim != 2:
            raise InputError(f"The {role}'s landmarks must be a list of points, one row a point.")
        if points.size and points.shape[1] != ndim:
            raise InputError(
                f"The images are {ndim}D, but the {role}'s landmarks are {points.shape[1]}D."
            )
    first, second = (points.size // ndim for points in arrays)
    if first != second or not first:
        raise InputError(
            f"Landmarks come in pairs, but the template has {first} and the reference {second}. "
            "Give each its partner, in the same order."
        )
    if not np.isfinite(arrays).all():
        raise InputError("A landmark is not a finite number. Remove that pair.")
    return arrays
