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
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, computed, grid_of, single_frame, with_data
from napari_laglddmm.images.intensities import IntensityScale
from napari_laglddmm.images.placing import placed_mask
from napari_laglddmm.images.pyramids import grey
from napari_laglddmm.io.outputs import new_file
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.blended_velocity import BlendedVelocity, Scratch, Tiling
from napari_laglddmm.jobs.resume import read_record, saved_part
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.numerics.regions import Region, grown
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.alignment.initial import InitialAlignment, Views
from napari_laglddmm.solver.automatic.ladder import ladder_for
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.memory import gigabytes_needed
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.multilevel import solve
from napari_laglddmm.solver.plan import make_plan
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import Geometry, warp_image
from napari_laglddmm.transforms.history import IterationRecord
from napari_laglddmm.transforms.maps import FlowMap

# In voxels: blocks hand over within the ramp, and see a further rim that is then discarded.
_RAMP, _RIM = 6, 6
_SMALLEST_CORE = 16
_LARGEST_BLOCK_VOXELS = 160**3
# Full resolution has wider extremes than the block means from which the scale was taken.
_WIDER_LIMITS = (-1.0, 2.0)
_BACK_OFF = 0.8


@dataclass(frozen=True, kw_only=True)
class _Refinement:
    """All that a block's task needs."""

    coarse: Geometry
    images: Sequence[Image]
    masks: Sequence[list[Image]]
    scales: Sequence[IntensityScale]
    units: dict[str, Any]
    """The length unit and the intensity range of the coarse pair."""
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

    def is_finished(self, block: tuple[int, ...]) -> bool:
        """A block whose files are damaged is made again."""
        values = saved_part(self.velocity.path(block), partial(np.load, mmap_mode="r"))
        return values is not None and bool(read_record(self.figures_path(block)))

    def register(self, block: tuple[int, ...], checkpoint: Checkpoint) -> None:
        """Register one block, and store its weighted velocity and its figures."""
        if self.is_finished(block):  # When a worker dies, its cluster asks for its blocks again.
            return
        tiling = self.velocity.tiling
        cells = self.cells.cropped(tiling.support(block))
        values = np.zeros(self.velocity.shape[:2] + cells.shape, np.float32)
        figures = {"distance": 0.0, "regularization": 0.0, "steps": 1}
        pair = self._pair(self.region(block))
        if pair is not None:
            alignment = InitialAlignment(np.eye(cells.ndim + 1))
            plan = make_plan(pair, self.settings, alignment, [self.settings.distance])
            last = deque(solve(plan, ladder_for(pair, plan, checkpoint), checkpoint), maxlen=1)[0]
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

    def _pair(self, region: Region) -> PreparedPair | None:
        """Return the block's two images, or None where there is nothing to match."""
        grid = self.coarse.target.grid.cropped(region)
        (template, reference), dtype = self.images, self.settings.precision
        model = model_of(self.settings)
        method = model.sharp_resampling
        moved = computed(
            warp_image(self.coarse, template, method, np.nan, dtype, onto=grid, lazy=False).data
        )
        stay = replace(self.coarse, source=self.coarse.target, maps=())
        prepared = []
        for values, image, masks, geometry, scale in zip(
            (moved, computed(reference.data[region])),
            self.images,
            self.masks,
            (self.coarse, stay),
            self.scales,
            strict=True,
        ):
            brightness = np.require(grey(values, image.rgb, dtype), requirements=["C", "W"])
            counted = np.isfinite(brightness)
            for mask in masks:
                counted &= warp_image(geometry, mask, "nearest", 0, onto=grid, lazy=False).data
            if not counted.any() or np.ptp(brightness[counted]) == 0:
                return None
            block = PreparedImage(
                brightness, grid, None if counted.all() else counted.astype(dtype)
            )
            prepared.append(model.scaled(block, scale))
        first, second = (block.weight for block in prepared)
        if first is not None and second is not None and not (first * second).any():
            return None
        return PreparedPair(
            template=prepared[0], reference=prepared[1], scales=self.scales, **self.units
        )


def refine_in_blocks(
    coarse: Result,
    inputs: Inputs,
    pair: PreparedPair,
    views: Views,
    settings: Settings,
    context: JobContext,
) -> Result:
    """Add the detail that `coarse`, found on `pair`, was too coarse to see."""
    if pair.plane is not None:
        raise InputError(
            "blockwise=True needs 2D images or true volumes. Drop the axis of length 1."
        )
    began = time.perf_counter()
    refinement = _refinement(coarse, inputs, pair, views, settings, context.folder)
    blocks = refinement.velocity.tiling.blocks()
    size = max(
        gigabytes_needed(
            refinement.coarse.target.grid.cropped(refinement.region(b)).shape, settings
        )
        for b in blocks
    )
    unfinished = [block for block in blocks if not refinement.is_finished(block)]
    context.run(
        [partial(refinement.register, block) for block in unfinished],
        max(int(settings.memory_gb / size), 1),
    )

    figures = [json.loads(refinement.figures_path(block).read_text()) for block in blocks]
    totals = {name: [figure[name] for figure in figures] for name in figures[0]}
    # A cell on a corner adds up the weighted velocities of all the blocks that meet there.
    speed = sum(sorted(totals["speed"])[-(2**refinement.cells.ndim) :])
    flow = FlowMap(refinement.velocity, refinement.cells, max(totals["steps"]), speed_limit=speed)
    grid = refinement.coarse.target.grid
    while True:
        context.checkpoint()
        jacobian = jacobian_field((flow, *refinement.coarse.maps), grid).lazy()
        low, high, folds = dask.compute(jacobian.min(), jacobian.max(), (jacobian <= 0).sum())
        if not folds or settings.alpha != "auto" or flow.velocity.scale < 0.1:
            break
        flow = replace(flow, velocity=replace(flow.velocity, scale=_BACK_OFF * flow.velocity.scale))

    last = coarse.history[-1]
    distance, regularization = sum(totals["distance"]), sum(totals["regularization"])
    record = IterationRecord(
        level=last.level + 1,
        iteration=1,
        shape=grid.shape,
        objective=distance + last.alpha * regularization,
        distance=distance,
        regularization=regularization,
        alpha=last.alpha,
        time_steps=flow.steps,
        jacobian_min=float(low),
        jacobian_max=float(high),
        folds=int(folds),
        seconds=last.seconds + time.perf_counter() - began,
        stop_reason="all blocks done",
    )
    geometry = replace(refinement.coarse, maps=(flow, *refinement.coarse.maps))
    transform = replace(coarse.transform, geometry=geometry, history=(*coarse.history, record))
    note = f"The detail at full resolution was then added in {len(blocks)} blocks."
    return replace(coarse, transform=transform, notes=(*coarse.notes, note))


def _refinement(
    coarse: Result,
    inputs: Inputs,
    pair: PreparedPair,
    views: Views,
    settings: Settings,
    folder: Path | None,
) -> _Refinement:
    geometry = coarse.transform.geometry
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
    given = inputs.template_mask, inputs.reference_mask
    masks = [
        [] if m is None else [placed_mask(m, i, "image")]
        for m, i in zip(given, images, strict=True)
    ]
    for own, view in zip(masks, views, strict=True):
        if view:
            own.append(Image(view.inside, affine=view.grid.to_world, unit=geometry.unit, rgb=False))
    scales = [
        s if math.isinf(s.limits[0]) else replace(s, limits=_WIDER_LIMITS) for s in pair.scales
    ]
    halvings = round(
        math.log2(max(pair.reference.grid.spacing.min() / grid_of(images[1]).spacing.min(), 1))
    )
    return _Refinement(
        coarse=geometry,
        images=images,
        masks=masks,
        scales=scales,
        units={name: getattr(pair, name) for name in ("length_unit", "intensity_range")},
        settings=settings.replace(
            distance=coarse.settings.distance, prealign="none", levels=max(halvings, 1), padding=0.0
        ),
        cells=cells,
        voxels_per_cell=per_cell,
        velocity=velocity,
    )


def _block_counts(grid: Grid, settings: Settings) -> tuple[int, ...]:
    """Cut the longest blocks until two of them fit the budget at the same time."""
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
    sampled = [[sample_linear(part, places) for part in node] for node in flow.velocity]
    to_cells = (cells.to_index @ flow.grid.to_world)[:-1, :-1].astype(np.float32)
    return np.einsum("ij,tjn->tin", to_cells, np.array(sampled)).reshape(
        len(sampled), -1, *cells.shape
    )


def _replace_with(path: Path, write: Any) -> None:
    """Write beside `path` and rename, so that a kill leaves no half of a block."""
    partial_path = path.with_suffix(f".{os.getpid()}.partial")
    with new_file(partial_path) as file:
        write(file)
    partial_path.replace(path)
