"""Assembles equation 3.5 on one level."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.constraints import Constraint, DivergenceFree, FreeNodes, swept_nodes
from napari_laglddmm.numerics.distances.base import ImageLevel
from napari_laglddmm.numerics.grids import apply_affine, to_lanes
from napari_laglddmm.numerics.image_match import ImageMatch
from napari_laglddmm.numerics.interpolation.splines import SplineGrid, sample_linear
from napari_laglddmm.numerics.landmarks import Landmarks
from napari_laglddmm.numerics.objective import Objective
from napari_laglddmm.numerics.own_parts.regularizer import OwnRegularizer
from napari_laglddmm.numerics.regularizers.cosine_basis import CosineBasis
from napari_laglddmm.numerics.support import Support, near_content, widened
from napari_laglddmm.solver.plan import Comparison, Plan
from napari_laglddmm.solver.prepared import SMALL_CELLS, PreparedImage, PreparedPair
from napari_laglddmm.solver.schemes.base import Level, Scheme
from napari_laglddmm.transforms.maps import FlowMap, trace_cells


def build_objective(
    pair: PreparedPair, plan: Plan, level: Level, start: FlowMap, skips_cells: bool = True
) -> Objective:
    """Return the level's objective, with the weights that the cells have under `start`."""
    model, unit, cells = plan.main.model, pair.length_unit, level.velocity
    # Landmarks and channels could fold the map where the main pair does not look.
    is_alone = pair.reference.landmarks is None and not pair.channels
    main = _match(pair, plan.main, plan, level, start, is_alone and skips_cells)
    channels = zip(pair.channels, plan.channels, strict=True)
    extras = tuple(_match(c.pair, own, plan, level, start, True) for c, own in channels)
    # The totals were made equal, so no mass may flow through the border.
    closed = model.keeps_total and plan.scheme.balances_mass and min(cells.shape) > 2
    dtype, closed = pair.reference.values.dtype, closed and not (plan.keeps_volume or pair.pieces)
    basis = CosineBasis(cells.shape, cells.spacing / unit, plan.time_intervals, dtype, closed)
    part, volumes = plan.regularizer, cells.cell_volume / level.image.cell_volume
    own = None if isinstance(part, str) else OwnRegularizer(part, basis.spacing, volumes)
    objective = Objective(
        transport=main.transport,
        distance=main.distance,
        images=main.images,
        extra_matches=extras,
        cell_volume=level.image.cell_volume / unit**level.image.ndim,
        basis=basis,
        spectrum=plan.spectrum,
        stiffness=basis.stiffness(plan.spectrum.order, plan.time_smoothness, 0 if own else 1),
        own_regularizer=own,
        alpha=plan.alpha * level.stiffness,
        steps=start.steps,
        landmarks=_landmarks(pair, plan, level),
        constraint=constraint_on(pair, plan, start),
    )
    return plan.scheme.with_penalties(objective, level, plan.bound, plan.alpha_unit)


def _match(
    pair: PreparedPair,
    comparison: Comparison,
    plan: Plan,
    level: Level,
    start: FlowMap,
    may_skip: bool,
) -> ImageMatch:
    model, distance, matrix = comparison.model, comparison.distance, plan.alignment.matrix
    template = pair.template.moved(np.linalg.inv(matrix))
    coarse = template.at_resolution_of(level.image), pair.reference.on_grid(level.image)
    scheme = plan.scheme.for_images(*coarse)
    is_shaded = distance.is_local and level.removes_shading
    reading = replace(scheme.image_model, removes_shading=is_shaded)
    target = model.target(pair.reference, level, replace(scheme, image_model=reading))
    # Warped labels are 0 beyond the border, so leaving it must cost.
    outside = "zero" if comparison.holds_labels else scheme.outside
    scheme = replace(scheme, image_model=replace(reading, outside=outside))
    weight, moved = _at_start(*coarse, scheme, start)
    needed = np.ones(weight.shape, bool)
    if may_skip and scheme.traces_lattice and weight.size > SMALL_CELLS and not model.keeps_total:
        if distance.ignores_background:
            weight = counted if (counted := weight * near_content(moved, target)).any() else weight
        needed = widened(weight > 0)  # A distance may look at a cell's neighbours.
        box = Support(needed).region
        level = replace(level, image=level.image.cropped(box))
        target, weight, moved, needed = (a[box].copy() for a in (target, weight, moved, needed))
    transport = model.transport(template, abs(float(np.linalg.det(matrix))), level, scheme, needed)
    noise = coarse[0].noise, coarse[1].noise
    images = ImageLevel(target, weight, level.image.spacing, moved, noise)
    return ImageMatch(transport, distance, images, comparison.weight)


def _at_start(
    template: PreparedImage, reference: PreparedImage, scheme: Scheme, start: FlowMap
) -> tuple[Array, Array]:
    """Return how much each reference cell counts, and the template's value there.

    Weights stay fixed through a level, so nothing is gained by pushing cells out of a mask.
    """
    positions = trace_cells([start], reference.grid, template.grid.to_index, template.values.dtype)
    weight = scheme.template_weight(template, positions).reshape(reference.grid.shape)
    weight = weight if reference.weight is None else weight * reference.weight
    if not weight.any() and start.velocity.any():  # A coarser fit slid off.
        return _at_start(template, reference, scheme, replace(start, velocity=0 * start.velocity))
    if not weight.any():
        raise InputError(
            "The template and the reference do not overlap in world space, within their masks. "
            "Turn pre-alignment on, move one onto the other, or check their spacing and origin."
        )
    model = scheme.image_model
    splines = SplineGrid(template.grid.shape, model.width, np.eye(weight.ndim + 1), positions.dtype)
    table = splines.table(model.coefficients(template.values), model.outside)
    return weight, splines.values(table, positions).reshape(weight.shape)


def _landmarks(pair: PreparedPair, plan: Plan, level: Level) -> Landmarks | None:
    if pair.template.landmarks is None or pair.reference.landmarks is None:
        return None
    to_cells, back = level.velocity.to_index, np.linalg.inv(plan.alignment.matrix)
    cell = level.image.cell_volume ** (1 / level.image.ndim)
    rows = (
        apply_affine(to_cells, pair.reference.landmarks),
        apply_affine(to_cells @ back, pair.template.landmarks),
        [plan.landmark_stiffness * level.stiffness * (level.velocity.spacing / cell) ** 2],
    )
    return Landmarks(*(to_lanes(part, pair.reference.values.dtype) for part in rows))


def constraint_on(pair: PreparedPair, plan: Plan, flow: FlowMap) -> Constraint | None:
    """Return the constraint for velocities near that of `flow`, if there is one."""
    cells = flow.grid
    if plan.keeps_volume:
        return DivergenceFree(cells.shape, cells.spacing / cells.spacing.min())
    if not plan.bends or (pair.along is None and not (pair.within or pair.pieces)):
        return None
    nodes, numbers = np.ones(cells.shape, bool), np.zeros(cells.shape, int)
    if region := pair.within:
        # A node moves all that lies within one cell of it.
        reach = np.ceil(cells.spacing / region.grid.spacing + 0.5).astype(int)
        clear = minimum_filter(region.values, 2 * reach - 1, mode="nearest")
        shares = sample_linear(clear, cells.points(region.grid.to_index, clear.dtype))
        nodes = shares.reshape(cells.shape) > 1 - 1e-5
    if pieces := pair.pieces:
        to_cells = cells.to_index @ np.linalg.inv(plan.alignment.matrix)
        starts = apply_affine(to_cells, pieces.starts)
        numbers = swept_nodes(flow.velocity, flow.steps, starts, pieces.numbers)
        # A piece that reaches out of the region is held by that part.
        is_held = np.isin(numbers, numbers[~nodes]) & (numbers > 0)
        nodes, numbers = nodes & ~is_held, numbers * ~is_held
    return FreeNodes.on(cells, nodes, numbers, pair.along)
