"""The objective `J(v) = D(u(v), R) + alpha S(v)` on one level, in the cosine basis."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.characteristics import BACKWARD, Flow, Velocity
from napari_laglddmm.numerics.distances.base import Distance
from napari_laglddmm.numerics.regularizers import CosineBasis
from napari_laglddmm.numerics.transport import Transport
from napari_laglddmm.numerics.vectors import add_scaled, dot, multiply


@dataclass(frozen=True)
class Landmarks:
    """Reference points and where they should end, as (n, 4) rows among the velocity's cells.

    They add `sum(weights * miss^2) / 2` to the distance, with one weight an axis.
    """

    starts: Array
    targets: Array
    weights: Array


@dataclass(frozen=True)
class Objective:
    """One level's problem. `checkpoint` is called before each sweep, and may raise to cancel."""

    transport: Transport
    distance: Distance
    cell_volume: float
    basis: CosineBasis
    stiffness: Array
    alpha: float
    steps: int
    landmarks: Landmarks | None = None
    checkpoint: Callable[[], None] = lambda: None

    def __call__(self, coefficients: Array) -> "Evaluation":
        self.checkpoint()
        return Evaluation(self, coefficients)

    def largest_move(self, direction: Array) -> float:
        """Return the greatest speed, in velocity cells, that `direction` adds."""
        return float(np.abs(self.basis.velocity(direction)).max())


class Evaluation:
    """The objective at one velocity, with derivatives on request."""

    def __init__(self, objective: Objective, coefficients: Array) -> None:
        self.objective, self.x = objective, coefficients
        self.velocity = Velocity(objective.basis.velocity(coefficients))
        self.transported = objective.transport(self.velocity, objective.steps)
        self._mismatch = objective.distance(self.transported.image)
        self._restoring = multiply(objective.stiffness, coefficients)
        self.distance = objective.cell_volume * self._mismatch.value
        self.regularization = dot(self._restoring, coefficients) / 2
        self.value = self.distance + objective.alpha * self.regularization
        if landmarks := objective.landmarks:
            self._landmark_flow = Flow(self.velocity, objective.steps, BACKWARD)
            self._misses = self._landmark_flow.ends(landmarks.starts) - landmarks.targets
            self.value += objective.cell_volume * float((landmarks.weights * self._misses**2).sum()) / 2

    def with_alpha(self, alpha: float) -> "Evaluation":
        """Return this point under another alpha, without tracing again."""
        other = copy.copy(self)
        other.objective = replace(self.objective, alpha=alpha)
        other.value += (alpha - self.objective.alpha) * self.regularization
        vars(other).pop("gradient", None)
        return other

    @cached_property
    def gradient(self) -> Array:
        self.objective.checkpoint()
        pull = self.transported.adjoint(self._mismatch.gradient())
        if self.objective.landmarks:
            pull += self._landmark_pull(self.objective.landmarks, self._misses)
        return self._in_basis(pull, self._restoring)

    def hessian(self, direction: Array) -> Array:
        """Multiply by the Gauss-Newton Hessian."""
        objective = self.objective
        objective.checkpoint()
        change = Velocity(objective.basis.velocity(direction))
        pull = self.transported.adjoint(self._mismatch.hessian(self.transported.tangent(change)))
        if landmarks := self.objective.landmarks:
            pull += self._landmark_pull(landmarks, self._landmark_flow.tangent(landmarks.starts, change))
        return self._in_basis(pull, multiply(objective.stiffness, direction))

    def _landmark_pull(self, landmarks: Landmarks, misses: Array) -> Array:
        ones = np.ones(len(misses), misses.dtype)
        return self._landmark_flow.adjoint(landmarks.starts, landmarks.weights * misses, ones)

    def _in_basis(self, pull: Array, restoring: Array) -> Array:
        total = self.objective.basis.pull_back(pull, self.objective.cell_volume)
        return add_scaled(total, self.objective.alpha, restoring, out=total)
