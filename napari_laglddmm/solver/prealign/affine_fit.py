"""The distance as a function of an affine map, and the descent on it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import dot, moments
from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.numerics.distances.base import Distance
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.numerics.interpolation.image_model import ImageModel
from napari_laglddmm.numerics.interpolation.splines import QUADRATIC, SplineGrid
from napari_laglddmm.numerics.motions import exponential, exponential_slope, generators
from napari_laglddmm.numerics.optimizers.lbfgs import Lbfgs
from napari_laglddmm.numerics.optimizers.line_search import armijo
from napari_laglddmm.solver.plan import Plan
from napari_laglddmm.solver.prepared import PreparedImage

_ITERATIONS = 25
_SETTLED_CELLS = 0.01
_MOST_STRETCH = 3.0
_MODEL = ImageModel(QUADRATIC, "edge")


class Alignment(NamedTuple):
    """A map from reference to template, its mean distance, and the cells it was measured on."""

    matrix: Array
    distance: float
    shape: tuple[int, ...]


class AffineFit:
    """The distance on one grid as a function of an affine map."""

    def __init__(
        self, template: PreparedImage, reference: PreparedImage, plan: Plan, checkpoint: Checkpoint
    ) -> None:
        self.template, self.reference, self.checkpoint = template, reference, checkpoint
        model = replace(plan.scheme, image_model=_MODEL).for_images(template, reference).image_model
        self.scheme, self.keeps_total = plan.scheme, plan.model.keeps_total
        dtype, identity = template.values.dtype, np.eye(reference.grid.ndim + 1)
        self.splines = SplineGrid(template.grid.shape, model.width, identity, dtype)
        self.table = self.splines.table(model.coefficients(template.values), model.outside)
        self.indices = reference.grid.points(reference.grid.to_index, dtype)
        cell = reference.grid.cell_volume ** (1 / reference.grid.ndim)
        self.landmark_weight = plan.landmark_stiffness / cell**2
        # Turns and stretches are penalised as in the flow, as many affine maps fit an oval alike.
        self.resistance = plan.diffusion_alpha * reference.grid.size
        self._distance = partial(distance_class(plan.distance), model.at_centres(reference.values))

    def places(self, matrix: Array) -> Array:
        """Return where the reference's cells fall in the template."""
        return self.reference.grid.points(self.template.grid.to_index @ matrix, self.indices.dtype)

    def weight_under(self, matrix: Array) -> Array:
        return self.scheme.cell_weights(self.template, self.reference, self.places(matrix))

    def objective(self, start: Array, kind: str, weight: Array) -> Callable[[Array], "AffinePoint"]:
        """Return the objective in the parameters `x` of `start @ exp(x . generators)`."""
        moved = self.splines.gather(self.table, self.places(start))[0].reshape(weight.shape)
        noise = self.template.noise, self.reference.noise
        distance = self._distance(weight, self.reference.grid.spacing, moved, noise)
        return partial(AffinePoint, self, distance, start, generators(self.reference.grid, kind))

    def whole_distance(self, matrix: Array) -> float:
        """Measure over all the reference, so that a small overlap is no advantage."""
        weight = self.reference.full_weight
        return (
            self.objective(matrix, "translation", weight)(np.zeros(weight.ndim)).value / weight.size
        )

    def refine(self, start: Array, kind: str) -> Iterator[Alignment]:
        """Descend from `start`, and yield it and every step."""
        grid = self.reference.grid
        weight = self.weight_under(start)
        if not weight.any():
            yield Alignment(start, self.whole_distance(start), grid.shape)
            return
        objective = self.objective(start, kind, weight)
        point = objective(np.zeros(len(generators(grid, kind))))
        yield Alignment(point.matrix, point.value / grid.size, grid.shape)
        if self.reference.landmarks is None and point.is_matched():
            return
        optimizer = Lbfgs(np.copy, lambda direction: float(np.abs(direction).max()))
        for _ in range(_ITERATIONS):
            better = armijo(objective, point, optimizer.direction(point), AffinePoint.is_plausible)
            if better is None:
                return
            moved, point = np.abs(better.x - point.x).max(), better
            yield Alignment(point.matrix, point.value / grid.size, grid.shape)
            if moved < _SETTLED_CELLS:
                return


class AffinePoint:
    """An `AffineFit` at one set of parameters."""

    def __init__(
        self, fit: AffineFit, distance: Distance, start: Array, motions: Array, x: Array
    ) -> None:
        fit.checkpoint()
        self.x, self._fit, self._start, self._motions = x, fit, start, motions
        # Far trials are refused anyway; this keeps their exponential finite.
        self._exponent = np.einsum("p,pij->ij", np.clip(x, -100, 100), motions)
        self.matrix = start @ exponential(self._exponent)
        values, self._slopes = fit.splines.gather(fit.table, fit.places(self.matrix))
        # Squeezed mass is denser.
        self._density = abs(float(np.linalg.det(self.matrix))) if fit.keeps_total else 1.0
        self._image = values.reshape(fit.reference.grid.shape) * self._density
        self._distance, self._mismatch = distance, distance(self._image)
        self._resisted = fit.resistance * self._exponent[:-1, :-1]
        self.value = (
            self._mismatch.value + float((self._resisted * self._exponent[:-1, :-1]).sum()) / 2
        )
        if fit.reference.landmarks is not None:
            self._misses = (
                apply_affine(self.matrix, fit.reference.landmarks) - fit.template.landmarks
            )
            self.value += fit.landmark_weight * float((self._misses**2).sum()) / 2

    def is_matched(self) -> bool:
        return self._distance.is_matched_by(self._image)

    def is_plausible(self) -> bool:
        stretches = np.linalg.svd(exponential(self._exponent)[:-1, :-1], compute_uv=False)
        return bool(stretches[-1] > 1 / _MOST_STRETCH and stretches[0] < _MOST_STRETCH)

    @cached_property
    def gradient(self) -> Array:
        fit, ndim = self._fit, len(self.matrix) - 1
        residual = self._mismatch.gradient()
        kept = [*range(ndim), 3]
        in_indices = (
            moments(self._slopes, residual.reshape(-1), fit.indices)[:ndim, kept] * self._density
        )
        by_matrix = fit.template.grid.to_index[:-1].T @ in_indices @ fit.reference.grid.to_world.T
        if fit.keeps_total:
            by_matrix += dot(residual, self._image) * np.linalg.inv(self.matrix).T
        if fit.reference.landmarks is not None:
            by_matrix[:-1] += (
                fit.landmark_weight
                * self._misses.T
                @ np.insert(fit.reference.landmarks, ndim, 1, axis=1)
            )
        by_matrix[-1] = 0
        by_exponent = exponential_slope(self._exponent.T, self._start.T @ by_matrix)
        by_exponent[:-1, :-1] += self._resisted
        return np.einsum("pij,ij->p", self._motions, by_exponent)
