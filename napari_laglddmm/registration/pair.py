"""Turns what a user passes into the two clean arrays that the solver works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_laglddmm.numerics.blocks import Array, run_tasks
from napari_laglddmm.numerics.errors import InputError
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.numerics.resampling import fill_gaps
from napari_laglddmm.numerics.splines import LINEAR, SplineGrid
from napari_laglddmm.registration import budget, intensities
from napari_laglddmm.registration.image import (
    Image,
    as_image,
    grid_of,
    in_unit,
    stack_shape,
    unit_factor,
    with_data,
)
from napari_laglddmm.registration.intensities import Scale
from napari_laglddmm.registration.planes import Plane, flat_axis, with_axes_of
from napari_laglddmm.registration.settings import Settings

# With normalised lengths, the reference's mean side is this many units long.
_NORMAL_SIDE = 64
_NOTABLE_GAIN = 5e-3


@dataclass(frozen=True)
class Inputs:
    """What a user passes. Landmarks are world positions, each in its own image's unit."""

    template: Any
    reference: Any
    template_mask: Any = None
    reference_mask: Any = None
    template_landmarks: Any = None
    reference_landmarks: Any = None


@dataclass(frozen=True)
class Side:
    """One image for the solver: finite, grey, C-ordered. `weight` is None if it all counts."""

    values: Array
    grid: Grid
    weight: Array | None = None
    landmarks: Array | None = None

    def weight_at(self, points: Array) -> Array:
        """Return how much (n, 4) points in this grid's index space count: 0 outside the image."""
        inside = np.ones(len(points), self.values.dtype)
        for axis, n in enumerate(self.grid.shape):
            inside *= np.abs(points[:, axis] - (n - 1) / 2) <= n / 2
        return inside if self.weight is None else inside * sample_linear(self.weight, points)


@dataclass(frozen=True)
class Pair:
    """Both sides, in the reference's unit, or in `plane` if the volumes are flat."""

    template: Side
    reference: Side
    scales: tuple[Scale, Scale]
    length_unit: float
    intensity_range: float
    noise_variance: float
    plane: Plane | None = None
    notes: tuple[str, ...] = ()


def sample_linear(values: Array, points: Array) -> Array:
    """Interpolate `values` at (n, 4) indices, which are overwritten."""
    splines = SplineGrid(values.shape, LINEAR, np.eye(values.ndim + 1), points.dtype)
    return splines.gather(splines.table(values, "edge"), points)[0]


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


def prepare(
    inputs: Inputs, settings: Settings, checkpoint: Callable[[], None] = lambda: None
) -> Pair:
    """Read, check and normalise the inputs."""
    template, reference = matched_images(inputs)
    unit = reference.unit
    landmarks = _landmarks(inputs, grid_of(reference).ndim)
    is_flat = flat_axis(grid_of(reference)) is not None
    plane = Plane(grid_of(in_unit(template, unit)), grid_of(reference)) if is_flat else None
    given = {
        "template": (template, inputs.template_mask, landmarks[0]),
        "reference": (reference, inputs.reference_mask, landmarks[1]),
    }
    for role, (image, _, _) in given.items():
        budget.check_readable(
            image, budget.grid_within_budget(grid_of(image), settings), settings, role
        )

    sides, notes = [], []
    for role, (image, mask, points) in given.items():
        side = replace(_read(image, mask, settings, role, checkpoint), landmarks=points)
        if side.grid.shape != (full := grid_of(image).shape):
            notes.append(
                f"The {role} was registered at {side.grid.shape}: at {full} it needs "
                f"{budget.gigabytes_needed(full, settings):.3g} GB of memory and the budget is "
                f"{settings.memory_gb:g} GB."
            )
        sides.append(_upright(_in_solver_space(side, unit_factor(image.unit, unit), plane)))
    return _normalised(sides, settings, plane, notes)


def _landmarks(inputs: Inputs, ndim: int) -> list[Any]:
    given = [inputs.template_landmarks, inputs.reference_landmarks]
    if all(points is None for points in given):
        return given
    try:
        arrays = [np.array([] if points is None else points, dtype=float) for points in given]
    except (ValueError, TypeError):
        raise InputError("Landmarks must be arrays of numbers, one row a point.") from None
    first, second = (points.shape for points in arrays)
    if first != second or first[1:] != (ndim,) or not first[0]:
        raise InputError(
            f"Landmarks come in pairs, as two arrays of shape (n, {ndim}), but the template's "
            f"have shape {first} and the reference's {second}."
        )
    if not np.isfinite(arrays).all():
        raise InputError("A landmark is not a finite number. Remove that pair.")
    return arrays


def single_frame(image: Image) -> Image:
    """Drop leading axes of length 1."""
    return image.frame(*[0] * len(image.stack_axes))


def _read(
    image: Image, mask: Any, settings: Settings, role: str, checkpoint: Callable[[], None]
) -> Side:
    def read(source: Image) -> tuple[Array, Grid]:
        wanted = budget.grid_within_budget(grid_of(source), settings)
        return budget.read_grey(single_frame(source), wanted, settings.precision, checkpoint)

    values, grid = read(image)
    counted = np.isfinite(values)
    if not counted.any():
        raise InputError(f"The {role} has no finite value.")
    if mask is not None:
        inside, mask_grid = read(placed_mask(mask, image, role))
        if not mask_grid.matches(grid):
            points = grid.points(mask_grid.to_index, values.dtype)
            inside = Side(inside, mask_grid, inside).weight_at(points).reshape(grid.shape)
        counted &= inside >= 0.5
        if not counted.any():
            raise InputError(
                f"The {role} mask is empty where the {role} lies. Mark the region to match."
            )
    return Side(values, grid, None if counted.all() else counted.astype(values.dtype))


def placed_mask(mask: Any, image: Image, role: str) -> Image:
    """Return the mask as true and false, in the image's world space."""
    grid = grid_of(image)
    placed = with_axes_of(mask if isinstance(mask, Image) else Image(mask, rgb=False), grid)
    own = grid_of(placed)
    if own.ndim != grid.ndim or (not isinstance(mask, Image) and own.shape != grid.shape):
        raise InputError(f"The {role} mask has shape {own.shape}, but the {role} has {grid.shape}.")
    affine = in_unit(placed, image.unit).affine if isinstance(mask, Image) else image.affine
    return with_data(placed, [abs(level) > 0 for level in placed.pyramid], affine=affine)


def _in_solver_space(side: Side, factor: float, plane: Plane | None) -> Side:
    matrix = affine_matrix(np.full(side.grid.ndim, factor))
    grid, points = (
        side.grid.moved(matrix),
        None if side.landmarks is None else side.landmarks * factor,
    )
    if plane is None:
        return replace(side, grid=grid, landmarks=points)
    grid = plane.flatten(grid)
    return Side(
        side.values.reshape(grid.shape),
        grid,
        None if side.weight is None else side.weight.reshape(grid.shape),
        None if points is None else apply_affine(plane.projection, points),
    )


def _upright(side: Side) -> Side:
    """Flip and transpose toward the world's axes, so that storage order cannot change a result."""
    grid = side.grid
    order = np.argsort(grid.nearest_world_axes())
    to_world = grid.to_world[:, [*order, grid.ndim]]
    shape = tuple(grid.shape[axis] for axis in order)
    flipped = to_world.diagonal()[:-1] < 0
    flips = affine_matrix(np.where(flipped, -1, 1), flipped * (np.array(shape) - 1))

    def turn(values: Array) -> Array:
        return np.require(
            np.flip(values.transpose(order), tuple(np.flatnonzero(flipped))),
            requirements=["C", "W"],
        )

    weight = None if side.weight is None else turn(side.weight)
    return Side(turn(side.values), Grid(shape, to_world @ flips), weight, side.landmarks)


def _normalised(
    sides: list[Side], settings: Settings, plane: Plane | None, notes: list[str]
) -> Pair:
    counted = [
        side.values if side.weight is None else side.values[side.weight > 0] for side in sides
    ]
    ranges = run_tasks([partial(intensities.robust_range, values) for values in counted])
    roles = ("template", "reference")
    for role, side, (low, high) in zip(roles, sides, ranges, strict=True):
        if low == high:
            where = "" if side.weight is None else " where it is finite and inside its mask"
            raise InputError(
                f"The {role} is constant ({low:g}){where}, so there is nothing to match."
            )

    if settings.model == "mass":
        totals = [
            intensities.total_mass(values, side.grid.cell_volume, role)
            for role, side, values in zip(roles, sides, counted, strict=True)
        ]
        gain = 1.0 if settings.scheme == "paper" else totals[1] / totals[0]
        if abs(gain - 1) > _NOTABLE_GAIN:
            notes.append(
                f"The reference's total is {gain:.4g} times the template's. The template was "
                "scaled by that for the fit; the result keeps its own total."
            )
        span = max(ranges[0][1] * gain, ranges[1][1])
        unit = span if settings.normalize else 1.0
        scales = [Scale(0.0, unit / gain), Scale(0.0, unit)]
    elif settings.normalize:
        span = 1.0
        scales = [
            Scale(low, high - low, (0.0, 1.0)) for low, high in intensities.shared_if_alike(*ranges)
        ]
    else:
        span, scales = max(high - low for low, high in ranges), [Scale(0.0, 1.0)] * 2

    template, reference = (
        scaled(side, scale, settings) for side, scale in zip(sides, scales, strict=True)
    )
    length, span = (normal_length(reference.grid), 1.0) if settings.normalize else (1.0, span)
    noise = max(intensities.noise_variance(side.values) for side in (template, reference))
    return Pair(
        template, reference, (scales[0], scales[1]), length, span, noise, plane, tuple(notes)
    )


def scaled(side: Side, scale: Scale, settings: Settings) -> Side:
    """Return the side on the solver's scale, with harmless values where it does not count."""
    values = side.values
    if side.weight is not None:
        known = side.weight > 0
        values = (
            np.where(known, values, 0) if settings.model == "mass" else fill_gaps(values, known)
        )
    return replace(side, values=scale.apply(values))


def normal_length(grid: Grid) -> float:
    """Return the world length that counts as 1 when lengths are normalised."""
    return float(np.exp(np.log(grid.extent).mean()) / _NORMAL_SIDE)
