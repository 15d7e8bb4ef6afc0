"""Units of length."""

import re
from functools import cache

from napari_laglddmm.errors import InputError

_METRES = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
LONG_NAMES = {
    "nm": "nanometer",
    "um": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
}
_UNIT_SPELLINGS = {"µm": "um", "μm": "um", "micron": "um", "microns": "um"}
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
    is_pixel = unit is None or str(unit) in ("", "pixel", "pixels", "px")
    return None if is_pixel else _UNIT_SPELLINGS.get(str(unit), str(unit))
