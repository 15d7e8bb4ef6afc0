"""The landmark term: the squared distance between each mapped point and its partner."""

from dataclasses import dataclass

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow.characteristics import Flow, Velocity


@dataclass(frozen=True)
class Landmarks:
    """`sum(weights * miss^2) / 2`, with one weight an axis.

    `starts` and `targets` are reference points and where they should end, as (n, 4) rows among the
    velocity's cells.
    """

    starts: Array
    targets: Array
    weights: Array


class LandmarkTerm:
    """The landmarks' term at one flow."""

    def __init__(self, landmarks: Landmarks, flow: Flow) -> None:
        self._landmarks, self._flow = landmarks, flow
        self._misses = flow.ends(landmarks.starts) - landmarks.targets
        self.value = float((landmarks.weights * self._misses**2).sum()) / 2

    def add_gradient(self, out: Array, scale: float) -> None:
        self._spread(out, scale, self._misses)

    def add_hessian(self, out: Array, scale: float, change: Velocity) -> None:
        self._spread(out, scale, self._flow.tangent(self._landmarks.starts, change))

    def _spread(self, out: Array, scale: float, misses: Array) -> None:
        scales = np.full(len(misses), scale, misses.dtype)
        self._flow.adjoint(self._landmarks.starts, self._landmarks.weights * misses, scales, out)
