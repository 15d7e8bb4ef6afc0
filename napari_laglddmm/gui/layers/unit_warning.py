"""Keeps our layers from repeating napari's warning on units that do not go together."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_UPDATE, _IS_DUE = "_update_world_units", "_needs_world_units_update"


@contextmanager
def warned_once(viewer: Any) -> Iterator[None]:
    """Once the user's layers disagree, napari warns again for each layer that comes or goes.

    It has no switch for that. Where its private names have changed, the warning is left alone.
    """
    window = getattr(viewer, "window", None)
    canvas = getattr(getattr(window, "_qt_viewer", None), "canvas", None)
    is_known = hasattr(canvas, _UPDATE) and hasattr(canvas, _IS_DUE) and _UPDATE not in vars(canvas)
    if not (is_known and len(viewer.layers) and viewer.layers.units is None):
        yield
        return
    was_due = getattr(canvas, _IS_DUE)
    setattr(canvas, _UPDATE, lambda: None)
    try:
        yield
    finally:
        delattr(canvas, _UPDATE)
        setattr(canvas, _IS_DUE, was_due or viewer.layers.units is not None)
