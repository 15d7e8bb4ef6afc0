"""Assembles equation 3.5 on one level."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.numerics.grids import apply_affine, to_lanes
from napari_laglddmm.numerics.image_match import ImageMatch
from napari_laglddmm.numerics.interpolation.splines import SplineGrid
from napari_laglddmm.numerics.landmarks import Landmarks
from napari_laglddmm.numerics.objective import Objective
from napari_laglddmm.numerics.regularizers.cosine_basis import CosineBasis
from napari_laglddmm.numerics.support import Support, near_content, widened
from napari_laglddmm.solver.plan import Comparison, Plan
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair
from napari_laglddmm.solver.schemes.base import Level, Scheme
from napari_laglddmm.solver.schemes.bound import JacobianBound
from napari_laglddmm.transforms.maps import FlowMap, trace_cells


def build_objective(
    pair: PreparedPair, plan: Plan, level: Level, matrix: Array, start: FlowMap
) -> Objective:
    """Return the level's objective. `matrix` is the pre-alignment, from reference to template."""
    model, unit, cells = plan.model, pair.length_unit, level.velocity
    back, compression = np.linalg.inv(matrix), abs(float(np.linalg.det(matrix)))
    # Landmarks and channels could fold the map where the main pair does not look.
    is_alone = pair.reference.landmarks is None and not pair.channels
    main = _match(
        pair, Comparison(model, plan.distance), plan.scheme, level, matrix, start, is_alone
    )
    extras = tuple(
        _match(channel.pair, comparison, plan.scheme, level, matrix, start, True)
        for channel, comparison in zip(pair.channels, plan.channels, strict=True)
    )
    # The totals were made equal, so no mass may flow through the border.
    closed = model.keeps_total and plan.scheme.balances_mass and min(cells.shape) > 2
    basis = CosineBasis(
        cells.shape, cells.spacing / unit, plan.time_intervals, pair.reference.values.dtype, closed
    )
    objective = Objective(
        transport=main.transport,
        distance=main.distance,
        extra_matches=extras,
        cell_volume=level.image.cell_volume / unit**level.image.ndim,
        basis=basis,
        regularizer=plan.regularizer,
        stiffness=basis.stiffness(plan.regularizer, plan.time_smoothness),
        alpha=plan.alpha,
        steps=start.steps,
        landmarks=_landmarks(pair, level, back, plan.landmark_stiffness),
    )
    bound = JacobianBound(plan.jacobian_bound, compression)
    return plan.scheme.with_penalties(objective, level, bound, plan.alpha_unit)


def _match(
    pair: PreparedPair,
    comparison: Comparison,
    scheme: Scheme,
    level: Level,
    matrix: Array,
    start: FlowMap,
    may_skip_cells: bool,
) -> ImageMatch:
    model, distance = comparison.model, distance_class(comparison.distance)
    template = pair.template.moved(np.linalg.inv(matrix))
    coarse = template.at_resolution_of(level.image), pair.reference.on_grid(level.image)
    removes_shading = level.removes_shading and distance.is_local
    scheme = scheme.for_images(*coarse, removes_shading=removes_shading)
    if comparison.holds_labels:  # Warped labels are 0 beyond the border, so leaving it must cost.
        scheme = replace(scheme, image_model=replace(scheme.image_model, outside="zero"))
    weight, moved = _at_start(*coarse, scheme, start)
    target, needed = model.target(pair.reference, level, scheme), np.ones(weight.shape, bool)
    if may_skip_cells and scheme.traces_lattice and level.is_large and model.can_skip_cells:
        if distance.ignores_background:
            weight = counted if (counted := weight * near_content(moved, target)).any() else weight
        needed = widened(weight > 0)  # A distance may look at a cell's neighbours.
        box = Support(needed).region
        level = replace(level, image=level.image.cropped(box))
        target, weight, moved, needed = (
            np.ascontiguousarray(part[box]) for part in (target, weight, moved, needed)
        )
    return ImageMatch(
        model.transport(template, abs(float(np.linalg.det(matrix))), level, scheme, needed),
        distance(target, weight, level.image.spacing, moved, (coarse[0].noise, coarse[1].noise)),
        comparison.weight,
    )


def _at_start(
    template: PreparedImage, reference: PreparedImage, scheme: Scheme, start: FlowMap
) -> tuple[Array, Array]:
    """Return how much each reference cell counts, and the template's value there."""
    places = trace_cells([start], reference.grid, template.grid.to_index, template.values.dtype)
    weight = scheme.cell_weights(template, reference, places)
    if not weight.any():
        raise InputError(
            "The template and the reference do not overlap in world space, within their masks. "
            "Turn pre-alignment on, move one onto the other, or check their spacing and origin."
        )
    model = scheme.image_model
    splines = SplineGrid(template.grid.shape, model.width, np.eye(weight.ndim + 1), places.dtype)
    table = splines.table(model.coefficients(template.values), model.outside)
    return weight, splines.gather(table, places)[0].reshape(weight.shape)


def _landmarks(pair: PreparedPair, level: Level, back: Array, stiffness: float) -> Landmarks | None:
    if pair.template.landmarks is None or pair.reference.landmarks is None:
        return None
    to_cells = level.velocity.to_index
    cell = level.image.cell_volume ** (1 / level.image.ndim)
    rows = (
        apply_affine(to_cells, pair.reference.landmarks),
        apply_affine(to_cells @ back, pair.template.landmarks),
        [stiffness * (level.velocity.spacing / cell) ** 2],
    )
    return Landmarks(*(to_lanes(part, pair.reference.values.dtype) for part in rows))
