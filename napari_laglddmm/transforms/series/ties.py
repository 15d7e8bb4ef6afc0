"""Drift from ties between frames. Each frame has several, near and far, so errors do not add up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid

_CONVEX_ROUNDS, _LAST_ROUNDS = 12, 4
_OUTLIER_VOXELS = 1.0
# Where no tie says otherwise, a frame lies where the one before it does.
_AT_REST = 1e-6


class Ties(NamedTuple):
    """A row for each tie. Its matrix leads from the frame `earlier` to the frame `later`."""

    earlier: Array
    later: Array
    matrices: Array
    weights: Array


def partners(frame: int, strides: Sequence[int]) -> list[int]:
    """Return the frame before, and for each stride a multiple of it at least that far back."""
    found = {frame - 1, *(max((frame // stride - 1) * stride, 0) for stride in strides)}
    return sorted(found - {-1, frame}, reverse=True)


def tie_weights(correlations: Any) -> Any:
    """Return how precise ties are, from how well their frames match: signal over what differs."""
    return correlations**2 / (1.01 - correlations**2)


def tied(count: int, ties: Ties, grid: Grid) -> Array:
    """Return the matrices from frame 0 to each frame that agree best with all the ties.

    A tie that the others contradict loses its weight.
    """
    identity, steps = np.eye(grid.ndim + 1), np.arange(1, count)
    rest = Ties(
        steps - 1, steps, np.tile(identity, (count - 1, 1, 1)), np.full(count - 1, _AT_REST)
    )
    ties = Ties(
        *(
            np.concatenate([own[ties.weights > 0], more])
            for own, more in zip(ties, rest, strict=True)
        )
    )
    matrices = np.tile(identity, (count, 1, 1))
    order = np.lexsort((-ties.weights, ties.later))
    for tie in order[np.unique(ties.later[order], return_index=True)[1]]:
        matrices[ties.later[tie]] = ties.matrices[tie] @ matrices[ties.earlier[tie]]
    rows, shape = np.arange(len(ties.later)), (len(ties.later), count)
    later, earlier = (csr_array((np.ones(len(rows)), (rows, ends)), shape) for ends in ties[1::-1])
    differences, trust = (later - earlier)[:, 1:], np.ones(len(rows))
    corners = np.insert(grid.corners, grid.ndim, 1, axis=1).T / grid.spacing.min()
    for number in range(_CONVEX_ROUNDS + _LAST_ROUNDS):
        errors = np.linalg.solve(matrices[ties.later], ties.matrices @ matrices[ties.earlier])
        # Cayley's transform stands for the logarithm. It keeps a rigid motion rigid too.
        misses = 2 * np.linalg.solve(errors + (1 + 1e-12) * identity, errors - identity)
        if number:
            squares = ((misses @ corners) ** 2).sum(1).mean(1) / _OUTLIER_VOXELS**2
            trust = (1 + squares) ** (-0.5 if number < _CONVEX_ROUNDS else -1)
        weighted = differences.T @ diags_array(ties.weights * trust)
        changes = splu((weighted @ differences).tocsc()).solve(
            weighted @ misses.reshape(len(rows), -1)
        )
        halves = changes.reshape(-1, *identity.shape) / 2
        matrices[1:] = matrices[1:] @ np.linalg.solve(identity - halves, identity + halves)
    matrices[:, -1] = identity[-1]
    return matrices


def is_in_largest_group(count: int, ties: Ties) -> Array:
    """Tell which frames belong to the largest group that the ties hold together."""
    kept = ties.weights > 0
    graph = csr_array((ties.weights[kept], (ties.earlier[kept], ties.later[kept])), (count, count))
    groups = connected_components(graph, directed=False)[1]
    return np.asarray(groups == np.bincount(groups).argmax())
