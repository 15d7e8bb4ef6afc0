"""Turns what a user passes into the two clean arrays that the solver works on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of, in_unit, single_frame
from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.images.placing import placed_mask
from napari_laglddmm.images.planes import flat_axis
from napari_laglddmm.images.pyramids import read_grey
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_tasks
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.extra_pairs import beside_main, channel_images
from napari_laglddmm.solver.inputs import Inputs, checked_landmarks, matched_images
from napari_laglddmm.solver.memory import check_readable, gigabytes_needed, grid_within_budget
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.plan import scheme_of
from napari_laglddmm.solver.plane import Plane
from napari_laglddmm.solver.prepared import ROLES, Channel, PreparedImage, PreparedPair

# A channel takes this share of the memory that the main pair does.
_CHANNEL_COST = 0.6


def prepare(
    inputs: Inputs, settings: Settings, checkpoint: Checkpoint = lambda: None
) -> PreparedPair:
    """Read, check and normalise the inputs."""
    template, reference = matched_images(inputs)
    unit = reference.unit
    landmarks = checked_landmarks(inputs, grid_of(reference).ndim)
    is_flat = flat_axis(grid_of(reference)) is not None
    plane = Plane(grid_of(in_unit(template, unit)), grid_of(reference)) if is_flat else None
    extras = channel_images(inputs)
    # The channels share the budget.
    share = 1 / (1 + _CHANNEL_COST * len(extras))
    within = settings.model_copy(update={"memory_gb": share * settings.memory_gb})
    given = {
        "template": (template, inputs.template_mask, landmarks[0]),
        "reference": (reference, inputs.reference_mask, landmarks[1]),
    }
    for role, (image, _, _) in given.items():
        check_readable(image, grid_within_budget(grid_of(image), within), within, role)

    def read(image: Image, role: str, points: Any = None, name: str = "") -> PreparedImage:
        main, mask, _ = given[role]
        mask = None if mask is None else placed_mask(mask, main, role)
        prepared = replace(_read(image, mask, within, name or role, checkpoint), landmarks=points)
        if not name and prepared.grid.shape != (full := grid_of(image).shape):
            notes.append(
                f"The {role} was registered at {prepared.grid.shape}: at {full} it needs "
                f"{gigabytes_needed(full, settings) / share:.3g} GB of memory and the budget is "
                f"{settings.memory_gb:g} GB."
            )
        return _upright(_in_solver_space(prepared, unit_factor(image.unit, unit), plane))

    with_labels = sorted({number for number, extra in extras if extra.holds_labels})
    notes = [f"Extra pair {number} was matched as labels." for number in with_labels]
    images = [read(image, role, points) for role, (image, _, points) in given.items()]
    pair, channels = normalised(images, settings, ROLES), []
    pair = replace(pair, plane=plane, notes=(*notes, *pair.notes))
    for number, extra in extras:
        names = [f"{role} of extra pair {number}" for role in ROLES]
        both = zip((extra.template, extra.reference), ROLES, names, strict=True)
        found = [read(image, role, name=name) for image, role, name in both]
        moving, fixed = beside_main(found, images, names)
        if extra.holds_labels:
            own = replace(pair, template=moving, reference=fixed, intensity_range=1.0)
        else:
            own = normalised([moving, fixed], settings, names)
        channels.append(Channel(own, extra.weight, bool(extra.holds_labels)))
    pair = replace(pair, channels=tuple(channels), is_placed=inputs.initial is not None)
    if inputs.within is not None:
        region = placed_mask(inputs.within, reference, "reference", "within")
        grid = grid_within_budget(grid_of(reference), within)
        # A cell that reaches outside the mask must stay.
        inside = (_share_inside(region, grid, within, checkpoint) > 0.99).astype(settings.precision)
        if not inside.any():
            raise InputError("The within mask is empty on the reference. Mark what may change.")
        may_change = _upright(_in_solver_space(PreparedImage(inside, grid), 1, plane))
        pair = replace(pair, within=may_change)
    if (pieces := inputs.keep_rigid) and plane:
        pieces = pieces._replace(starts=apply_affine(plane.projection, pieces.starts))
    return replace(pair, along=_axis(settings.along, grid_of(reference), pair), pieces=pieces)


def _axis(along: int | str, given: Grid, pair: PreparedPair) -> int | None:
    """Return the solver's axis for one of the reference's, which may have been transposed."""
    if isinstance(along, str):
        return None
    if along >= given.ndim or given.shape[along] == 1:
        raise InputError(f"along={along} is no axis of the reference, of shape {given.shape}.")
    step = given.to_world[:, along]
    step = pair.plane.projection @ step if pair.plane else step
    return int(np.abs(pair.reference.grid.to_index @ step).argmax())


def _share_inside(mask: Image, grid: Grid, settings: Settings, checkpoint: Checkpoint) -> Array:
    wanted = grid_within_budget(grid_of(mask), settings)
    inside, own = read_grey(single_frame(mask), wanted, settings.precision, checkpoint)
    if own.matches(grid):
        return inside
    points = grid.points(own.to_index, inside.dtype)
    return PreparedImage(inside, own, inside).weight_at(points).reshape(grid.shape)


def _read(
    image: Image, mask: Any, settings: Settings, role: str, checkpoint: Checkpoint
) -> PreparedImage:
    wanted = grid_within_budget(grid_of(image), settings)
    values, grid = read_grey(single_frame(image), wanted, settings.precision, checkpoint)
    counted = np.isfinite(values)
    if not counted.any():
        raise InputError(f"The {role} has no finite value.")
    if mask is not None:
        counted &= _share_inside(mask, grid, settings, checkpoint) >= 0.5
        if not counted.any():
            raise InputError(
                f"The {role} mask is empty where the {role} lies. Mark the region to match."
            )
    weight = None if mask is None and counted.all() else counted.astype(values.dtype)
    return PreparedImage(values, grid, weight)


def _in_solver_space(prepared: PreparedImage, factor: float, plane: Plane | None) -> PreparedImage:
    grid = prepared.grid.moved(affine_matrix(np.full(prepared.grid.ndim, factor)))
    points = None if prepared.landmarks is None else prepared.landmarks * factor
    if plane is None:
        return replace(prepared, grid=grid, landmarks=points)
    grid = plane.flatten(grid)
    weight = None if prepared.weight is None else prepared.weight.reshape(grid.shape)
    points = None if points is None else apply_affine(plane.projection, points)
    return PreparedImage(prepared.values.reshape(grid.shape), grid, weight, points)


def _upright(prepared: PreparedImage) -> PreparedImage:
    """Flip and transpose toward the world's axes, so that storage order cannot change a result."""
    grid = prepared.grid
    order = np.argsort(grid.nearest_world_axes())
    to_world = grid.to_world[:, [*order, grid.ndim]]
    shape = tuple(grid.shape[axis] for axis in order)
    flipped = to_world.diagonal()[:-1] < 0
    flips = affine_matrix(np.where(flipped, -1, 1), flipped * (np.array(shape) - 1))

    def reordered(values: Array) -> Array:
        values = np.flip(values.transpose(order), tuple(np.flatnonzero(flipped)))
        return np.require(values, requirements=["C", "W"])

    values, grid = reordered(prepared.values), Grid(shape, to_world @ flips)
    weight = None if prepared.weight is None else reordered(prepared.weight)
    return PreparedImage(values, grid, weight, prepared.landmarks)


def normalised(
    images: list[PreparedImage], settings: Settings, names: Sequence[str]
) -> PreparedPair:
    """Return the pair on the solver's scale of intensities."""
    ranges = run_tasks([partial(robust_range, image.counted_values) for image in images])
    for role, image, (low, high) in zip(names, images, ranges, strict=True):
        if low == high:
            where = "" if image.weight is None else " where it is finite and inside its mask"
            raise InputError(
                f"The {role} is constant ({low:g}){where}, so there is nothing to match."
            )
    model = model_of(settings)
    scales, span, remarks = model.scaling(images, ranges, scheme_of(settings), settings.normalize)
    template, reference = map(model.scaled, images, scales)
    return PreparedPair(
        template=template,
        reference=reference,
        scales=scales,
        length_unit=reference.normal_length if settings.normalize else 1.0,
        intensity_range=1.0 if settings.normalize else span,
        notes=tuple(remarks),
    )
