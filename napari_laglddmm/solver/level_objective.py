"""Assembles equation 3.5 on one level."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.numerics.grids import apply_affine, move_points, to_lanes
from napari_laglddmm.numerics.landmarks import Landmarks
from napari_laglddmm.numerics.objective import Objective
from napari_laglddmm.numerics.regularizers.cosine_basis import CosineBasis
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair
from napari_laglddmm.solver.schemes.base import Level, Scheme
from napari_laglddmm.solver.schemes.bound import JacobianBound
from napari_laglddmm.transforms.maps import FlowMap


def build_objective(
    pair: PreparedPair, plan: Plan, level: Level, matrix: Array, start: FlowMap
) -> Objective:
    """Return the level's objective. `matrix` is the pre-alignment, from reference to template."""
    model, scheme, unit = plan.model, plan.scheme, pair.length_unit
    back, compression = np.linalg.inv(matrix), float(np.linalg.det(matrix))
    template = replace(pair.template, grid=pair.template.grid.moved(back))
    weight = _cell_weights(template, pair.reference, scheme, level, start)
    target = model.target(pair.reference, level, scheme)
    cells = level.velocity
    # With equal totals, mass that left the field could only be a mismatch.
    closed = model.keeps_total and scheme.balances_mass and min(cells.shape) > 2
    basis = CosineBasis(
        cells.shape, cells.spacing / unit, plan.time_intervals, target.dtype, closed
    )
    objective = Objective(
        transport=model.transport(template, compression, level, scheme),
        distance=distance_class(plan.distance)(target, weight, level.image.spacing),
        cell_volume=level.image.cell_volume / unit**level.image.ndim,
        basis=basis,
        regularizer=plan.regularizer,
        stiffness=basis.stiffness(plan.regularizer, plan.time_smoothness),
        alpha=plan.alpha,
        steps=start.steps,
        landmarks=_landmarks(pair, level, back, plan.landmark_stiffness),
    )
    bound = JacobianBound(plan.jacobian_bound, compression)
    return scheme.with_penalties(objective, level, bound, plan.alpha_unit)


def _cell_weights(
    template: PreparedImage, reference: PreparedImage, scheme: Scheme, level: Level, start: FlowMap
) -> Array:
    template = template.at_resolution_of(level.image)
    places = start.trace(level.image.points(level.velocity.to_index, template.values.dtype))
    move_points(template.grid.to_index @ level.velocity.to_world, places)
    weight = scheme.cell_weights(template, reference.on_grid(level.image), places)
    if not weight.any():
        raise InputError(
            "The template and the reference do not overlap in world space, within their masks. "
            "Turn pre-alignment on, move one onto the other, or check their spacing and origin."
        )
    return weight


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
