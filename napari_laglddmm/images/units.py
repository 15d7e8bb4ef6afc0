"""Units of length."""

import re
from collections.abc import Iterable
from functools import cache

from napari_laglddmm.errors import InputError

_METRES = {"pm": 1e-12, "angstrom": 1e-10, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
LONG_NAMES = {
    "pm": "picometer",
    "angstrom": "angstrom",
    "nm": "nanometer",
    "um": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
    "inch": "inch",
}
_UNIT_SPELLINGS = {
    **{
        spelling + plural: short
        for short, long in LONG_NAMES.items()
        for spelling in (long, long.replace("meter", "metre"))
        for plural in ("", "s")
    },
    **dict.fromkeys(("\u00b5m", "\u03bcm", "micron", "microns"), "um"),
    **dict.fromkeys(("å", "ångström"), "angstrom"),
    **dict.fromkeys(("in", "inches"), "inch"),
    **dict.fromkeys(("", "pixel", "pixels", "px")),
}
# pint works out arithmetic in a unit, which can take for ever.
_ONE_WORD = re.compile(r"[^\W\d]{1,40}")


@cache
def unit_factor(source: str | None, target: str | None) -> float:
    """Return how many `target` make one `source`, or 1 if either is unknown."""
    if source is None or target is None or source == target:
        return 1.0
    if source in _METRES and target in _METRES:
        return float(f"{_METRES[source] / _METRES[target]:.0e}")
    refusal = InputError(
        f"Cannot convert {source[:40]!r} to {target[:40]!r}. Give lengths such as 'mm' or 'um'."
    )
    if not (_ONE_WORD.fullmatch(source) and _ONE_WORD.fullmatch(target)):
        raise refusal
    import pint  # Slow to import, and rarely needed.

    try:
        return float(pint.get_application_registry().Quantity(1.0, source).to(target).magnitude)
    except (pint.PintError, ValueError, TypeError, AssertionError):
        raise refusal from None


def is_length(unit: str | None) -> bool:
    try:
        return unit is not None and unit_factor(unit, "m") > 0
    except InputError:
        return False


def standard_unit(unit: str | None) -> str | None:
    """Return the usual spelling of a unit, or None for pixels."""
    return None if unit is None else _UNIT_SPELLINGS.get(str(unit).strip().lower(), str(unit))


def in_one_unit(stated: Iterable[str | None]) -> tuple[str | None, list[float]]:
    """Return the first axis's unit, and each axis's factor to it. What is no length has 1."""
    unit, *_ = units = [*map(standard_unit, stated)] or [None]
    converts = (each != unit and is_length(each) and is_length(unit) for each in units)
    return unit, [unit_factor(u, unit) if c else 1.0 for u, c in zip(units, converts, strict=True)]
