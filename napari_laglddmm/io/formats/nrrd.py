"""NRRD."""

import warnings
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np

from napari_laglddmm.images.header import Timing, names_as_text, names_in
from napari_laglddmm.images.image import Image, grid_of, header_of, with_header
from napari_laglddmm.images.units import in_one_unit
from napari_laglddmm.io.formats.orientation import reversed_axes, storable
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix

_SPACE_KINDS = ("domain", "space", "???", "none")
_TIME_FIELDS = ("spacings", "units", "axis mins")
_CHANNEL_NAMES = "channel_names"
_LONGEST_LINE = 2**24
_COLOUR_KINDS = {3: "RGB-color", 4: "RGBA-color"}
# The signs that take each anatomical space to LPS.
_TO_LPS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}


def header_of_file(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return _header(file)


def _header(file: BinaryIO) -> dict[str, Any]:
    """pynrrd would drop each letter that is not ASCII: the µ of µm, or one in a file's name."""
    lines = []
    while (line := file.readline(_LONGEST_LINE)).strip():
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode("latin-1"))
        if not lines[0].startswith("NRRD"):
            break
    return dict(nrrd.read_header(lines or [""]))


def members(path: Path) -> list[Path]:
    header = header_of_file(path)
    name = header.get("data file", header.get("datafile"))
    return [path] if name is None else [path, path.parent / name]


def read(path: Path) -> Image:
    # Everything is in the file's order here, x first, until the end.
    with path.open("rb") as file:
        header = _header(file)
        data = nrrd.read_data(header, file, str(path))
    stated = zip(
        header.get("kinds", ["domain"] * data.ndim),
        header.get("units", [""] * data.ndim),
        strict=True,
    )
    kinds = ["time" if Timing.stated(1, unit) else kind for kind, unit in stated]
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
    is_body = unit == "mm" and header.get("space", "").lower().startswith(("l", "r"))
    names = names_in(header.get(_CHANNEL_NAMES))
    image = with_header(image, channel_names=names, is_anatomical=is_body)
    if "t" not in image.stack_axes:
        return image
    return with_header(image, timing=_timing(header, leading[image.stack_axes.index("t")]))


def _directions(header: dict[str, Any]) -> list[Array]:
    return [np.asarray(np.nan if row is None else row, float) for row in header["space directions"]]


def _space(header: dict[str, Any], kinds: list[str]) -> tuple[list[int], Array, str | None]:
    """Return the spatial axes, their affine in array order, and its unit."""
    if "space directions" not in header:
        spatial = [axis for axis, kind in enumerate(kinds) if kind in _SPACE_KINDS][:3]
        unit, factors = in_one_unit(header["units"][i] for i in spatial if "units" in header)
        spacings, origin = np.transpose([_axis(header, axis) for axis in spatial]) * factors
        return spatial, reversed_axes(affine_matrix(spacings, origin)), unit
    # A fourth world axis is time.
    directions = [np.atleast_1d(row)[:3] for row in _directions(header)]
    spatial = [i for i, row in enumerate(directions) if np.isfinite(row).all() and row.any()][:3]
    linear = np.array([directions[axis] for axis in spatial]).T
    name = header.get("space", "").lower().removesuffix("-time")
    signs = np.array(_TO_LPS.get(name[:3] if len(name) == 4 else name, np.ones(len(linear))))
    origin = np.nan_to_num(header.get("space origin", np.zeros(len(linear))))[:3]
    is_medical = "space" in header or header.get("space dimension") == 4
    units = header.get("space units", ["mm" if is_medical else None])
    unit, factors = in_one_unit(units[: len(linear)])
    linear, origin = (linear.T * factors).T, origin * factors
    affine = affine_matrix(np.linalg.norm(linear, axis=0))
    if len(linear) == len(spatial):
        affine = affine_matrix(signs[:, None] * linear, signs * origin)
    return spatial, reversed_axes(affine), unit


def _axis(header: dict[str, Any], axis: int) -> tuple[float, float]:
    """Return the spacing and the first sample's position, where the file names no space."""
    spacing, low, high = (
        header[key][axis] if key in header else np.nan
        for key in ("spacings", "axis mins", "axis maxs")
    )
    centres = header.get("centerings") or header.get("centers", "").split()
    is_node = bool(centres and centres[axis] == "node")
    if np.isnan(spacing):
        spacing = np.nan_to_num((high - low) / max(header["sizes"][axis] - is_node, 1), nan=1.0)
    return spacing, np.nan_to_num(low + spacing / 2 * (not is_node))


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
    with path.open("wb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*utcnow", DeprecationWarning)  # pynrrd's own.
        nrrd.write(file, data, header, compression_level=1, index_order="C")
