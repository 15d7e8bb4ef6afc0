"""The objective `J(v) = D(u(v), R) + alpha S(v)` (equation 3.5), in the cosine basis."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import accumulate, dot, multiply
from napari_laglddmm.numerics.constraints import Constraint
from napari_laglddmm.numerics.distances.base import Distance, ImageLevel, Mismatch
from napari_laglddmm.numerics.flow.characteristics import BACKWARD, Flow, Velocity
from napari_laglddmm.numerics.image_match import ImageMatch, ImageMatchTerm
from napari_laglddmm.numerics.landmarks import Landmarks, LandmarkTerm
from napari_laglddmm.numerics.own_parts.regularizer import (
    OwnRegularizer,
    OwnRegularizerTerm,
    Spectrum,
)
from napari_laglddmm.numerics.regularizers.cosine_basis import CosineBasis
from napari_laglddmm.numerics.regularizers.steepness import SteepnessPenalty, SteepnessTerm
from napari_laglddmm.numerics.regularizers.volume_change import VolumePenalty, VolumeTerm
from napari_laglddmm.numerics.transport import Transport, Transported


class Term(Protocol):
    """A further part of the objective at one velocity, per unit of cell volume."""

    value: float

    def add_gradient(self, out: Array, scale: float) -> None:
        """Add `scale` times the derivative with respect to the velocity."""

    def add_hessian(self, out: Array, scale: float, change: Velocity) -> None:
        """Add `scale` times the Gauss-Newton Hessian's product with `change`."""


@dataclass(frozen=True, kw_only=True)
class Objective:
    """One level's problem. `checkpoint` is called before each sweep, and may raise to cancel."""

    transport: Transport
    distance: Distance
    images: ImageLevel
    cell_volume: float
    basis: CosineBasis
    spectrum: Spectrum
    stiffness: Array
    """What the regulariser has that is diagonal in the basis: all, unless it is a user's."""
    alpha: float
    steps: int
    own_regularizer: OwnRegularizer | None = None
    extra_matches: tuple[ImageMatch, ...] = ()
    landmarks: Landmarks | None = None
    steepness: SteepnessPenalty | None = None
    volume: VolumePenalty | None = None
    constraint: Constraint | None = None
    """The velocity is projected onto it before anything else."""
    is_hurried: bool = False
    """Whether only a few iterations are taken. The gradient then follows the `rough` flow."""
    checkpoint: Callable[[], None] = lambda: None

    def __call__(self, coefficients: Array) -> "Evaluation":
        self.checkpoint()
        return Evaluation(self, coefficients)

    @cached_property
    def regularizer_diagonal(self) -> Array:
        """`A` in the basis, or what stands in for a user's regulariser."""
        if self.own_regularizer is None:
            return self.stiffness
        return self.stiffness + self.basis.stiffness(self.spectrum.order, 0, self.spectrum.factor)

    def projected(self, coefficients: Array) -> Array:
        """Return the nearest coefficients that keep the constraint."""
        if self.constraint is None:
            return coefficients
        return self.basis.coefficients(self.constraint.project(self.basis.velocity(coefficients)))

    def tapered(self, coefficients: Array) -> Array:
        """Return smooth coefficients that keep the constraint."""
        if self.constraint is None:
            return coefficients
        return self.basis.coefficients(self.constraint.taper(self.basis.velocity(coefficients)))

    def largest_move(self, direction: Array) -> float:
        """Return the greatest speed, in velocity cells, that `direction` adds."""
        return float(np.abs(self.basis.velocity(direction)).max())


class Evaluation:
    """The objective at one velocity, with derivatives on request."""

    def __init__(self, objective: Objective, coefficients: Array) -> None:
        self.objective, self.x = objective, coefficients
        values = objective.basis.velocity(coefficients)
        if objective.constraint:
            values = objective.constraint.project(values)
            coefficients = objective.basis.coefficients(values)
        self.velocity = Velocity(values)
        self._regularizer_gradient = multiply(objective.stiffness, coefficients)

        flow = Flow(self.velocity, objective.steps, BACKWARD)
        self._data_terms: list[Term] = [
            ImageMatchTerm(each, self.velocity, objective.steps) for each in objective.extra_matches
        ]
        if objective.landmarks:
            self._data_terms.append(LandmarkTerm(objective.landmarks, flow))
        self._penalties: list[Term] = []
        if objective.own_regularizer:
            self._penalties.append(
                OwnRegularizerTerm(objective.own_regularizer, self.velocity.values)
            )
        self.steepest = 0.0
        if objective.steepness:
            steep = SteepnessTerm(objective.steepness, self.velocity.values)
            self._penalties.append(steep)
            self.steepest = steep.steepest
        if (volume := objective.volume) and volume.applies_to(self.transported.jacobian):
            self._penalties.append(VolumeTerm(volume, flow, self.transported.jacobian.values))

        data_terms, penalties = (
            sum(term.value for term in terms) for terms in (self._data_terms, self._penalties)
        )
        self.distance = objective.cell_volume * (self._mismatch.value + data_terms)
        self.regularization = (
            dot(self._regularizer_gradient, coefficients) / 2 + objective.cell_volume * penalties
        )
        self.value = self.distance + objective.alpha * self.regularization

    @cached_property
    def transported(self) -> Transported:
        return self.objective.transport(self.velocity, self.objective.steps)

    @cached_property
    def _mismatch(self) -> Mismatch:
        return self.objective.distance(self.transported.image, self.objective.images)

    def forget_images(self) -> None:
        """Free the largest arrays. They are made again if they are asked for."""
        for name in ("transported", "_mismatch"):
            vars(self).pop(name, None)

    def with_alpha(self, alpha: float) -> "Evaluation":
        """Return this point under another alpha, without tracing again."""
        other = copy.copy(self)
        other.objective = replace(self.objective, alpha=alpha)
        other.value = self.distance + alpha * self.regularization
        vars(other).pop("gradient", None)
        return other

    def with_steps(self, steps: int) -> "Evaluation":
        """Return this point with more time steps, keeping its figures. No descent may follow."""
        other = copy.copy(self)
        other.objective = replace(self.objective, steps=steps)
        return other

    @cached_property
    def gradient(self) -> Array:
        self.objective.checkpoint()
        data_gradient = self.transported.adjoint(
            self._mismatch.gradient(), self.objective.is_hurried
        )
        for term, weight in self._weighted_terms():
            term.add_gradient(data_gradient, weight)
        return self._in_basis(data_gradient, self._regularizer_gradient)

    def hessian(self, direction: Array) -> Array:
        """Multiply by the Gauss-Newton Hessian."""
        self.objective.checkpoint()
        direction = self.objective.projected(direction)
        change = Velocity(self.objective.basis.velocity(direction))
        tangent, adjoint = self.transported.linearized
        data_gradient = adjoint(self._mismatch.hessian(tangent(change)))
        for term, weight in self._weighted_terms():
            term.add_hessian(data_gradient, weight, change)
        return self._in_basis(data_gradient, multiply(self.objective.stiffness, direction))

    def _weighted_terms(self) -> list[tuple[Term, float]]:
        alpha = self.objective.alpha
        return [(term, 1.0) for term in self._data_terms] + [
            (term, alpha) for term in self._penalties
        ]

    def _in_basis(self, data_gradient: Array, regularizer_gradient: Array) -> Array:
        total = self.objective.basis.pull_back(data_gradient, self.objective.cell_volume)
        return self.objective.projected(
            accumulate(total, self.objective.alpha, regularizer_gradient)
        )
