"""Writing TIFF with the calibration of ImageJ or OME, and a slide as a tiled pyramid."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of, header_of, is_lazy
from napari_laglddmm.images.stacks import as_sections
from napari_laglddmm.io.formats import ome_zarr
from napari_laglddmm.io.formats.geometry_note import geometry_note
from napari_laglddmm.io.formats.orientation import storable, time_first
from napari_laglddmm.io.formats.tiff.calibration import GEOMETRY_TAG
from napari_laglddmm.io.outputs import new_file
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.numerics.compiled.kernels import Array

_LARGEST_FLAT_SIDE, _LARGEST_FLAT_VOLUME, _COARSEST_SIDE = 4096, 2**30, 1024
_TILE, _TILES_PER_READ = 512, 16
# ImageJ holds the resolution as a fraction of two 32-bit numbers.
_IMAGEJ_SIZES = (1e-7, 1e7)
_OME_UNITS = {"um": "µm", "angstrom": "Å", "inch": "in", None: "pixel"}


def streams(image: Image, extension: str) -> bool:
    grid = grid_of(image)
    is_slide = max(grid.shape[-2:]) > _LARGEST_FLAT_SIDE
    is_large = is_lazy(image.data) and image.data.nbytes > _LARGEST_FLAT_VOLUME
    fits = grid.ndim == 2 or (
        image.stack_axes in ("", "c") and not (image.stack_axes and image.rgb)
    )
    return extension.startswith(".ome") and fits and (is_slide or (grid.ndim == 3 and is_large))


def write(image: Image, path: Path) -> None:
    write_slabs(image, [image.data], path, JobContext(), False)


def write_slabs(image: Image, slabs: Iterable[Any], path: Path, *_: Any) -> None:
    """`slabs` are the image's values, cut along its first axis if that is time."""
    options, is_swapped = _options(image), image.stack_axes == "ct"
    image = time_first(image, "TIFF")
    axes, dtype = _axes(image), _narrowed(storable(np.zeros(1, image.data.dtype))).dtype
    imagej_types = (np.uint8,) if image.rgb else (np.uint8, np.uint16, np.float32)
    suits_imagej = (
        dtype in imagej_types
        and image.data.size * dtype.itemsize < 2**31
        and all(_IMAGEJ_SIZES[0] < size < _IMAGEJ_SIZES[1] for size in image.spacing)
        and (image.unit or "").isascii()
    )
    is_ome = ".ome." in path.name.lower() or not suits_imagej
    order = sorted(range(len(axes)), key=lambda i: i if is_ome else "TZCYXS".index(axes[i]))
    shape = tuple(image.data.shape[i] for i in order)
    page_shape = shape[-2 - image.rgb :]
    pages = (
        page
        for slab in ([image.data] if is_swapped else slabs)
        for page in _narrowed(storable(slab)).transpose(order).reshape(-1, *page_shape)
    )
    axes = "".join(axes[i] for i in order)
    if is_ome:
        options.update(ome=True, metadata=_ome_metadata(image, axes))
        options.update(bigtiff=image.data.size * dtype.itemsize >= 2**31)
    else:
        options.update(imagej=True, **_imagej_options(image, axes))
        # Or tifffile takes a last axis of length 1 for the samples.
        shape += (1,) * (not image.rgb)
    with new_file(path) as file:
        tifffile.imwrite(file, pages, shape=shape, dtype=dtype, **options)


def _imagej_options(image: Image, axes: str) -> dict[str, Any]:
    *depth, height, width = image.spacing
    metadata = {
        "axes": axes + "S" * (not image.rgb),
        "spacing": depth[0] if depth else 1.0,
        "unit": image.unit or "pixel",
    }
    if (timing := header_of(image).timing) and "T" in axes:
        metadata.update(
            finterval=timing.interval,
            tunit={"s": "sec"}.get(timing.unit or "", timing.unit or "frame"),
        )
    if names := image.channel_names:
        planes = math.prod(image.data.shape[: len(axes) - 2 - image.rgb])
        metadata["Labels"] = list(names) * (planes // len(names))
    return {"resolution": (1 / width, 1 / height), "metadata": metadata}


def write_pyramid(image: Image, path: Path, context: JobContext, labels: bool) -> None:
    """Write tiles by way of a zarr store, whose chunks can be made in any order.

    There are at least two levels, and each has all the planes of a volume.
    """
    options, image = _options(image), time_first(image, "TIFF")
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        store = Path(scratch, "levels.zarr")
        planes, side = as_sections(image), max(grid_of(image).shape[-2:])
        coarsest = min(_COARSEST_SIDE, max(side - 1, 16))
        ome_zarr.write_pyramid(planes, store, context, labels, coarsest=coarsest)
        levels = ome_zarr.read(store).pyramid
        if planes is not image and image.stack_axes:
            levels = tuple(level.swapaxes(0, 1) for level in levels)
        dtype = _narrowed(storable(np.zeros(1, image.data.dtype))).dtype
        first = {"subifds": len(levels) - 1, "metadata": _ome_metadata(image, _axes(image))}
        with new_file(path) as stream, tifffile.TiffWriter(stream, bigtiff=True, ome=True) as file:
            for number, level in enumerate(levels):
                file.write(
                    _tiles(level, len(planes.stack_axes), context.checkpoint),
                    shape=level.shape,
                    dtype=dtype,
                    tile=(_TILE, _TILE),
                    compression="zlib",
                    compressionargs={"level": 1},
                    buffersize=2**25,
                    **({"subfiletype": 1} if number else first),
                    **options,
                )


def _tiles(level: Any, leading: int, checkpoint: Checkpoint) -> Iterator[Array]:
    (height, width), run = level.shape[leading : leading + 2], _TILE * _TILES_PER_READ
    for frame in np.ndindex(level.shape[:leading]):
        for top in range(0, height, _TILE):
            for left in range(0, width, run):
                checkpoint()
                part = level[(*frame, slice(top, top + _TILE), slice(left, left + run))]
                strip = _narrowed(storable(part))
                yield from (strip[:, i : i + _TILE] for i in range(0, strip.shape[1], _TILE))


def _options(image: Image) -> dict[str, Any]:
    return {
        "photometric": "rgb" if image.rgb else "minisblack",
        "extratags": [(GEOMETRY_TAG, "s", 0, geometry_note(image), True)],
    }


def _axes(image: Image) -> str:
    return image.stack_axes.upper() + "ZYX"[-len(image.spacing) :] + "S" * image.rgb


def _ome_metadata(image: Image, axes: str) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": axes}
    for axis, size in zip("XYZ", image.spacing[::-1], strict=False):
        metadata[f"PhysicalSize{axis}"] = size
        metadata[f"PhysicalSize{axis}Unit"] = _OME_UNITS.get(image.unit, image.unit)
    if (timing := header_of(image).timing) and "T" in axes:
        metadata["TimeIncrement"] = timing.interval
        metadata["TimeIncrementUnit"] = {"us": "µs", None: "s"}.get(timing.unit, timing.unit)
    if image.channel_names:
        metadata["Channel"] = {"Name": list(image.channel_names)}
    return metadata


def _narrowed(data: Array) -> Array:
    if data.dtype.itemsize < 8 or data.dtype.kind == "f":
        return data
    narrow = data.astype(f"{data.dtype.kind}4")
    if not np.array_equal(narrow, data):
        raise InputError("TIFF holds integers of at most 32 bits. Use NRRD or NIfTI.")
    return narrow
