"""Seeded random inputs on which a part can be tried without a registration."""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances.base import Distance, ImageLevel
from napari_laglddmm.numerics.interpolation.resampling import blur
from napari_laglddmm.numerics.own_parts.calling import Hessian, called, read_only

Function = Callable[[Array], tuple[float, Array, Hessian]]


def probe(part: Any, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Function, Array]:
    """Return a part as a function of one array, and a point. Cells and weights are unequal."""
    spacing = read_only(np.linspace(0.7, 1.3, len(shape)))
    if not isinstance(part, Distance):
        return lambda x: called(part, x, spacing), rng.normal(size=(len(shape), *shape))
    warped, reference, weight = (read_only(blur(rng.random(shape), 1 / 8)) for _ in range(3))
    level = ImageLevel(reference, weight, spacing, warped)
    return lambda x: called(part, x, level), warped


def fingerprint(part: Any, ndim: int) -> str:
    """Name a part by what it computes, which its code and its parameters both change."""
    function, point = probe(part, (8,) * ndim, np.random.default_rng(0))
    return f"{type(part).__name__} {function(point)[0]:.10g} {function(point / 20)[0]:.10g}"
