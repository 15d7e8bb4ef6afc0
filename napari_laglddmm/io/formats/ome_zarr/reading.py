"""Reading OME-Zarr 0.1 to 0.6, the layout of bioformats2raw, and plain zarr arrays."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import Timing
from napari_laglddmm.images.image import Image, with_data, with_header
from napari_laglddmm.images.units import in_one_unit
from napari_laglddmm.io.formats.geometry_note import with_geometry_note
from napari_laglddmm.io.lazy import lazy_array
from napari_laglddmm.io.ownership import OUR_ZARR_KEY
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix

COLOUR_KEY = "laglddmm_colour"
_MANY_FRAMES, _RUN_VALUES = 256, 2**20
_RED_GREEN_BLUE = ["FF0000", "00FF00", "0000FF"]


def count(path: Path) -> int:
    return len(_image_folders(path))


def _ome(node: Any) -> dict[str, Any]:
    attributes = dict(node.attrs)
    return dict(attributes.get("ome", attributes))


def _image_folders(path: Path) -> list[Path]:
    root = _open(path)
    ome = _ome(root)
    if isinstance(root, zarr.Array) or ome.get("multiscales"):
        return [path]
    found: list[Path] = []
    while "bioformats2raw.layout" in ome and (path / str(len(found))).is_dir():
        found.append(path / str(len(found)))
    if not found or "plate" in ome:
        raise InputError(
            f"{path} holds no OME-Zarr image at its top. Name the group that holds one."
        )
    return found


def _open(path: Path) -> Any:
    return zarr.open(path, mode="r")


def _lazy(path: Path) -> da.Array:
    head = path / ("zarr.json" if (path / "zarr.json").exists() else ".zarray")
    head.stat()
    array = _open(path)
    chunks = list(array.chunks)
    # Reading any part of a dask array takes time in proportion to all its chunks.
    if array.ndim > 2 and array.shape[0] > _MANY_FRAMES * chunks[0]:
        chunks[0] *= max(_RUN_VALUES // math.prod(chunks), 1)
    return lazy_array(_open, (path,), array, tuple(chunks), [head, path])


def read(path: Path, number: int = 0) -> Image:
    path = _image_folders(path)[number].resolve()
    root = _open(path)
    if isinstance(root, zarr.Array):
        return Image(_lazy(path))
    pyramid = _ome(root)["multiscales"][0]
    version = str(_ome(root).get("version", pyramid.get("version", "0.4")))
    if not re.match(r"0\.[1-6](?!\d)", version):
        raise InputError(f"{path} is OME-Zarr {version}, and this release reads up to 0.6.")
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in _axes(pyramid)]
    # From 0.6 on, the pyramid's own transformations lead to further worlds.
    owners = [pyramid["datasets"][0]] + [pyramid] * ("coordinateSystems" not in pyramid)
    steps = [step for owner in owners for step in owner.get("coordinateTransformations") or []]
    if pyramid.get("coordinateTransformations") and not owners[1:]:
        warnings.warn(
            f"{path} is placed in its own world, not in the others that it names.", stacklevel=2
        )
    matrix = _matrix(steps, len(axes), f"{path}, of OME-Zarr {version},")
    scales, starts = matrix.diagonal(), matrix[:, -1]
    is_space = [a.get("type") == "space" or a["name"].lower() in tuple("xyz") for a in axes]
    spatial = np.flatnonzero(is_space).tolist()
    letters = "".join(axes[i]["name"].lower() for i in spatial)
    if set(letters) <= set("zyx") and letters != "".join(sorted(letters, reverse=True)):
        warnings.warn(
            f"{path} stores its axes as {letters}. They are kept in that order, and other "
            "formats will take the last for x.",
            stacklevel=2,
        )
    leading = [i for i in range(len(axes)) if i not in spatial]
    unit, factors = in_one_unit(axes[i].get("unit") for i in reversed(spatial))
    stack_axes = "".join(
        "t" if axes[i].get("type", axes[i]["name"]) in ("time", "t") else "c" for i in leading
    )
    levels = [
        _lazy(path / each["path"]).transpose(leading + spatial) for each in pyramid["datasets"]
    ]
    spacing, origin = scales[spatial] * factors[::-1], starts[spatial] * factors[::-1]
    image = Image(levels, spacing, origin, unit=unit, rgb=False, stack_axes=stack_axes)
    if "t" in stack_axes:
        t = leading[stack_axes.index("t")]
        image = with_header(image, timing=Timing.stated(scales[t], axes[t].get("unit"), starts[t]))
    names = [each.get("label") or "" for each in _ome(root).get("omero", {}).get("channels", [])]
    image = with_header(image, channel_names=tuple(map(str, names)) if any(names) else None)
    image = with_header(image, is_labels="image-label" in _ome(root))
    if root.attrs.get(COLOUR_KEY, stack_axes.endswith("c") and _is_colour(root, image)):
        colour_last = [np.moveaxis(level, len(stack_axes) - 1, -1) for level in levels]
        image = with_data(image, colour_last, rgb=True, stack_axes=stack_axes[:-1])
    return with_geometry_note(image, root.attrs.get(OUR_ZARR_KEY), ("spacing", "origin"))


def _axes(pyramid: dict[str, Any]) -> Any:
    """From 0.6 on they belong to the world in which the levels' transformations end."""
    if not (worlds := pyramid.get("coordinateSystems")):
        return pyramid.get("axes", "tczyx")
    end = pyramid["datasets"][0]["coordinateTransformations"][-1].get("output")
    name = end.get("name") if isinstance(end, dict) else end
    return next((world for world in worlds if world["name"] == name), worlds[0])["axes"]


def _matrix(steps: list[dict[str, Any]], ndim: int, who: str) -> Array:
    matrix = np.eye(ndim + 1)
    for step in steps:
        if (kind := step.get("type")) == "sequence":
            matrix = _matrix(step["transformations"], ndim, who) @ matrix
        elif kind == "identity" or step.keys() & {"scale", "translation"}:
            scale, shift = step.get("scale", np.ones(ndim)), step.get("translation", np.zeros(ndim))
            if {len(scale), len(shift)} != {ndim}:
                raise InputError(f"{who} has {ndim} axes, but a {kind} for another number.")
            matrix = affine_matrix(scale, shift) @ matrix
        else:
            raise InputError(
                f"{who} is placed by a transformation of type {kind!r}. Only a scale and a "
                "translation whose numbers stand in its metadata can be read."
            )
    return matrix


def _is_colour(root: Any, image: Image) -> bool:
    """Tell a slide from bioformats2raw, which keeps its colours as three channels of one plane."""
    channels = _ome(root).get("omero", {}).get("channels", [])
    is_plane = image.data.dtype == np.uint8 and image.data.shape[:-2] == (1, 3, 1)
    return is_plane and [str(each.get("color")).upper() for each in channels] == _RED_GREEN_BLUE
