"""How `Settings` holds a user's distance or regulariser: as the object, and in files by name."""

from collections.abc import Callable
from typing import Any

from pydantic import ValidationInfo

from napari_laglddmm.numerics.distances import DISTANCES, builtin_distance
from napari_laglddmm.numerics.regularizers import REGULARIZERS

_OWN = "own:"


def is_own(value: Any) -> bool:
    """Tell whether a valid setting is a user's part, or the name that a file has for one."""
    return not isinstance(value, str) or value.startswith(_OWN)


def stored(value: Any) -> str:
    """Return the name under which a part is saved. Nothing is ever imported by that name."""
    return value if isinstance(value, str) else _OWN + type(value).__name__


def validated(value: Any, as_name: Callable[[Any], str], setting: ValidationInfo) -> Any:
    """Accept a name, or an object or class of the setting's kind. Ours are held by their names."""
    if not callable(value):
        return value if isinstance(value, str) and is_own(value) else as_name(value)
    # These load NumPy and numba, which a command's help does not wait for.
    from napari_laglddmm.numerics.distances.base import Distance
    from napari_laglddmm.numerics.regularizers.base import LaplacianPower, Regularizer

    kind: type = Distance if setting.field_name == "distance" else Regularizer
    name = getattr(value, "__name__", type(value).__name__)
    if not issubclass(value if isinstance(value, type) else type(value), kind):
        raise ValueError(
            f"{setting.field_name} must be a name or a core.{kind.__name__}, and {name} is "
            f"neither. Derive a class from core.{kind.__name__}, and write its __call__."
        )
    try:
        part = value() if isinstance(value, type) else value
    except TypeError as error:
        raise ValueError(f"{setting.field_name}={name} cannot be made: {error}.") from None
    ours = (n for n, order in REGULARIZERS.items() if LaplacianPower(order) == part)
    if kind is Distance:
        ours = (n for n in DISTANCES if type(builtin_distance(n)) is type(part))
    return next(ours, part)
