"""Calls a user's part, and names it in whatever goes wrong."""

from collections.abc import Callable
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances.base import Distance

Hessian = Callable[[Array], Array]


class NoHessian(InputError):
    """A part that has no Hessian was asked for its product."""


def title_of(part: object) -> str:
    return (
        f"The {'distance' if isinstance(part, Distance) else 'regulariser'} {type(part).__name__}"
    )


def read_only(values: Array) -> Array:
    """Return a view through which a part cannot change the solver's arrays."""
    view = values.view()
    view.flags.writeable = False
    return view


def called(part: Any, point: Array, context: Any) -> tuple[float, Array, Hessian]:
    """Return the value, the gradient and the Hessian's product of a part, each checked."""
    title = title_of(part)
    returned = _noted(title, part, read_only(point), context)
    is_several = np.iterable(returned) and not isinstance(returned, np.ndarray | dict | str)
    items = tuple(returned) if is_several else ()
    if len(items) not in (2, 3):
        raise InputError(
            f"{title} must return (value, gradient) or (value, gradient, hessian), but it returned "
            f"{f'{len(items)} things' if is_several else f'a {type(returned).__name__}'}."
        )
    value, gradient, product = (*items, None)[:3]
    if not (product is None or callable(product)):
        raise InputError(f"{title} must return its hessian as a function that multiplies a change.")

    def hessian(change: Array) -> Array:
        if product is None:
            raise NoHessian(
                f"{title} returns no hessian, which Gauss-Newton needs. Return one, or use "
                "optimizer='lbfgs'."
            )
        found = _noted(title, product, read_only(change))
        return _checked(found, point.shape, point.dtype, f"{title} returned a hessian product")

    return (
        float(_checked(value, (), np.float64, f"{title} returned a value")),
        _checked(gradient, point.shape, point.dtype, f"{title} returned a gradient"),
        hessian,
    )


def _noted(title: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        if isinstance(error, ValueError) and "read-only" in str(error):
            raise InputError(f"{title} may not change its arguments. Work on a copy.") from error
        error.add_note(f"{title} raised this, on an array of shape {arguments[0].shape}.")
        raise


def _checked(found: Any, shape: tuple[int, ...], dtype: Any, what: str) -> Array:
    if np.asarray(found).dtype.kind not in "biuf":
        raise InputError(f"{what} that is not made of real numbers, but a {type(found).__name__}.")
    if np.shape(found) != shape:
        wanted = f"shape {shape}" if shape else "one number: sum it over the cells"
        raise InputError(f"{what} of shape {np.shape(found)}. It must have {wanted}.")
    # A copy: the part may use its array again, and the kernels want their own layout.
    with np.errstate(over="ignore"):
        values = np.array(found, dtype, order="C")
    if not np.isfinite(values).all():
        raise InputError(
            f"{what} with {'a NaN' if np.isnan(values).any() else 'an infinity'}. Look for a "
            "division by zero, or a root or logarithm at zero: flat regions and a velocity at rest "
            "do occur."
        )
    return values
