"""Tables of cells, spots or tracks. Only their positions are changed."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.tables import (
    Table,
    column_name,
    numbers_in,
    read_table,
    texts_of,
    write_table,
)
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix

_FRAME_COLUMNS = ("frame", "t", "section")
# The columns of QuPath, MCMICRO and scikit-image in array order, and what their numbers count.
_CENTROIDS = {
    ("centroid_y_px", "centroid_x_px"): "corner",
    ("centroid_y_um", "centroid_x_um"): "um",
    ("y_centroid", "x_centroid"): "voxel",
    ("centroid-0", "centroid-1", "centroid-2"): "voxel",
}
_CENTROID_HEADERS = [set(names[:2]) for names in _CENTROIDS]
_HEAD_LINES = 10
_KINDS = {
    "world": "world positions",
    "voxel": "voxel positions",
    "corner": "pixels from the image's corner",
    "um": "micrometres from the image's corner",
}


@dataclass(frozen=True)
class CellTable:
    """`axes` name the columns of the positions, in array order. `kind` is a key of `_KINDS`."""

    table: Table
    axes: Sequence[str]
    kind: str

    @property
    def note(self) -> str:
        return f"{self.table.path.name} was read as {_KINDS[self.kind]}"

    @property
    def frame_column(self) -> str:
        named = [name for name in _FRAME_COLUMNS if name in self.table.columns]
        first = ["axis-0"] * ("axis-0" in self.table.columns and "axis-0" not in self.axes)
        if not (found := first + named):
            raise InputError(
                f"{self.table.path} does not give each point's frame. It needs a column frame, or "
                f"napari's axis-0 to axis-{len(self.axes)}. If all lie in one, give --from."
            )
        return found[0]

    def to_world(self, space: Space) -> Array:
        """Return the matrix from the table's numbers to an image's world."""
        grid, ones = space.grid, np.ones(space.grid.ndim)
        if self.kind == "um" and space.unit is None:
            raise InputError(f"{self.table.path} is in micrometres, but the image has no unit.")
        scale = unit_factor("um", space.unit) / grid.spacing if self.kind == "um" else ones
        to_index = affine_matrix(scale, 0 if self.kind == "voxel" else -0.5)
        return np.eye(grid.ndim + 1) if self.kind == "world" else grid.to_world @ to_index

    def move(
        self, ends: Sequence[tuple[Space, Space]], move: Callable[[Array], Array], output: Path
    ) -> None:
        """Write the table with its positions moved, and counted as before.

        `ends` has the source and the target of each frame. With several, `move` takes rows of a
        frame and a world position, and otherwise only the positions.
        """
        columns = [self.frame_column] if ends[1:] else []
        rows = numbers_in(self.table, [*columns, *self.axes])
        frames = rows[:, 0].clip(0, len(ends) - 1).astype(int) * len(columns)
        matrices = np.array([[self.to_world(space) for space in both] for both in ends])

        def mapped(each: Array, points: Array) -> Array:
            return np.einsum("nij,nj->ni", each[frames, :-1, :-1], points) + each[frames, :-1, -1]

        rows[:, len(columns) :] = mapped(matrices[:, 0], rows[:, len(columns) :])
        moved = mapped(np.linalg.inv(matrices[:, 1]), move(rows)[:, len(columns) :])
        write_with_positions(self.table, self.axes, self.axes, moved, output)


def has_only_centroids(path: Path) -> bool:
    """Tell by its first lines whether a table names its positions as those tools do."""
    if path.suffix.lower() in (".fcsv", ".json") or not path.is_file():
        return False
    lines = next(texts_of(path), "")[: 2**16].splitlines()[:_HEAD_LINES]
    cells = (cell.strip('" ') for line in lines for cell in re.split("[,;\t|]", line))
    names = set(map(column_name, cells))
    return not {"x", "y"} <= names and any(each <= names for each in _CENTROID_HEADERS)


def read_cell_table(path: Path, ndim: int, point_space: str | None) -> CellTable:
    if point_space in ("lps", "ras"):
        raise InputError(f"This takes world or voxel positions, not --point-space {point_space}.")
    table = read_table(path, [{"x", "y"}, {"axis-0", "axis-1"}, *_CENTROID_HEADERS])
    napari = [name for i in range(len(table.columns)) if (name := f"axis-{i}") in table.columns]
    known = {tuple("zyx"[-ndim:]): "world", tuple(napari[-ndim:]): "voxel", **_CENTROIDS}
    for names, kind in known.items():
        if len(axes := [name for name in names if name in table.columns]) == ndim:
            return CellTable(table, axes, point_space or kind)
    raise InputError(
        f"{path} needs the columns {', '.join('xyz'[:ndim])} for its {ndim}D positions."
    )


def write_with_positions(
    table: Table, old: Sequence[str], new: Sequence[str], positions: Array, path: Path
) -> None:
    """Write a table whose columns `old` give way to `new`: in their place if those are the same."""
    is_in_place = set(old) == set(new)
    kept = [i for i, name in enumerate(table.columns) if is_in_place or name not in old]
    first = [] if is_in_place else list(new[::-1])
    names = [*first, *(table.columns[i] for i in kept)]
    places = [names.index(name) for name in new]

    def row(line: int, position: list[float]) -> list[object]:
        cells: list[object] = [*first, *(table.cells[line][i] for i in kept)]
        for place, value in zip(places, position, strict=True):
            cells[place] = value
        return cells

    headings = [*first, *(table.headings[i] for i in kept)]
    write_table(headings, map(row, table.rows, positions.tolist()), path)
