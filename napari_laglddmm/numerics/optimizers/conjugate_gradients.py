"""Preconditioned conjugate gradients (PCG)."""

import math
from collections.abc import Callable

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import accumulate, dot

Operator = Callable[[Array], Array]


def conjugate_gradients(
    matrix: Operator, right: Array, precondition: Operator, tolerance: float, iterations: int
) -> tuple[Array, list[float]]:
    """Solve `matrix(x) = right` by PCG. Also return each iteration's relative residual."""
    solution, residual = np.zeros_like(right), right.copy()
    scale = math.sqrt(dot(right, right))
    residuals: list[float] = []
    search, previous = np.zeros_like(right), math.inf
    for _ in range(iterations):
        smoothed = precondition(residual)
        overlap = dot(residual, smoothed)
        accumulate(search, 1.0, smoothed, keep=overlap / previous)
        image = matrix(search)
        curvature = dot(search, image)
        if not (curvature > 0 and overlap > 0):
            break
        accumulate(solution, overlap / curvature, search)
        accumulate(residual, -overlap / curvature, image)
        previous = overlap
        residuals.append(math.sqrt(dot(residual, residual)) / scale)
        if residuals[-1] <= tolerance:
            break
    return solution, residuals
