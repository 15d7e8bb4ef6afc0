"""What a user passes, checked: two images, their masks and their landmarks."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_image, grid_of, in_unit, stack_shape, with_data
from napari_laglddmm.images.planes import with_axes_of
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine
from napari_laglddmm.transforms.maps import AffineMap


@dataclass(frozen=True)
class Inputs:
    """What a user passes. Landmarks are world positions, each in its own image's unit."""

    template: Any
    reference: Any
    template_mask: Any = None
    reference_mask: Any = None
    template_landmarks: Any = None
    reference_landmarks: Any = None
    start: Array | None = field(default=None, kw_only=True)
    """A motion of the template within its own world, made before anything else."""


def at_start(inputs: Inputs) -> Inputs:
    """Return the inputs with the template, its mask and its landmarks moved by `start`."""
    if (start := inputs.start) is None:
        return inputs
    template, mask = matched_images(inputs)[0], inputs.template_mask
    points = checked_landmarks(inputs, len(start) - 1)[0]

    def moved(image: Image) -> Image:
        return with_data(
            image,
            image.pyramid,
            affine=start @ in_unit(image, template.unit).affine,
            unit=template.unit,
        )

    return replace(
        inputs,
        template=moved(template),
        template_mask=moved(mask) if isinstance(mask, Image) else mask,
        template_landmarks=None if points is None else apply_affine(start, points),
        start=None,
    )


def start_maps(inputs: Inputs, unit: str | None) -> tuple[AffineMap, ...]:
    """Return the chain that leads from the start back to the template as given, in `unit`."""
    if inputs.start is None:
        return ()
    factor = unit_factor(as_image(inputs.template).unit, unit)
    back = np.linalg.inv(inputs.start)
    return (AffineMap(affine_matrix(back[:-1, :-1], factor * back[:-1, -1])),)


def matched_images(inputs: Inputs) -> tuple[Image, Image]:
    """Return the template and the reference with the same axes, or say why they cannot be."""
    given, reference = as_image(inputs.template), as_image(inputs.reference)
    template = with_axes_of(given, grid_of(reference))
    grids = grid_of(template), grid_of(reference)
    long_axes = [sum(n > 1 for n in grid.shape) for grid in grids]
    is_stack = any(n > 1 for image in (template, reference) for n in stack_shape(image))
    if (
        is_stack
        or grids[0].ndim != grids[1].ndim
        or long_axes[0] != long_axes[1]
        or long_axes[0] < 2
    ):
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


def placed_mask(mask: Any, image: Image, role: str) -> Image:
    """Return the mask as true and false, in the image's world space."""
    grid = grid_of(image)
    placed = with_axes_of(mask if isinstance(mask, Image) else Image(mask, rgb=False), grid)
    own = grid_of(placed)
    if own.ndim != grid.ndim or (not isinstance(mask, Image) and own.shape != grid.shape):
        raise InputError(f"The {role} mask has shape {own.shape}, but the {role} has {grid.shape}.")
    affine = in_unit(placed, image.unit).affine if isinstance(mask, Image) else image.affine
    return with_data(placed, [abs(level) > 0 for level in placed.pyramid], affine=affine)
