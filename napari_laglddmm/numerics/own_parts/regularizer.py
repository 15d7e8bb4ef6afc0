"""A user's regulariser, as the solver uses it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow.characteristics import Velocity
from napari_laglddmm.numerics.own_parts.calling import called, read_only, title_of
from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE, REGULARIZERS
from napari_laglddmm.numerics.regularizers.base import Regularizer
from napari_laglddmm.numerics.regularizers.cosine_basis import trapezoid_weights

# The probes have this many cells of normalised length a side, and this many half waves across.
_PROBE_CELLS, _HALF_WAVES = 18, (2, 6)
_PROBE_SLOPE = 0.1
_HIGHEST_ORDER = 4


class Spectrum(NamedTuple):
    """On waves, a regulariser costs about `factor` times the Laplacian to the power `order`."""

    factor: float
    order: float


def spectrum_of(given: str | Regularizer, ndim: int, length: float) -> Spectrum:
    """Fit that to the cost of two waves. It sets the preconditioner, and scales automatic alpha.

    `length` is the normalised unit of length, in the solver's units.
    """
    if isinstance(given, str):
        return Spectrum(1.0, 1 if given == INCOMPRESSIBLE else REGULARIZERS[given])
    spacing, shape = np.full(ndim, length), (ndim, *[_PROBE_CELLS] * ndim)
    at_rest, eigenvalues, costs = called(given, np.zeros(shape), spacing)[0], [], []
    for count in _HALF_WAVES:
        eigenvalue = (2 * math.sin(math.pi * count / (2 * _PROBE_CELLS)) / length) ** 2
        wave = np.cos(math.pi * count * (np.indices(shape[1:]) + 0.5) / _PROBE_CELLS)
        # Every component along every axis: both compression and shear, in every direction.
        probes = _PROBE_SLOPE / math.sqrt(eigenvalue) * np.repeat(wave[:, None], ndim, 1)
        cost = sum(called(given, probe, spacing)[0] - at_rest for probe in probes)
        eigenvalues.append(eigenvalue)
        costs.append(2 * cost / (probes**2).sum())
    if min(costs) <= 0:
        raise InputError(f"{title_of(given)} must be larger for a wavy velocity than at rest.")
    order = math.log(costs[1] / costs[0]) / math.log(eigenvalues[1] / eigenvalues[0])
    order = min(max(order, 0.0), _HIGHEST_ORDER)
    return Spectrum(float(costs[0] / eigenvalues[0] ** order), order)


@dataclass(frozen=True)
class OwnRegularizer:
    """`weight` times the part, integrated over time. `spacing` is that of the velocity's cells."""

    part: Regularizer
    spacing: Array
    weight: float


class OwnRegularizerTerm:
    """That integral, by the trapezoid rule, at one velocity in cells per unit time."""

    def __init__(self, own: OwnRegularizer, velocity: Array) -> None:
        self._weights = own.weight * trapezoid_weights(len(velocity)) / len(velocity)
        self._lengths = own.spacing.reshape(-1, *[1] * len(own.spacing)).astype(velocity.dtype)
        nodes = (called(own.part, v * self._lengths, read_only(own.spacing)) for v in velocity)
        values, self._gradients, self._hessians = zip(*nodes, strict=True)
        self.value = float(self._weights @ values)

    def add_gradient(self, out: Array, scale: float) -> None:
        for node, weight, gradient in zip(out, self._weights, self._gradients, strict=True):
            node += scale * weight * self._lengths * gradient

    def add_hessian(self, out: Array, scale: float, change: Velocity) -> None:
        nodes = zip(out, self._weights, self._hessians, change.values, strict=True)
        for node, weight, hessian, direction in nodes:
            node += scale * weight * self._lengths * hessian(direction * self._lengths)
