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
from napari_laglddmm.numerics.volume_penalty import Strained, VolumePenalty


@dataclass(frozen=True)
class Landmarks:
    """Reference points and where they should end, as (n, 4) rows among the velocity's cells.

    They add `sum(weights * miss^2) / 2` to the distance, with one weight an axis.
    """

    starts: Array
    targets: Array
    weights: Array


class _Missed:
    """The landmarks' term at one flow."""

    def __init__(self, landmarks: Landmarks, flow: Flow) -> None:
        self._landmarks, self._flow = landmarks, flow
        self._misses = flow.ends(landmarks.starts) - landmarks.targets
        self.value = float((landmarks.weights * self._misses**2).sum()) / 2

    def gradient(self) -> Array:
        return self._pull(self._misses)

    def hessian(self, change: Velocity) -> Array:
        return self._pull(self._flow.tangent(self._landmarks.starts, change))

    def _pull(self, misses: Array) -> Array:
        ones = np.ones(len(misses), misses.dtype)
        return self._flow.adjoint(self._landmarks.starts, self._landmarks.weights * misses, ones)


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
    volume_penalty: VolumePenalty | None = None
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

        self._missed: _Missed | None = None
        self._strained: Strained | None = None
        if objective.landmarks:
            self._missed = _Missed(objective.landmarks, self._backward())
            self.distance += objective.cell_volume * self._missed.value
        if penalty := objective.volume_penalty:
            jacobian = self.transported.jacobian
            if jacobian.low < penalty.low or jacobian.high > penalty.high:
                self._strained = Strained(penalty, self._backward(), jacobian.values)
                self.regularization += objective.cell_volume * self._strained.value
        self.value = self.distance + objective.alpha * self.regularization

    def with_alpha(self, alpha: float) -> "Evaluation":
        """Return this point under another alpha, without tracing again."""
        other = copy.copy(self)
        other.objective = replace(self.objective, alpha=alpha)
        other.value = self.distance + alpha * self.regularization
        vars(other).pop("gradient", None)
        return other

    @cached_property
    def gradient(self) -> Array:
        self.objective.checkpoint()
        pull = self.transported.adjoint(self._mismatch.gradient())
        return self._total(pull, lambda term: term.gradient(), self._restoring)

    def hessian(self, direction: Array) -> Array:
        """Multiply by the Gauss-Newton Hessian."""
        self.objective.checkpoint()
        change = Velocity(self.objective.basis.velocity(direction))
        pull = self.transported.adjoint(self._mismatch.hessian(self.transported.tangent(change)))
        restoring = multiply(self.objective.stiffness, direction)
        return self._total(pull, lambda term: term.hessian(change), restoring)

    def _backward(self) -> Flow:
        return Flow(self.velocity, self.objective.steps, BACKWARD)

    def _total(self, pull: Array, derivative: Callable[[_Missed | Strained], Array], restoring: Array) -> Array:
        """Add the other terms to the distance's derivative, and take it to the cosine basis."""
        objective = self.objective
        for term, weight in ((self._missed, 1.0), (self._strained, objective.alpha)):
            if term:
                add_scaled(pull, weight, derivative(term), out=pull)
        total = objective.basis.pull_back(pull, objective.cell_volume)
        return add_scaled(total, objective.alpha, restoring, out=total)
