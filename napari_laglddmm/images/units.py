"""Units of length."""

from functools import cache

from napari_laglddmm.errors import InputError

_UNIT_SPELLINGS = {"µm": "um", "μm": "um", "micron": "um", "microns": "um"}


@cache
def unit_factor(source: str | None, target: str | None) -> float:
    """Return how many `target` make one `source`, or 1 if either is unknown."""
    if source is None or target is None or source == target:
        return 1.0
    import pint  # Slow to import, and rarely needed.

    try:
        return float(pint.get_application_registry().Quantity(1.0, source).to(target).magnitude)
    except (pint.PintError, ValueError, TypeError, AssertionError):
        raise InputError(
            f"Cannot convert {source!r} to {target!r}. Give lengths such as 'mm' or 'um'."
        ) from None


def standard_unit(unit: str | None) -> str | None:
    """Return the usual spelling of a unit, or None for pixels."""
    is_pixel = unit in (None, "", "pixel", "pixels", "px")
    return None if is_pixel else _UNIT_SPELLINGS.get(str(unit), unit)
