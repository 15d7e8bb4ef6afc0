"""Each labelled region's volume before and after, its displacement, and its overlap."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import (
    Image,
    computed,
    grid_of,
    in_unit,
    single_frame,
    stack_shape,
    with_data,
)
from napari_laglddmm.images.labels import with_ids
from napari_laglddmm.images.placing import placed_array, placed_file
from napari_laglddmm.images.planes import with_axes_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.files import PathLike
from napari_laglddmm.io.tables import write_table
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine
from napari_laglddmm.numerics.regions import CHUNK_SIDE, Region
from napari_laglddmm.transforms.chains import check_in_view, for_image
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import Geometry, warp_image
from napari_laglddmm.transforms.maps import inverted, move_along

# Cells that are this much larger than the labels' own would lose small regions.
_TOO_COARSE = 1.5


@dataclass(frozen=True, eq=False)
class RegionTable:
    columns: dict[str, Array]
    unit: str
    """Of lengths. Volumes are in its cube, or in 2D in its square."""
    positions: Array
    """For each region, where in the reference's world a point inside it has gone."""

    def write(self, path: PathLike) -> None:
        cells = {name: values.tolist() for name, values in self.columns.items()}
        rows = ((*row, self.unit) for row in zip(*cells.values(), strict=True))
        write_table([*cells, "length_unit"], rows, path)


@dataclass
class _Totals:
    """Sums by label."""

    cells: Counter[int] = field(default_factory=Counter)
    lengths: Counter[int] = field(default_factory=Counter)
    cells_beyond: Counter[int] = field(default_factory=Counter)
    """How many cells the part that leaves the reference's field would cover there."""
    positions: dict[int, tuple[int, Array]] = field(default_factory=dict)


def region_table(
    geometry: Geometry, labels: Any, reference_labels: Any, checkpoint: Checkpoint = lambda: None
) -> RegionTable:
    """Measure block by block, so that the labels may be larger than the memory."""
    moving = _placed(labels, geometry.source, "labels")
    fixed = None
    if reference_labels is not None:
        fixed = _placed(reference_labels, geometry.target, "reference labels")
    needs_grid = fixed is not None and (geometry.target.is_itk or not geometry.target.has_grid)
    geometry = for_image(geometry, Space.of(moving), Space.of(fixed) if needs_grid else None)  # type: ignore[arg-type]
    check_in_view(geometry, Space.of(moving), is_chosen=False)
    own, target = grid_of(in_unit(moving, geometry.unit)), geometry.target.in_unit(geometry.unit)
    totals = _follow(geometry, moving, checkpoint)
    if not totals.cells:
        raise InputError("The labels hold no region: all their values are 0.")

    onto = geometry.target.grid
    if (ratio := target.cell_volume / own.cell_volume) > _TOO_COARSE:
        shape = np.array(onto.shape)
        onto = onto.resized(np.where(shape > 1, np.ceil(shape * ratio ** (1 / sum(shape > 1))), 1))
    warped = Counter[int]()
    for block in _blocks(onto, checkpoint):
        warped.update(_counts(_warped(geometry, moving, onto.cropped(block))))

    ids = sorted(totals.cells)

    def column(sums: Counter[int]) -> Array:
        return np.array([sums[each] for each in ids], float)

    cells, warped_cell = column(totals.cells), target.cell_volume * target.size / onto.size
    columns = {
        "label": np.array(ids),
        "volume": cells * own.cell_volume,
        "warped_volume": column(warped) * warped_cell
        + column(totals.cells_beyond) * own.cell_volume,
        "mean_displacement": column(totals.lengths) / cells,
    }
    if fixed is not None:
        shared, both = _overlaps(geometry, moving, fixed, checkpoint)
        columns["dice"] = 2 * column(shared) / np.maximum(column(both), 1)
    positions = np.array([totals.positions[each][1] for each in ids])
    return RegionTable(columns, geometry.unit or geometry.target.length_name, positions)


def _placed(given: Any, owner: Space, name: str) -> Image:
    if isinstance(given, Image):
        image = with_axes_of(placed_file(given, owner, name), owner.grid)
    else:
        image = placed_array(Image(given, rgb=False).data, owner)
    if np.prod(stack_shape(image)) > 1 or grid_of(image).ndim != owner.grid.ndim:
        raise InputError(
            f"The transform is {owner.grid.ndim}D, but the {name} have shape {image.data.shape}. "
            "Measure one frame at a time."
        )
    image = with_ids(single_frame(image))
    data = image.data.astype(np.uint8) if image.data.dtype == bool else image.data
    return with_data(image, data, unit=image.unit or owner.unit)


def _follow(geometry: Geometry, labels: Image, checkpoint: Checkpoint) -> _Totals:
    """Carry every labelled cell to the reference."""
    grid, target = grid_of(in_unit(labels, geometry.unit)), geometry.target.in_unit(geometry.unit)
    onward, totals, last = inverted(geometry.maps), _Totals(), np.array(target.shape) - 0.5
    for block in _blocks(grid, checkpoint):
        values = computed(labels.data[block])
        if not (is_labelled := values != 0).any():
            continue
        ids, which, counts = np.unique(values[is_labelled], return_inverse=True, return_counts=True)
        starts = apply_affine(grid.cropped(block).to_world, np.argwhere(is_labelled))
        ends = move_along(onward, starts)
        index = apply_affine(target.to_index, ends)
        weights = [(totals.cells, None), (totals.lengths, np.linalg.norm(ends - starts, axis=1))]
        if (is_beyond := ((index < -0.5) | (index > last)).any(1)).any():
            growth = jacobian_field(onward, grid).compute(block)[is_labelled]
            weights.append((totals.cells_beyond, is_beyond * growth))
        for sums, weight in weights:
            sums.update(dict(zip(ids.tolist(), np.bincount(which, weight).tolist(), strict=True)))
        # A region's centroid may lie outside it, so its nearest cell stands for it.
        centroids = np.transpose([np.bincount(which, part) / counts for part in ends.T])
        order = np.lexsort([np.linalg.norm(ends - centroids[which], axis=1), which])
        nearest = apply_affine(
            geometry.target.grid.to_world, index[order[counts.cumsum() - counts]]
        )
        for label, count, position in zip(ids.tolist(), counts.tolist(), nearest, strict=True):
            if count > totals.positions.get(label, (0,))[0]:
                totals.positions[label] = count, position
    return totals


def _overlaps(
    geometry: Geometry, moving: Image, fixed: Image, checkpoint: Checkpoint
) -> tuple[Counter[int], Counter[int]]:
    """Return how many cells of each label the two share, and how many they have together."""
    shared, both = Counter[int](), Counter[int]()
    grid = grid_of(in_unit(fixed, geometry.target.unit))
    if not Space(grid, geometry.target.unit).meets(geometry.target):
        raise InputError("The reference labels lie wholly beside the reference.")
    for block in _blocks(grid, checkpoint):
        moved, given = _warped(geometry, moving, grid.cropped(block)), computed(fixed.data[block])
        shared.update(_counts(moved[moved == given]))
        for each in (moved, given):
            both.update(_counts(each))
    return shared, both


def _warped(geometry: Geometry, labels: Image, onto: Grid) -> Array:
    return computed(warp_image(geometry, labels, "nearest", 0, onto=onto, lazy=False).data)


def _counts(values: Array) -> dict[int, int]:
    ids, counts = np.unique(values[values != 0], return_counts=True)
    return dict(zip(ids.tolist(), counts.tolist(), strict=True))


def _blocks(grid: Grid, checkpoint: Checkpoint) -> Iterator[Region]:
    side = CHUNK_SIDE[grid.ndim]
    for starts in product(*(range(0, n, side) for n in grid.shape)):
        checkpoint()
        yield tuple(slice(i, min(i + side, n)) for i, n in zip(starts, grid.shape, strict=True))
