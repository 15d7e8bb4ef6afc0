"""Our own copy of the geometry, for formats that have no place for all of it."""

import json
from typing import Any

import numpy as np

from napari_laglddmm.images.image import Image, with_data
from napari_laglddmm.io.formats.orientation import stack_axes_swapped


def geometry_note(image: Image) -> str:
    """Describe the geometry as text."""
    fields = {
        "affine": image.affine.tolist(),
        "unit": image.unit,
        "rgb": image.rgb,
        "stack_axes": image.stack_axes,
        "shape": image.data.shape,
    }
    # Beside the fields, since earlier versions pass all of those on to `Image`.
    return json.dumps({"laglddmm": fields, "time_first": image.stack_axes == "ct"})


def with_geometry_note(image: Image, note: object, standard: tuple[str, ...] = ()) -> Image:
    """Apply a `geometry_note`, unless it is something else or the image was changed since.

    `standard` names what the format itself states: "spacing", "origin". That and the unit win.
    """
    try:
        noted = _noted(image, json.loads(note))  # type: ignore[arg-type]
    except (ValueError, TypeError, LookupError, AttributeError):
        return image
    return noted if _agrees(noted, image, standard) else image


def _noted(image: Image, document: dict[str, Any]) -> Image:
    fields = document["laglddmm"]
    shape = fields["shape"]
    if document.get("time_first") and len(image.stack_axes) == 2:
        image = stack_axes_swapped(image)
    if [n for n in shape if n > 1] != [n for n in image.data.shape if n > 1]:
        raise ValueError("the image was resized")
    levels = [image.data.reshape(shape)]
    for level in image.pyramid[1:]:
        lengths = iter(m for m, n in zip(level.shape, image.data.shape, strict=True) if n > 1)
        levels.append(level.reshape([next(lengths) if n > 1 else 1 for n in shape]))
    kept = {key: fields[key] for key in ("affine", "unit", "rgb", "stack_axes")}
    return with_data(image, levels, **kept)


def _agrees(noted: Image, image: Image, standard: tuple[str, ...]) -> bool:
    shared = min(len(noted.spacing), len(image.spacing))
    slack = 1e-4 * np.array(noted.spacing[-shared:])
    for name in standard:
        ours, theirs = (np.array(getattr(each, name)[-shared:]) for each in (noted, image))
        if (np.abs(ours - theirs) > slack).any():
            return False
    return image.unit in (None, noted.unit)
