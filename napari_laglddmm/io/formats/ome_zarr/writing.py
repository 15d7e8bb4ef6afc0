"""Writing OME-Zarr 0.5, chunk by chunk."""

from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from yaozarrs import v05

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, computed, grid_of, header_of
from napari_laglddmm.images.pyramids import axes_to_halve
from napari_laglddmm.images.units import LONG_NAMES
from napari_laglddmm.io.formats.geometry_note import geometry_note
from napari_laglddmm.io.formats.ome_zarr.reading import COLOUR_KEY
from napari_laglddmm.io.formats.orientation import time_first
from napari_laglddmm.io.outputs import OUR_ZARR_KEY
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import coarsen
from napari_laglddmm.numerics.regions import CHUNK_SIDE, Region, last_axes

_TIME_UNITS = {
    "s": "second",
    "ms": "millisecond",
    "us": "microsecond",
    "min": "minute",
    "h": "hour",
}
_COARSEST_SIDE = {2: 1024, 3: 128}
# Small stored chunks keep a warped chunk from reading much more than it needs.
_STORED_SIDE = {2: 512, 3: 64}


def streams(image: Image, extension: str) -> bool:
    return True


def write_pyramid(image: Image, path: Path, context: JobContext, labels: bool) -> None:
    """Write with coarser levels: means of cells, or for `labels` every second one."""
    own: Any = {OUR_ZARR_KEY: geometry_note(image), COLOUR_KEY: image.rgb}
    image, grid = time_first(image, "OME-Zarr"), grid_of(image)
    data = np.moveaxis(image.data, -1, len(image.stack_axes)) if image.rgb else image.data
    leading = image.stack_axes + "c" * image.rgb
    if len(leading) > 2:
        raise InputError(
            f"OME-Zarr holds frames and channels, not shape {image.data.shape}. Use NRRD."
        )
    names = ("tc" if len(leading) == 2 else leading) + "zyx"[-grid.ndim :]
    factors = _pyramid_factors(grid)
    root = zarr.create_group(path, zarr_format=3)
    root.attrs.update({"ome": _metadata(image, names, factors), **own})

    stages, source = [], data
    for level, (finer, factor) in enumerate(pairwise([factors[0], *factors])):
        shape = tuple((-(-np.array(grid.shape) // factor)).tolist())
        stored = root.create_array(
            str(level),
            shape=data.shape[: len(leading)] + shape,
            chunks=(1,) * len(leading) + tuple(min(_STORED_SIDE[grid.ndim], n) for n in shape),
            dtype=data.dtype.newbyteorder("="),
            dimension_names=list(names),
        )
        step = tuple((factor // finer).tolist())
        stages.append(
            [partial(_store, source, stored, region, step, labels) for region in _regions(shape)]
        )
        source = stored
    done, total = 0, sum(map(len, stages))
    for jobs in stages:
        replace(context, progress=lambda count, _: context.progress(done + count, total)).run(jobs)  # noqa: B023
        done += len(jobs)


def _pyramid_factors(grid: Grid) -> list[Any]:
    factors = [np.ones(grid.ndim, int)]
    while (
        max((level := grid.resized(-(-np.array(grid.shape) // factors[-1]))).shape)
        > _COARSEST_SIDE[grid.ndim]
    ):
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


def _regions(shape: tuple[int, ...]) -> list[Region]:
    side = CHUNK_SIDE[len(shape)]
    return list(product(*([slice(i, min(i + side, n)) for i in range(0, n, side)] for n in shape)))


def _store(
    source: Any, stored: Any, region: Region, step: tuple[int, ...], labels: bool, _: Checkpoint
) -> None:
    if not (folder := stored.store.root).is_dir():  # Its chunks would be lost without a word.
        raise InputError(f"A worker cannot see {folder}. Write to a folder that all of them share.")
    finer = [slice(part.start * s, part.stop * s) for part, s in zip(region, step, strict=True)]
    block = computed(source[last_axes(finer)])
    if labels or block.dtype == bool or max(step) == 1:
        stored[(..., *region)] = block[last_axes(slice(None, None, s) for s in step)]
        return
    shape = tuple(part.stop - part.start for part in region)
    padding = [(0, 0)] * (block.ndim - len(shape)) + [
        (0, n * s - m) for n, s, m in zip(shape, step, block.shape[-len(shape) :], strict=True)
    ]
    means = coarsen(
        np.pad(block, padding, mode="edge").astype(np.result_type(block.dtype, np.float32)), shape
    )
    stored[(..., *region)] = (np.rint(means) if block.dtype.kind in "iu" else means).astype(
        stored.dtype
    )
