"""Tables of points that each lie in a frame, as tracks do. Only their positions are changed."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.images import extension
from napari_laglddmm.io.tables import Table, numbers_in, read_table, write_table
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine

_FRAME_COLUMNS = ("frame", "t")


def move_tracks(
    path: Path, output: Path, space: Space, point_space: str | None, move: Callable[[Array], Array]
) -> str:
    """Write the table with its positions moved, and say how they were read.

    `move` takes rows of a frame and a world position.
    """
    if extension(output) or {path.suffix.lower(), output.suffix.lower()} & {".fcsv", ".json"}:
        raise InputError(
            "A series moves points from a table to a table, with their frames. Use .csv."
        )
    if point_space in ("lps", "ras"):
        raise InputError(
            f"A series takes world or voxel positions, not those of --point-space {point_space}."
        )
    table = read_table(path, [{"x", "y"}, {"axis-0", "axis-1"}])
    frame, *axes = _columns(table, space.grid.ndim)
    kind = point_space or ("world" if "x" in axes else "voxel")
    to_world = space.grid.to_world if kind == "voxel" else np.eye(len(axes) + 1)
    rows = numbers_in(table, [frame, *axes])
    rows[:, 1:] = apply_affine(to_world, rows[:, 1:])
    moved = apply_affine(np.linalg.inv(to_world), move(rows)[:, 1:])
    changed = (dict(zip(axes, position, strict=True)) for position in moved.tolist())
    lines = (
        [own.get(name, cell) for name, cell in zip(table.columns, table.cells[line], strict=True)]
        for line, own in zip(table.rows, changed, strict=True)
    )
    write_table(table.headings, lines, output)
    return f"{path.name} was read as {kind} positions, with the frame in the column {frame}."


def _columns(table: Table, ndim: int) -> list[str]:
    """Return the name of the frame's column, and those of the axes in array order."""
    if "x" not in table.columns:
        names = [name for i in range(len(table.columns)) if (name := f"axis-{i}") in table.columns]
        if len(names) > ndim:
            return [names[0], *names[-ndim:]]
    frames = [name for name in _FRAME_COLUMNS if name in table.columns]
    if frames and set("zyx"[-ndim:]) <= set(table.columns):
        return [frames[0], *"zyx"[-ndim:]]
    raise InputError(
        f"{table.path} does not give each point's frame and {ndim}D position. It needs the columns "
        f"frame, {', '.join('xyz'[:ndim])}, or napari's axis-0 to axis-{ndim}."
    )
