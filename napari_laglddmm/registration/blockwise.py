"""Full-resolution detail for images beyond the memory budget, block by block.

Overlapping blocks register what the coarse map left. Their velocities are blended, not their
displacements, so the result is again a flow: invertible, and without seams.
"""

import json
import math
import os
import tempfile
import time
from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.errors import InputError
from napari_laglddmm.numerics.grids import Grid, Region, affine_matrix, grown
from napari_laglddmm.registration.blend import BlendedVelocity, Scratch, Tiling
from napari_laglddmm.registration.budget import gigabytes_needed, grey
from napari_laglddmm.registration.history import Record
from napari_laglddmm.registration.image import Image, computed, grid_of, with_data
from napari_laglddmm.registration.intensities import Scale
from napari_laglddmm.registration.maps import FlowMap
from napari_laglddmm.registration.pair import (
    Inputs,
    Pair,
    Side,
    placed_mask,
    sample_linear,
    scaled,
    single_frame,
)
from napari_laglddmm.registration.result import Result, T
from napari_laglddmm.registration.settings import Settings
from napari_laglddmm.registration.solver import solve
from napari_laglddmm.registration.transform import Geometry, geometry_of, warp_image
from napari_laglddmm.registration.warping import jacobian_field
from napari_laglddmm.registration.work import Checkpoint, Work

# In voxels: blocks hand over within the ramp, and see a further rim that is then discarded.
_RAMP, _RIM = 6, 6
_SMALLEST_CORE = 16
_LARGEST_BLOCK_VOXELS = 160**3
# Full resolution has wider extremes than the block means from which the scale was taken.
_WIDER_LIMITS = (-1.0, 2.0)
_BACK_OFF = 0.8


@dataclass(frozen=True)
class _Refinement:
    """All that a block's task needs."""

    coarse: Geometry
    images: tuple[Image, Image]
    masks: tuple[Image | None, Image | None]
    scales: tuple[Scale, Scale]
    units: tuple[float, float, float]
    settings: Settings
    cells: Grid
    voxels_per_cell: Array
    velocity: BlendedVelocity

    def region(self, block: tuple[int, ...]) -> Region:
        """Return the reference's voxels that a block sees."""
        support = self.velocity.tiling.support(block)
        voxels = tuple(
            slice(p.start * int(s), p.stop * int(s))
            for p, s in zip(support, self.voxels_per_cell, strict=True)
        )
        return grown(voxels, _RIM, self.coarse.target.grid.shape)

    def figures_path(self, block: tuple[int, ...]) -> Path:
        """Return the file that is written last, and so marks a block as finished."""
        return self.velocity.path(block).with_suffix(".json")

    def register(self, block: tuple[int, ...], checkpoint: Checkpoint) -> None:
        """Register one block, and store its weighted velocity and its figures."""
        tiling = self.velocity.tiling
        cells = self.cells.cropped(tiling.support(block))
        values = np.zeros(self.velocity.shape[:2] + cells.shape, np.float32)
        figures = {"distance": 0.0, "regularization": 0.0, "steps": 1}
        pair = self._pair(self.region(block))
        if pair is not None:
            last = deque(solve(pair, self.settings, checkpoint), maxlen=1)[0]
            assert last.flow is not None
            values = _on_cells(last.flow, cells) * tiling.weight(block)
            record = last.record
            figures = {
                "distance": record.distance,
                "regularization": record.regularization,
                "steps": record.time_steps,
            }
        figures["speed"] = float(np.abs(values).max())
        _replace_with(self.velocity.path(block), lambda file: np.save(file, values))
        _replace_with(
            self.figures_path(block), lambda file: file.write(json.dumps(figures).encode())
        )

    def _pair(self, region: Region) -> Pair | None:
        """Return the block's two sides, or None where there is nothing to match."""
        grid = self.coarse.target.grid.cropped(region)
        (template, reference), dtype = self.images, self.settings.precision
        method: Any = "mass" if self.settings.model == "mass" else "cubic"
        moved = computed(
            warp_image(self.coarse, template, method, np.nan, dtype, onto=grid, lazy=False).data
        )
        stay = replace(self.coarse, source=self.coarse.target, maps=())
        sides = []
        for values, image, mask, geometry, scale in zip(
            (moved, computed(reference.data[region])),
            self.images,
            self.masks,
            (self.coarse, stay),
            self.scales,
            strict=True,
        ):
            brightness = np.require(grey(values, image.rgb, dtype), requirements=["C", "W"])
            counted = np.isfinite(brightness)
            if mask is not None:
                counted &= warp_image(geometry, mask, "nearest", 0, onto=grid, lazy=False).data
            if not counted.any() or np.ptp(brightness[counted]) == 0:
                return None
            side = Side(brightness, grid, None if counted.all() else counted.astype(dtype))
            sides.append(scaled(side, scale, self.settings))
        first, second = (side.weight for side in sides)
        if first is not None and second is not None and not (first * second).any():
            return None
        return Pair(sides[0], sides[1], self.scales, *self.units)


def refined(
    coarse: Result[T], inputs: Inputs, pair: Pair, settings: Settings, work: Work
) -> Result[T]:
    """Add the detail that `coarse`, found on `pair`, was too coarse to see."""
    if pair.plane is not None:
        raise InputError(
            "blockwise=True needs 2D images or true volumes. Drop the axis of length 1."
        )
    began = time.perf_counter()
    plan = _plan(coarse, inputs, pair, settings, work.folder)
    blocks = plan.velocity.tiling.blocks()
    size = max(
        gigabytes_needed(plan.coarse.target.grid.cropped(plan.region(b)).shape, settings)
        for b in blocks
    )
    unfinished = [block for block in blocks if not plan.figures_path(block).exists()]
    work.run(
        [partial(plan.register, block) for block in unfinished],
        max(int(settings.memory_gb / size), 1),
    )

    figures = [json.loads(plan.figures_path(block).read_text()) for block in blocks]
    totals = {name: [figure[name] for figure in figures] for name in figures[0]}
    # A cell on a corner adds up the weighted velocities of all the blocks that meet there.
    speed = sum(sorted(totals["speed"])[-(2**plan.cells.ndim) :])
    flow = FlowMap(plan.velocity, plan.cells, max(totals["steps"]), speed_limit=speed)
    grid = plan.coarse.target.grid
    while True:
        work.checkpoint()
        jacobian = jacobian_field((flow, *plan.coarse.maps), grid).lazy()
        low, high, folds = dask.compute(jacobian.min(), jacobian.max(), (jacobian <= 0).sum())
        if not folds or settings.alpha != "auto" or flow.velocity.scale < 0.1:
            break
        flow = replace(flow, velocity=replace(flow.velocity, scale=_BACK_OFF * flow.velocity.scale))

    last = coarse.history[-1]
    distance, regularization = sum(totals["distance"]), sum(totals["regularization"])
    record = Record(
        last.level + 1,
        1,
        grid.shape,
        distance + last.alpha * regularization,
        distance,
        regularization,
        last.alpha,
        flow.steps,
        float(low),
        float(high),
        int(folds),
        last.seconds + time.perf_counter() - began,
        "all blocks done",
    )
    geometry = replace(plan.coarse, maps=(flow, *plan.coarse.maps))
    transform = replace(coarse.transform, _geometry=geometry, history=(*coarse.history, record))
    note = f"The detail at full resolution was then added in {len(blocks)} blocks."
    return replace(coarse, transform=transform, notes=(*coarse.notes, note))


def _plan(
    coarse: Result[Any], inputs: Inputs, pair: Pair, settings: Settings, folder: Path | None
) -> _Refinement:
    geometry = geometry_of(coarse.transform)
    grid = geometry.target.grid
    per_cell = np.maximum(settings.velocity_shrink * grid.spacing.min() // grid.spacing, 1).astype(
        int
    )
    shape = np.maximum(-(-np.array(grid.shape) // per_cell), 2)
    cells = Grid(tuple(shape.tolist()), grid.to_world @ affine_matrix(per_cell, (per_cell - 1) / 2))
    tiling = Tiling(
        cells.shape, _block_counts(grid, settings), tuple((-(-_RAMP // per_cell)).tolist())
    )

    owner = None
    if folder is None:
        folder = Path(tempfile.mkdtemp(prefix="laglddmm-blocks-"))
        owner = Scratch(folder)
    folder.mkdir(parents=True, exist_ok=True)
    velocity = BlendedVelocity(
        folder.resolve(),
        tiling,
        (settings.time_intervals + 1, grid.ndim, *cells.shape),
        owner=owner,
    )

    images = [
        single_frame(with_data(image, image.data)) for image in (coarse.template, coarse.reference)
    ]
    masks = [
        None if mask is None else placed_mask(mask, image, "image")
        for mask, image in zip((inputs.template_mask, inputs.reference_mask), images, strict=True)
    ]
    scales = [
        s if math.isinf(s.limits[0]) else replace(s, limits=_WIDER_LIMITS) for s in pair.scales
    ]
    halvings = round(
        math.log2(max(pair.reference.grid.spacing.min() / grid_of(images[1]).spacing.min(), 1))
    )
    return _Refinement(
        geometry,
        (images[0], images[1]),
        (masks[0], masks[1]),
        (scales[0], scales[1]),
        (pair.length_unit, pair.intensity_range, pair.noise_variance),
        settings.replace(prealign="none", levels=max(halvings, 1), padding=0.0),
        cells,
        per_cell,
        velocity,
    )


def _block_counts(grid: Grid, settings: Settings) -> tuple[int, ...]:
    """Cut the longest blocks until two of them fit the budget side by side."""
    counts, shape = np.ones(grid.ndim, int), np.array(grid.shape)
    while True:
        cores = -(-shape // counts)
        block = tuple(np.minimum(cores + 2 * (_RAMP + _RIM), shape).tolist())
        fits = (
            2 * gigabytes_needed(block, settings) <= settings.memory_gb
            and math.prod(block) <= _LARGEST_BLOCK_VOXELS
        )
        if fits or cores.max() <= 2 * _SMALLEST_CORE:
            return tuple(counts.tolist())
        counts[cores.argmax()] += 1


def _on_cells(flow: FlowMap, cells: Grid) -> Array:
    """Return the flow's velocity on other cells, counted in those."""
    places = cells.points(flow.grid.to_index, np.float32)
    sampled = [[sample_linear(part, places.copy()) for part in node] for node in flow.velocity]
    turn = (cells.to_index @ flow.grid.to_world)[:-1, :-1].astype(np.float32)
    return np.einsum("ij,tjn->tin", turn, np.array(sampled)).reshape(len(sampled), -1, *cells.shape)


def _replace_with(path: Path, write: Any) -> None:
    """Write beside `path` and rename, so that a kill leaves no half of a block."""
    partial_path = path.with_suffix(f".{os.getpid()}.partial")
    with partial_path.open("wb") as file:
        write(file)
    partial_path.replace(path)
