"""The map to a frame far down a chain, at a cost that does not grow with the chain's length."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow.jacobian import determinants
from napari_laglddmm.numerics.grids import Grid, apply_affine, to_lanes
from napari_laglddmm.transforms.field_map import FieldMap
from napari_laglddmm.transforms.maps import AffineMap, FlowMap, Map

_MOST_FLOWS = 4
# A place is distorted if its volume, or the ratio of its sides, changes by more than this factor.
_DISTORTED = 4.0
_MOST_CELLS = 2**24
_FIRST_WIDTH, _WIDENING = 0.5, 1.2


@dataclass(frozen=True, eq=False)
class Composed:
    """A chain so far: where it takes the cells of `grid`, and the product of its matrices.

    The cells go through every link, so nothing is interpolated twice.
    """

    grid: Grid
    ends: Array
    matrix: Array
    flows: int = 0
    links: tuple[Map, ...] = ()
    """The whole chain, for as long as it is short."""

    @classmethod
    def at_rest(cls, reference: Grid, links: list[tuple[Map, ...]]) -> "Composed":
        """Its cells are those of the finest velocity, or the voxels where those are longer."""
        flows = [part for maps in links for part in maps if isinstance(part, FlowMap)]
        cell = min((flow.grid.spacing.min() for flow in flows), default=np.inf)
        shape = np.clip(np.ceil(2 * reference.extent / cell), 2, np.maximum(reference.shape, 2))
        shape = np.maximum(shape / max(shape.prod() / _MOST_CELLS, 1) ** (1 / len(shape)), 2)
        grid, identity = reference.resized(shape.astype(int)), np.eye(reference.ndim + 1)
        return cls(grid, grid.points(identity, np.float64)[:, : grid.ndim], identity)

    def then(self, link: tuple[Map, ...]) -> "Composed":
        ends, matrix = self.ends, self.matrix
        for part in link:
            ends = part.move(ends)
            matrix = part.matrix @ matrix if isinstance(part, AffineMap) else matrix
        flows = self.flows + sum(not isinstance(part, AffineMap) for part in link)
        links = self.links + link if 0 < flows <= _MOST_FLOWS else ()
        if flows and not self.flows:
            links = (
                (AffineMap(self.matrix), *link)
                if (self.matrix != np.eye(len(matrix))).any()
                else link
            )
        return Composed(self.grid, ends, matrix, flows, links)

    def maps(self) -> tuple[Map, ...]:
        """Return the links themselves if they are few, and otherwise one field and one matrix."""
        if self.flows <= _MOST_FLOWS:
            return self.links or (AffineMap(self.matrix),)
        grid = self.grid
        cells = apply_affine(grid.to_index @ np.linalg.inv(self.matrix), self.ends)
        moves = (cells.T.reshape(grid.ndim, *grid.shape) - np.indices(grid.shape)).astype("f4", "C")
        return FieldMap(_unfolded(moves), grid, continues=True), AffineMap(self.matrix)

    def distorted_share(self) -> float:
        """Return the share of the reference that is folded, or stretched beyond recognition."""
        grid, ndim = self.grid, self.grid.ndim
        ends = self.ends.reshape(*grid.shape, ndim).astype(np.float32)
        slopes = np.stack([np.gradient(ends, axis=i) for i in range(ndim)], -1).reshape(
            -1, ndim, ndim
        )
        slopes = slopes[:: -(-len(slopes) // 2**14) | 1] @ grid.to_index[:-1, :-1]
        sides = np.linalg.svd(slopes, compute_uv=False)
        volumes = np.linalg.det(slopes) * np.sign(np.linalg.det(self.matrix))
        is_sound = (volumes < _DISTORTED) & (volumes > 1 / _DISTORTED)
        return float(1 - (is_sound & (sides[:, 0] < _DISTORTED * sides[:, -1])).mean())


def _unfolded(moves: Array) -> Array:
    """Smooth a field around its folds, which would leave it without an inverse.

    The flows do not fold, but a grid cannot follow them where they have drawn it into threads.
    """
    shape, width = moves.shape[1:], _FIRST_WIDTH
    cells = np.indices(shape, np.float32)
    while True:
        ends = to_lanes((cells + moves).reshape(len(shape), -1).T, np.float32)
        if not (is_folded := determinants(ends, shape).values <= 0).any():
            return moves
        near = maximum_filter(is_folded.astype(np.float32), 2 * round(2 * width) + 1)
        smooth = gaussian_filter(moves, (0, *[width] * len(shape)), mode="nearest")
        moves = moves + gaussian_filter(near, width, mode="nearest") * (smooth - moves)
        width *= _WIDENING
