"""The Gauss-Newton step (equation 3.7), and the preconditioners of its linear system."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import accumulate, dot, multiply
from napari_laglddmm.numerics.objective import Evaluation, Objective
from napari_laglddmm.numerics.optimizers.conjugate_gradients import Operator, conjugate_gradients

PCG_TOLERANCE = 0.1
PCG_ITERATIONS = 50
_DATA_SHARE = 0.1
MOST_ASSEMBLED_UNKNOWNS = 12_500
NEED_ASSEMBLY = ("jacobi", "gauss-seidel", "direct")


def spectral(objective: Objective, shift: float) -> Operator:
    """Return `(alpha A + shift I)^-1`, within the objective's constraint."""
    inverse = 1 / (objective.alpha * objective.regularizer_diagonal + shift)
    return lambda residual: objective.tapered(multiply(inverse, objective.tapered(residual)))


def check_assembly(preconditioner: str, shape: tuple[int, ...]) -> None:
    """Refuse a velocity that is too large for a preconditioner that needs the matrix."""
    if preconditioner in NEED_ASSEMBLY and math.prod(shape) > MOST_ASSEMBLED_UNKNOWNS:
        raise InputError(
            f"preconditioner={preconditioner!r} assembles the Hessian, which is limited to "
            f"{MOST_ASSEMBLED_UNKNOWNS:,} unknowns, and this problem has {math.prod(shape):,}. "
            "Use preconditioner='spectral', or smaller images."
        )


@dataclass(frozen=True)
class NewtonSystem:
    """`H + damping I` at one point. `shift` stands in for the data term when preconditioning."""

    point: Evaluation
    damping: float
    shift: float

    def multiply(self, direction: Array) -> Array:
        return accumulate(self.point.hessian(direction), self.damping, direction)

    def with_data_shift(self) -> "NewtonSystem":
        """Add a share of the data term's mean curvature to `shift`. That saves many iterations."""
        uniform = np.zeros_like(self.point.x)
        uniform.reshape(*uniform.shape[:2], -1)[0, :, 0] = 1
        curvature = dot(uniform, self.point.hessian(uniform)) / dot(uniform, uniform)
        return replace(self, shift=self.shift + _DATA_SHARE * curvature)

    def solve(
        self,
        preconditioner: str,
        tolerance: float = PCG_TOLERANCE,
        iterations: int = PCG_ITERATIONS,
    ) -> tuple[Array, list[float]]:
        """Return the Gauss-Newton direction, and the relative residuals on the way to it."""
        precondition = PRECONDITIONERS[preconditioner](self)
        return conjugate_gradients(
            self.multiply, -self.point.gradient, precondition, tolerance, iterations
        )

    @cached_property
    def matrix(self) -> Array:
        """The system among the velocity's nodes, found column by column."""
        basis = self.point.objective.basis
        unit = np.zeros(basis.shape, basis.dtype)
        matrix = np.empty((unit.size, unit.size), basis.dtype)
        for i, row in enumerate(matrix):
            unit.flat[i] = 1
            row[:] = basis.push_forward(self.multiply(basis.coefficients(unit))).ravel()
            unit.flat[i] = 0
        return matrix

    def among_nodes(self, solve: Operator) -> Operator:
        """Turn a preconditioner of `matrix` into one for the cosine basis."""
        basis = self.point.objective.basis

        def precondition(residual: Array) -> Array:
            solved = solve(basis.push_forward(residual).ravel())
            return basis.coefficients(solved.astype(basis.dtype).reshape(basis.shape))

        return precondition


def _jacobi(system: NewtonSystem) -> Operator:
    diagonal = system.matrix.diagonal()
    return system.among_nodes(lambda residual: residual / diagonal)


def _gauss_seidel(system: NewtonSystem) -> Operator:
    sweep = partial(scipy.linalg.solve_triangular, system.matrix, lower=True, check_finite=False)
    diagonal = system.matrix.diagonal()
    return system.among_nodes(lambda residual: sweep(diagonal * sweep(residual), trans="T"))


def _direct(system: NewtonSystem) -> Operator:
    # LU and not Cholesky: in single precision the matrix can fall just short of definite.
    factors = scipy.linalg.lu_factor(system.matrix, check_finite=False)
    return system.among_nodes(partial(scipy.linalg.lu_solve, factors, check_finite=False))


PRECONDITIONERS: dict[str, Callable[[NewtonSystem], Operator]] = {
    "spectral": lambda system: spectral(system.point.objective, system.shift),
    "none": lambda system: np.copy,
    "jacobi": _jacobi,
    "gauss-seidel": _gauss_seidel,
    "direct": _direct,
}
