"""The affine map of highest agreement."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import moments
from napari_laglddmm.numerics.motions import exponential, exponential_slope, generators
from napari_laglddmm.numerics.optimizers.affine_descent import affine_descent
from napari_laglddmm.solver.agreement.measure import Overlay

_SETTLED_CELLS = 0.02
_PRIOR = 3


def refine(overlays: Sequence[Overlay], start: Array, motion: str) -> Array:
    """Return the map of highest agreement near `start`, among the motions of one kind."""
    objective = AffineObjective(overlays, start, motion)
    *_, last = affine_descent(objective, len(objective.motions), _SETTLED_CELLS)
    return last.matrix


class AffineObjective:
    """`(prior |rotation and strain|^2 - log(sum(cells * score^2))) / 2`, summed over some scales.

    The map is `start @ exp(x . motions)`, with `x` in the finest scale's cells. The first term
    keeps a round object from spinning. Weights stay as they are at the start, so nothing is gained
    by changing the overlap.
    """

    def __init__(self, overlays: Sequence[Overlay], start: Array, motion: str) -> None:
        self.start, self.motions = start, generators(overlays[-1].grid, motion)
        self._at_start = [
            _Term(each, start, each.weight(each.positions(start))) for each in overlays
        ]
        self.prior = _PRIOR * (1 - self._at_start[-1].agreement.score ** 2)

    def __call__(self, x: Array) -> "AffinePoint":
        return AffinePoint(self, x)

    def terms(self, matrix: Array) -> list["_Term"]:
        is_start = np.array_equal(matrix, self.start)
        return [term if is_start else term.under(matrix) for term in self._at_start]


class AffinePoint:
    """That objective at one set of parameters."""

    def __init__(self, objective: AffineObjective, x: Array) -> None:
        self.x, self._objective = x, objective
        self._exponent = np.einsum("p,pij->ij", x, objective.motions)
        self.matrix = objective.start @ exponential(self._exponent)
        self._terms = objective.terms(self.matrix)
        self._total = sum(term.value for term in self._terms) + 1e-6
        self._prior, linear = objective.prior, self._exponent[:-1, :-1]
        self.value = float(self._prior * (linear**2).sum() - np.log(self._total)) / 2

    @cached_property
    def gradient(self) -> Array:
        by_matrix = reduce(np.add, map(_Term.gradient, self._terms)) / (-2 * self._total)
        by_matrix[-1] = 0
        by_exponent = exponential_slope(self._exponent.T, self._objective.start.T @ by_matrix)
        by_exponent[:-1, :-1] += self._prior * self._exponent[:-1, :-1]
        return np.einsum("pij,ij->p", self._objective.motions, by_exponent)


class _Term:
    """`cells * score^2` on one scale."""

    def __init__(
        self, overlay: Overlay, matrix: Array, weight: Array, edge: float | None = None
    ) -> None:
        self._overlay, self._weight = overlay, weight
        values, self._slopes = overlay.moving.sample(overlay.positions(matrix))
        self._directions = overlay.directions(values, weight, edge)
        self.agreement, self._sums = overlay.compare(self._directions, weight)
        self.value = weight.size * self.agreement.score**2

    def under(self, matrix: Array) -> "_Term":
        """Return the term of another map, with these weights and this `edge`."""
        return _Term(self._overlay, matrix, self._weight, self._directions.edge)

    def gradient(self) -> Array:
        """Return the derivative with respect to the matrix's entries."""
        overlay, ndim = self._overlay, self._overlay.grid.ndim
        product, own, other = self.agreement.sums.sum(-1)
        correlations = np.maximum(self.agreement.correlations, [-1, 0])
        on_fixed = self._weight.size * correlations / (np.sqrt(own * other) + 1e-6)
        by_normals = self._sums.gradient(on_fixed, -on_fixed * product / (2 * own + 1e-12))
        by_values = self._directions.pull_back(by_normals).reshape(-1)
        in_indices = moments(self._slopes, by_values, overlay.indices)[:ndim, [*range(ndim), 3]]
        to_indices = overlay.moving.grid.to_index[:-1]
        return np.asarray(to_indices.T @ in_indices @ overlay.grid.to_world.T)
