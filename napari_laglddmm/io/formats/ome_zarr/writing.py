"""Writing OME-Zarr 0.5, chunk by chunk."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from yaozarrs import v05
from zarr.codecs import ZstdCodec

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, computed, grid_of, header_of, is_lazy
from napari_laglddmm.images.pyramids import axes_to_halve
from napari_laglddmm.images.units import LONG_NAMES
from napari_laglddmm.io.formats.geometry_note import geometry_note
from napari_laglddmm.io.formats.ome_zarr.reading import COLOUR_KEY
from napari_laglddmm.io.formats.orientation import time_first
from napari_laglddmm.io.ownership import OUR_ZARR_KEY
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import coarsen
from napari_laglddmm.numerics.regions import CHUNK_SIDE, Region, last_axes

_TIME_UNITS = {
    "s": "second",
    "ms": "millisecond",
    "us": "microsecond",
    "ns": "nanosecond",
    "min": "minute",
    "h": "hour",
}
_COARSEST_SIDE = {2: 1024, 3: 128}
# Small stored chunks keep a warped chunk from reading much more than it needs.
_STORED_SIDE = {2: 512, 3: 64}
_RUN_VALUES = 2**20


def streams(image: Image, extension: str) -> bool:
    return True


def write_slabs(
    image: Image, slabs: Iterable[Array], path: Path, context: JobContext, labels: bool
) -> None:
    write_pyramid(image, path, context, labels, slabs)


def write_pyramid(
    image: Image,
    path: Path,
    context: JobContext,
    labels: bool,
    slabs: Iterable[Array] | None = None,
    coarsest: int | None = None,
) -> None:
    """Write with coarser levels: means of cells, or for `labels` every second one.

    The last level's longest side is at most `coarsest`.
    """
    own: Any = {OUR_ZARR_KEY: geometry_note(image), COLOUR_KEY: image.rgb}
    image, grid = time_first(image, "OME-Zarr"), grid_of(image)
    data = np.moveaxis(image.data, -1, len(image.stack_axes)) if image.rgb else image.data
    leading = image.stack_axes + "c" * image.rgb
    if len(leading) > 2:
        raise InputError(
            f"OME-Zarr holds frames and channels, not shape {image.data.shape}. Use NRRD."
        )
    names = ("tc" if len(leading) == 2 else leading) + "zyx"[-grid.ndim :]
    factors = _pyramid_factors(grid, coarsest or _COARSEST_SIDE[grid.ndim])
    root = zarr.create_group(path, zarr_format=3)
    ome: Any = _metadata(image, names, factors) | ({"image-label": {}} if labels else {})
    root.attrs.update({"ome": ome, **own})

    stages, source = [], data
    for level, (finer, factor) in enumerate(pairwise([factors[0], *factors])):
        shape = tuple((-(-np.array(grid.shape) // factor)).tolist())
        stored = root.create_array(
            str(level),
            shape=data.shape[: len(leading)] + shape,
            chunks=(1,) * len(leading) + tuple(min(_STORED_SIDE[grid.ndim], n) for n in shape),
            dtype=data.dtype.newbyteorder("="),
            compressors=ZstdCodec(checksum=True),
            dimension_names=list(names),
        )
        step = tuple((factor // finer).tolist())
        if slabs is None or level:
            # The channels of one chunk are warped together, so one task takes them all.
            runs = source.chunks[0] if leading == "c" and is_lazy(source) else ()
            regions = _regions(stored.shape, grid.ndim, runs)
            stages.append([partial(_store, source, stored, each, step, labels) for each in regions])
        else:
            start = 0
            for slab in slabs:
                stored[start : (start := start + len(slab))] = (
                    np.moveaxis(slab, -1, len(image.stack_axes)) if image.rgb else slab
                )
        source = stored
    done, total = 0, sum(map(len, stages))
    for jobs in stages:
        replace(context, progress=lambda count, _: context.progress(done + count, total)).run(jobs)  # noqa: B023
        done += len(jobs)
    if image.channel_names and not image.rgb:
        first = source[(0,) * leading.index("c")]
        described = {"omero": {"channels": [*map(_channel, image.channel_names, first)]}}
        root.attrs["ome"] = ome | described


def _channel(name: str, values: Array) -> dict[str, Any]:
    """The format gives a channel a name only together with a colour and a grey scale."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    window = {"min": low, "max": high, "start": low, "end": high}
    return {"label": name, "color": "FFFFFF", "window": window}


def _pyramid_factors(grid: Grid, coarsest: int) -> list[Any]:
    factors = [np.ones(grid.ndim, int)]
    while max((level := grid.resized(-(-np.array(grid.shape) // factors[-1]))).shape) > coarsest:
        factors.append(factors[-1] * (1 + axes_to_halve(level)))
    return factors


def _metadata(image: Image, names: str, factors: list[Any]) -> dict[str, Any]:
    leading = len(names) - len(image.spacing)
    unit = LONG_NAMES.get(image.unit or "")
    axes = [{"name": name, "type": {"t": "time", "c": "channel"}[name]} for name in names[:leading]]
    steps, starts = [1.0] * leading, [0.0] * leading
    if (timing := header_of(image).timing) and names[0] == "t":
        steps[0], starts[0] = timing.interval, timing.offset
        axes[0].update({"unit": _TIME_UNITS[timing.unit]} if timing.unit else {})
    axes += [
        {"name": name, "type": "space", **({"unit": unit} if unit else {})}
        for name in names[leading:]
    ]
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": steps + (image.spacing * factor).tolist()},
                {
                    "type": "translation",
                    "translation": starts
                    + (image.origin + image.spacing * (factor - 1) / 2).tolist(),
                },
            ],
        }
        for level, factor in enumerate(factors)
    ]
    checked = v05.Image.model_validate(
        {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}
    )
    return dict(checked.model_dump(mode="json", exclude_none=True))


def _regions(shape: tuple[int, ...], ndim: int, runs: tuple[int, ...]) -> list[Region]:
    """Cut the last `ndim` axes into chunks, and the first into `runs` or into a few frames each."""
    sides = [*shape[:-ndim], *np.minimum(shape[-ndim:], CHUNK_SIDE[ndim]).tolist()]
    if len(shape) > ndim:
        sides[0] = max(_RUN_VALUES // math.prod(sides[1:]), 1)
    edges = [[*range(0, n, side), n] for n, side in zip(shape, sides, strict=True)]
    edges[0] = [0, *accumulate(runs)] if runs else edges[0]
    return list(product(*([slice(*ends) for ends in pairwise(each)] for each in edges)))


def _store(
    source: Any, stored: Any, region: Region, step: tuple[int, ...], labels: bool, _: Checkpoint
) -> None:
    if not (folder := stored.store.root).is_dir():  # Its chunks would be lost without a word.
        raise InputError(f"A worker cannot see {folder}. Write to a folder that all of them share.")
    frames, cells = region[: -len(step)], region[-len(step) :]
    finer = [slice(part.start * s, part.stop * s) for part, s in zip(cells, step, strict=True)]
    block = computed(source[(*frames, *finer)])
    if labels or block.dtype == bool or max(step) == 1:
        stored[region] = block[last_axes(slice(None, None, s) for s in step)]
        return
    shape = tuple(part.stop - part.start for part in cells)
    padding = [(0, 0)] * (block.ndim - len(shape)) + [
        (0, n * s - m) for n, s, m in zip(shape, step, block.shape[-len(shape) :], strict=True)
    ]
    means = coarsen(
        np.pad(block, padding, mode="edge").astype(np.result_type(block.dtype, np.float32)), shape
    )
    stored[region] = (np.rint(means) if block.dtype.kind in "iu" else means).astype(stored.dtype)
