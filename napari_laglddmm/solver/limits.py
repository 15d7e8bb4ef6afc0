"""The limits on the velocity itself: one axis, one region, rigid pieces, or no divergence."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter

from napari_laglddmm.numerics.constraints import (
    Constraint,
    DivergenceFree,
    FreeNodes,
    rigid_bodies,
    swept_nodes,
)
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.numerics.regions import grown
from napari_laglddmm.numerics.support import Support
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair
from napari_laglddmm.transforms.maps import FlowMap

# In cells: the distances' windows around the region still see what lies outside it.
_MARGIN = 8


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
        numbers = swept_nodes(
            flow.velocity, flow.steps, apply_affine(to_cells, pieces.starts), pieces.numbers
        )
        # A piece that reaches out of the region is held by that part.
        is_held = np.isin(numbers, numbers[~nodes]) & (numbers > 0)
        nodes, numbers = nodes & ~is_held, numbers * ~is_held
    components = np.array([pair.along in (None, axis) for axis in range(cells.ndim)])
    return FreeNodes(components, nodes, cells.spacing, rigid_bodies(numbers, cells, pair.along))


def around_region(pair: PreparedPair) -> PreparedPair:
    """Return the pair with its reference cut down to the box that may change."""
    if pair.within is None:
        return pair
    box = grown(Support(pair.within.values > 0).region, _MARGIN, pair.within.grid.shape)

    def cut(image: PreparedImage) -> PreparedImage:
        weight = None if image.weight is None else image.weight[box].copy()
        grid = image.grid.cropped(box)
        return replace(image, values=image.values[box].copy(), grid=grid, weight=weight)

    def of_pair(each: PreparedPair) -> PreparedPair:
        return replace(each, reference=cut(each.reference))

    channels = tuple(replace(each, pair=of_pair(each.pair)) for each in pair.channels)
    return replace(of_pair(pair), channels=channels, within=cut(pair.within))
