"""OME-Zarr: read lazily with its pyramid, and written chunk by chunk."""

from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from yaozarrs import v05

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, computed, grid_of, with_data
from napari_laglddmm.images.pyramids import axes_to_halve
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.formats.orientation import geometry_note, with_geometry_note
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.numerics.interpolation.resampling import coarsen
from napari_laglddmm.numerics.regions import CHUNK_SIDE, Region, last_axes

_UNITS = {
    "nanometer": "nm",
    "micrometer": "um",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
}
_COARSEST_SIDE = {2: 1024, 3: 128}
# Small stored chunks keep a warped chunk from reading much more than it needs.
_STORED_SIDE = {2: 512, 3: 64}


def read(path: Path) -> Image:
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return Image(root)
    attributes: Any = dict(root.attrs)
    multiscales = attributes.get("ome", attributes).get("multiscales")
    if not multiscales:
        raise InputError(
            f"{path} holds no OME-Zarr image at its top. Name the group that holds one."
        )
    pyramid = multiscales[0]
    axes = [
        axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", "tczyx")
    ]
    levels = [da.from_zarr(root[dataset["path"]]) for dataset in pyramid["datasets"]]
    matrix = np.eye(len(axes) + 1)
    for step in pyramid["datasets"][0].get("coordinateTransformations", []) + (
        pyramid.get("coordinateTransformations") or []
    ):
        matrix = (
            affine_matrix(step.get("scale", np.ones(len(axes))), step.get("translation", 0.0))
            @ matrix
        )

    is_space = [a.get("type") == "space" or a["name"].lower() in tuple("xyz") for a in axes]
    spatial = np.flatnonzero(is_space).tolist()
    units = [_UNITS.get(axes[i].get("unit", ""), axes[i].get("unit")) for i in spatial]
    factors = np.array([unit_factor(unit, units[-1]) for unit in units])
    stack_axes = "".join(
        "t" if axis.get("type", axis["name"]) in ("time", "t") else "c"
        for axis in axes[: -len(spatial)]
    )
    spacing, origin = matrix.diagonal()[spatial] * factors, matrix[spatial, -1] * factors
    image = Image(levels, spacing, origin, unit=units[-1], rgb=False, stack_axes=stack_axes)
    if attributes.get("laglddmm_colour"):
        colour_last = [np.moveaxis(level, len(stack_axes) - 1, -1) for level in levels]
        image = with_data(image, colour_last, rgb=True, stack_axes=stack_axes[:-1])
    return with_geometry_note(image, attributes.get("laglddmm_geometry"))


def write(
    image: Image, path: Path, context: JobContext | None = None, labels: bool = False
) -> None:
    """Write version 0.5 with a pyramid: means of cells, or for `labels` every second one."""
    context, grid = context or JobContext(), grid_of(image)
    data = np.moveaxis(image.data, -1, len(image.stack_axes)) if image.rgb else image.data
    leading = image.stack_axes + "c" * image.rgb
    if len(leading) > 2:
        raise InputError(
            f"OME-Zarr holds frames and channels, not shape {image.data.shape}. Use NRRD."
        )
    names = ("tc" if len(leading) == 2 else leading) + "zyx"[-grid.ndim :]
    factors = _pyramid_factors(grid)
    root = zarr.create_group(path, zarr_format=3)
    own: Any = {"laglddmm_geometry": geometry_note(image), "laglddmm_colour": image.rgb}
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
    unit = {short: name for name, short in _UNITS.items()}.get(image.unit or "")
    axes = [{"name": name, "type": {"t": "time", "c": "channel"}[name]} for name in names[:leading]]
    axes += [
        {"name": name, "type": "space", **({"unit": unit} if unit else {})}
        for name in names[leading:]
    ]
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": [1.0] * leading + (image.spacing * factor).tolist()},
                {
                    "type": "translation",
                    "translation": [0.0] * leading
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
