"""NRRD."""

from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from napari_laglddmm.images.header import Timing, names_as_text, names_in
from napari_laglddmm.images.image import Image, grid_of, header_of, with_header
from napari_laglddmm.io.formats.orientation import reversed_axes, storable
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix

_SPACE_KINDS = ("domain", "space", "???", "none")
_TIME_FIELDS = ("spacings", "units", "axis mins")
_CHANNEL_NAMES = "channel_names"
_COLOUR_KINDS = {3: "RGB-color", 4: "RGBA-color"}
# The signs that take each anatomical space to LPS.
_TO_LPS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}


def members(path: Path) -> list[Path]:
    header = nrrd.read_header(str(path))
    name = header.get("data file", header.get("datafile"))
    return [path] if name is None else [path, path.parent / name]


def read(path: Path) -> Image:
    # Everything is in the file's order here, x first, until the end.
    data, header = nrrd.read(str(path))
    kinds = header.get("kinds", ["domain"] * data.ndim)
    spatial, affine, unit = _space(header, kinds)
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
    labels = header.get("labels", [""] * data.ndim)
    letters = [_stack_letter(kinds[axis], labels[axis]) for axis in leading]
    image = Image(
        values, affine=affine, unit=unit, rgb=bool(colour), stack_axes="".join(letters) or None
    )
    image = with_header(image, channel_names=names_in(header.get(_CHANNEL_NAMES)))
    if "t" not in image.stack_axes:
        return image
    return with_header(image, timing=_timing(header, leading[image.stack_axes.index("t")]))


def _directions(header: dict[str, Any]) -> list[Array]:
    return [np.asarray(np.nan if row is None else row, float) for row in header["space directions"]]


def _space(header: dict[str, Any], kinds: list[str]) -> tuple[list[int], Array, str | None]:
    """Return the spatial axes, their affine in array order, and its unit."""
    if "space directions" not in header:
        spatial = [axis for axis, kind in enumerate(kinds) if kind in _SPACE_KINDS][:3]
        spacings = np.nan_to_num(header.get("spacings", np.ones(len(kinds))), nan=1.0)[spatial]
        unit = header.get("units", [None] * len(kinds))[spatial[0]]
        return spatial, reversed_axes(affine_matrix(spacings)), unit
    # A fourth world axis is time.
    directions = [np.atleast_1d(row)[:3] for row in _directions(header)]
    spatial = [i for i, row in enumerate(directions) if np.isfinite(row).all() and row.any()][:3]
    linear = np.array([directions[axis] for axis in spatial]).T
    name = header.get("space", "").lower().removesuffix("-time")
    signs = np.array(_TO_LPS.get(name[:3] if len(name) == 4 else name, np.ones(len(linear))))
    origin = np.nan_to_num(header.get("space origin", np.zeros(len(linear))))[:3]
    affine = affine_matrix(np.linalg.norm(linear, axis=0))
    if len(linear) == len(spatial):
        affine = affine_matrix(signs[:, None] * linear, signs * origin)
    is_medical = "space" in header or header.get("space dimension") == 4
    unit = header.get("space units", ["mm" if is_medical else None])[0]
    return spatial, reversed_axes(affine), unit


def _stack_letter(kind: str, label: str) -> str:
    """Return "t" or "c", or nothing where the file does not say."""
    if "time" in (kind, label) or kind in _SPACE_KINDS[:2]:
        return "t"
    return "c" if label == "channel" or kind not in ("list", *_SPACE_KINDS) else ""


def _timing(header: dict[str, Any], axis: int) -> Timing | None:
    step = _directions(header)[axis] if "space directions" in header else np.zeros(0)
    if np.isfinite(step).sum() == 4:
        unit = header.get("space units", [None] * 4)[3]
        return Timing.stated(step[3], unit, header.get("space origin", [0] * 4)[3])
    fields = (header[key][axis] if key in header else None for key in _TIME_FIELDS)
    return Timing.stated(*fields)


def write(image: Image, path: Path) -> None:
    data, ndim, timing = storable(image.data), grid_of(image).ndim, header_of(image).timing
    affine, none = reversed_axes(image.affine), np.full(ndim, np.nan)
    colour, leading = [_COLOUR_KINDS[data.shape[-1]]] if image.rgb else [], image.stack_axes[::-1]
    header: dict[str, Any] = {
        # ITK refuses the kind "time" on an axis without a direction.
        "kinds": colour + ["domain"] * ndim + ["list"] * len(leading),
        "space directions": np.array(
            [none] * len(colour) + list(affine[:-1, :-1].T) + [none] * len(leading)
        ),
        "space origin": affine[:-1, -1],
        "space units": [image.unit or "pixel"] * ndim,
        **({"space": "left-posterior-superior"} if ndim == 3 else {"space dimension": 2}),
    }
    letters = " " * (len(colour) + ndim) + leading
    if leading:
        header["labels"] = [{"t": "time", "c": "channel"}.get(each, "") for each in letters]
    if timing and "t" in leading:
        values = (timing.interval, timing.unit or "", timing.offset)
        for key, value, blank in zip(_TIME_FIELDS, values, (np.nan, "", np.nan), strict=True):
            header[key] = [value if each == "t" else blank for each in letters]
    if image.channel_names:
        header[_CHANNEL_NAMES] = names_as_text(image.channel_names)
    with path.open("wb") as file:
        nrrd.write(file, data, header, compression_level=1, index_order="C")
