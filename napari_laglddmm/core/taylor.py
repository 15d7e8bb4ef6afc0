"""The Taylor test of a distance, a regulariser or a whole problem."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from napari_laglddmm.core.problem import Problem
from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances.base import Distance
from napari_laglddmm.numerics.own_parts.calling import Hessian, NoHessian, title_of
from napari_laglddmm.numerics.own_parts.probes import Function, probe
from napari_laglddmm.numerics.regularizers.base import Regularizer

_STEPS = 10.0 ** -np.arange(1, 10)
_DIRECTIONS, _ROUNDING = 3, 20 * np.finfo(float).eps
# As shares: of the slope that a random direction has, and of a product's size.
_GRADIENT_TOLERANCE, _HESSIAN_TOLERANCE = 1e-4, 1e-6
# A problem is tested at velocities of about this size, in its cells.
_SPEED = 0.2


@dataclass(frozen=True)
class TaylorTest:
    """How far a function strays from its value, and from its tangent, after each of `steps`."""

    steps: Array
    changes: Array
    remainders: Array
    rounding: float

    @property
    def order(self) -> float:
        """The power of the step with which the remainder falls. It is infinite if there is none."""
        above = self.remainders[np.minimum.accumulate(self.remainders) > self.rounding]
        return float(np.median(-np.diff(np.log10(above)))) if len(above) > 2 else math.inf

    def __repr__(self) -> str:
        rows = zip(self.steps, self.changes, self.remainders, strict=True)
        lines = [f"{h:7.0e}{change:19.2e}{remainder:27.2e}" for h, change, remainder in rows]
        header = f"{'h':>7}{'|f(x+hp) - f(x)|':>19}{'|f(x+hp) - f(x) - h g.p|':>27}"
        fall = "at once to rounding" if math.isinf(self.order) else f"as h^{self.order:.1f}"
        return "\n".join([header, *lines, f"The remainder falls {fall}."])


class WrongDerivative(InputError):
    """A part's derivatives do not suit its value."""


def check_derivatives(
    part: Distance | Regularizer | Problem, shape: tuple[int, ...] = (12, 14)
) -> TaylorTest:
    """Run the Taylor test at a seeded random point, and raise an error if it fails.

    With the right gradient `g`, the remainder `f(x + h p) - f(x) - h g . p` falls as `h^2`. With a
    wrong one it falls as `h`. A Hessian must be symmetric and positive semi-definite.

    Parameters
    ----------
    part
        A distance, a regulariser, or a whole `Problem`.
    shape
        The cells on which a distance or a regulariser is tried: two numbers, or three for 3D.

    Returns
    -------
    test
        It prints as a table. `test.steps` holds each `h`, `test.remainders` the remainders, and
        `test.order` the power with which they fall.

    Raises
    ------
    InputError
        If a derivative is wrong. The message holds the table.

    Examples
    --------
    >>> from napari_laglddmm import core
    >>> round(check_derivatives(core.DISTANCES["ncc"], shape=(6, 7, 8)).order)
    2
    """
    rng = np.random.default_rng(0)
    title, function, point = _subject(part, shape, rng)
    value, gradient, hessian = function(point)
    size = np.sqrt((point**2).mean())
    # Several directions: a single one can lie nearly across the error.
    for direction in size * rng.normal(size=(_DIRECTIONS, *point.shape)):
        changes = np.array([function(point + h * direction)[0] - value for h in _STEPS])
        slope = np.vdot(gradient, direction)
        remainders = np.abs(changes - _STEPS * slope)
        test = TaylorTest(_STEPS, np.abs(changes), remainders, _ROUNDING * abs(value))
        # Central differences leave out the curvature, so they show a smaller error.
        behind = [function(point - h * direction)[0] - value for h in _STEPS]
        slopes = (changes - behind) / (2 * _STEPS)
        if np.sort(abs(slopes - slope))[1] > _GRADIENT_TOLERANCE * size * np.linalg.norm(gradient):
            raise WrongDerivative(
                f"{title} has a gradient that is not the derivative of its value. In one direction "
                f"it gives a slope of {slope:.4g}, where the value has {np.median(slopes):.4g}."
                f"\n{test}"
            )
    _check_hessian(title, hessian, rng.normal(size=(2, *point.shape)))
    return test


def _subject(
    part: Any, shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[str, Function, Array]:
    """Return what to call the part, the part as a function, and where to test it."""
    if isinstance(part, Problem):

        def function(x: Array) -> tuple[float, Array, Hessian]:
            point = part(x)
            return point.value, point.gradient, point.hessian

        return (
            "The problem",
            function,
            (_SPEED * part._lengths * rng.normal(size=part.shape)).ravel(),
        )
    if isinstance(part, type) and issubclass(part, Distance | Regularizer):
        part = cast(Any, part)()
    if not isinstance(part, Distance | Regularizer):
        raise InputError(
            f"Give a core.Distance, core.Regularizer or core.Problem, not a {type(part).__name__}."
        )
    if np.shape(shape) not in ((2,), (3,)) or min(shape) < 2:
        raise InputError(f"shape must be two or three numbers, each at least 2, not {shape!r}.")
    return title_of(part), *probe(part, tuple(shape), rng)


def _check_hessian(title: str, hessian: Hessian, directions: Array) -> None:
    first, second = directions
    try:
        products = hessian(first), hessian(second)
    except NoHessian:
        return
    margin = _HESSIAN_TOLERANCE * np.linalg.norm(products) * np.linalg.norm(first)
    if abs(np.vdot(products[0], second) - np.vdot(first, products[1])) > margin:
        raise WrongDerivative(f"{title} has a hessian that is not symmetric: a . H b != b . H a.")
    if min(np.vdot(products[0], first), np.vdot(products[1], second)) < -margin:
        raise WrongDerivative(f"{title} has a hessian that is not positive: p . H p < 0.")
