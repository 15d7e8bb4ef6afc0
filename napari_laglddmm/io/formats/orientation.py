"""Between array order, used everywhere else, and the x, y, z of medical formats."""

import json

import numpy as np

from napari_laglddmm.images.image import Image, with_data
from napari_laglddmm.numerics.compiled.kernels import Array


def reversed_axes(affine: Array) -> Array:
    """Reverse the order of both the index axes and the world axes."""
    order = [*range(len(affine) - 2, -1, -1), len(affine) - 1]
    return affine[np.ix_(order, order)]


def between_ras_and_lps(affine: Array) -> Array:
    """Negate world x and y of a matrix in x, y, z order."""
    return np.diag([-1, -1, *[1] * (len(affine) - 2)]) @ affine


def geometry_note(image: Image) -> str:
    """Describe the geometry as text, for formats that have no place for all of it."""
    return json.dumps(
        {
            "laglddmm": {
                "affine": image.affine.tolist(),
                "unit": image.unit,
                "rgb": image.rgb,
                "stack_axes": image.stack_axes,
                "shape": image.data.shape,
            }
        }
    )


def with_geometry_note(image: Image, note: object) -> Image:
    """Apply a `geometry_note`, unless it is something else or the image was since resized."""
    try:
        fields = json.loads(note)["laglddmm"]  # type: ignore[arg-type]
        shape = fields.pop("shape")
    except (ValueError, TypeError, KeyError):
        return image
    if [n for n in shape if n > 1] != [n for n in image.data.shape if n > 1]:
        return image
    levels = image.pyramid if len(image.pyramid) > 1 else image.data.reshape(shape)
    return with_data(image, levels, **fields)
