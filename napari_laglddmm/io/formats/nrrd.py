"""NRRD."""

from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from napari_laglddmm.images.image import Image, grid_of
from napari_laglddmm.io.formats.orientation import reversed_axes
from napari_laglddmm.numerics.grids import affine_matrix

_SPACE_KINDS = ("domain", "space", "???", "none")
_COLOUR_KINDS = {3: "RGB-color", 4: "RGBA-color"}
# The signs that take each anatomical space to LPS.
_TO_LPS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}


def read(path: Path) -> Image:
    # Everything is in the file's order here, x first, until the end.
    data, header = nrrd.read(str(path))
    kinds = header.get("kinds", ["domain"] * data.ndim)
    if "space directions" in header:
        directions = [
            np.asarray(np.nan if row is None else row, float) for row in header["space directions"]
        ]
        spatial = [axis for axis, row in enumerate(directions) if np.isfinite(row).all()][:3]
        linear = np.array([directions[axis] for axis in spatial]).T
        signs = np.array(_TO_LPS.get(header.get("space", "").lower(), np.ones(len(linear))))
        origin = np.nan_to_num(header.get("space origin", np.zeros(len(linear))))
        affine = affine_matrix(np.linalg.norm(linear, axis=0))
        if len(linear) == len(spatial):
            affine = affine_matrix(signs[:, None] * linear, signs * origin)
        unit = header.get("space units", ["mm" if "space" in header else None])[0]
    else:
        spatial = [axis for axis, kind in enumerate(kinds) if kind in _SPACE_KINDS][:3]
        affine = affine_matrix(
            np.nan_to_num(header.get("spacings", np.ones(data.ndim)), nan=1.0)[spatial]
        )
        unit = header.get("units", [None] * data.ndim)[spatial[0]]
    others = [axis for axis in range(data.ndim) if axis not in spatial]
    # ITK writes colour as a plain vector of bytes.
    colour = [
        axis
        for axis in others
        if data.shape[axis] in _COLOUR_KINDS
        and ("color" in kinds[axis] or (kinds[axis] == "vector" and data.dtype == np.uint8))
    ][:1]
    leading = [axis for axis in reversed(others) if axis not in colour]
    values = data.transpose(leading + spatial[::-1] + colour).astype(
        data.dtype.newbyteorder("="), copy=False
    )
    return Image(values, affine=reversed_axes(affine), unit=unit, rgb=bool(colour))


def write(image: Image, path: Path) -> None:
    data, ndim = np.asarray(image.data), grid_of(image).ndim
    affine, none = reversed_axes(image.affine), np.full(ndim, np.nan)
    colour, leading = [_COLOUR_KINDS[data.shape[-1]]] if image.rgb else [], len(image.stack_axes)
    header: dict[str, Any] = {
        "kinds": colour + ["domain"] * ndim + ["list"] * leading,
        "space directions": np.array(
            [none] * len(colour) + list(affine[:-1, :-1].T) + [none] * leading
        ),
        "space origin": affine[:-1, -1],
        "space units": [image.unit or "pixel"] * ndim,
        **({"space": "left-posterior-superior"} if ndim == 3 else {"space dimension": 2}),
    }
    data = data.astype(
        {"b1": np.uint8, "f2": np.float32}.get(data.dtype.str[1:], data.dtype), copy=False
    )
    with path.open("wb") as file:
        nrrd.write(file, data, header, compression_level=1, index_order="C")
