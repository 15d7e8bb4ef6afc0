"""Files of points: tables, as ITK's users and napari write them, and 3D Slicer's markups."""

import csv
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import to_itk_world
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import standard_unit, unit_factor
from napari_laglddmm.io.annotations.cell_tables import write_with_positions
from napari_laglddmm.io.files import PathLike, reading
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.io.tables import Table, numbers_in, read_table, texts_of, write_table
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine

_EXTENSIONS = (".csv", ".tsv", ".txt", ".fcsv", ".json")
_SPACE_NAMES = {
    "world": "world positions",
    "lps": "LPS positions",
    "ras": "RAS positions",
    "voxel": "voxel positions",
}
# The columns in x, y, z order, and the space that they stand for.
_COLUMNS = {"xyz": "world", "lps": "lps", "ras": "ras"}
_SLICER_SPACES = {"RAS": "ras", "0": "ras", "LPS": "lps", "1": "lps", "IJK": "voxel", "2": "voxel"}
_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_MARKUPS_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/"
    "Schema/markups-schema-v1.0.3.json#"
)


@dataclass(frozen=True)
class Points:
    """Positions as a file holds them, in array order."""

    path: Path
    values: Array
    space: str
    """A key of `_SPACE_NAMES`. LPS and RAS are positions in ITK's and Slicer's world."""
    reason: str
    unit: str | None = None
    has_stack_axes: bool = False
    """Whether the first columns may be frames or channels."""
    table: Table | None = None
    columns: Sequence[str] = ()
    """The table that they came from, and which of its columns they are."""

    @property
    def note(self) -> str:
        return f"{self.path.name} was read as {_SPACE_NAMES[self.space]}, {self.reason}."

    @property
    def has_other_columns(self) -> bool:
        """napari's row number alone is none: programs read such points back as x and y only."""
        others = [n for n in (self.table.columns if self.table else ()) if n not in self.columns]
        return others != [] and not (self.has_stack_axes and others == ["index"])

    def on(self, image: Space) -> Array:
        """Return the positions in the world of the image that they were placed on."""
        grid, values = image.grid, self.values
        extra = values.shape[1] - grid.ndim
        if extra > 0 and (self.has_stack_axes or not np.ptp(values[:, 0])):
            values = values[:, extra:]
        elif extra == -1 and self.space == "voxel" and 1 in grid.shape:
            values = np.insert(values, grid.shape.index(1), 0, axis=1)
        elif extra:
            raise InputError(
                f"{self.path} holds {values.shape[1]}D points, but the image is {grid.ndim}D."
            )
        if self.space == "world":
            return values
        if self.space == "voxel":
            return apply_affine(grid.to_world, values)
        lps = values * [1, -1, -1][-grid.ndim :] if self.space == "ras" else values
        # Slicer calls its numbers millimetres, whatever the image's own unit is.
        own = "mm" if image.world else image.unit
        factor = 1.0 if self.unit == "mm" else unit_factor(self.unit, own)
        return apply_affine(np.linalg.inv(to_itk_world(image.world, grid.ndim)), factor * lps)


def is_points_file(path: Path) -> bool:
    return path.suffix.lower() in _EXTENSIONS


def read_points(path: PathLike, space: str | None = None) -> Points:
    """Read points. `space` overrides what the file says or suggests."""
    with reading(path, "a file of points") as source:
        text = next(texts_of(source))
        if source.suffix.lower() == ".json":
            found = _from_markups(source, text)
        elif re.match(r"#.*(Markups fiducial|Fiducial List) file", text) or (
            source.suffix.lower() == ".fcsv" and text.startswith("#")
        ):
            found = _from_fcsv(source, text)
        else:
            found = _from_table(source)
    if space is None:
        return found
    return replace(found, space=space, reason="as asked")


def _from_table(path: Path) -> Points:
    table = read_table(path, [{"x", "y"}, {"axis-0", "axis-1"}, set("lps"), set("ras")])
    for line, row in table.rows.items():
        if row.get("defined") == "0":
            raise InputError(f"{path}, line {line}: it has not been placed. Place or remove it.")
    for letters, space in _COLUMNS.items():
        if set(letters[:2]) <= set(table.columns):
            names = [name for name in reversed(letters) if name in table.columns]
            reason = f"since its columns are {', '.join(reversed(names))}"
            return Points(path, numbers_in(table, names), space, reason, table=table, columns=names)
    names = []
    while f"axis-{len(names)}" in table.columns:
        names.append(f"axis-{len(names)}")
    reason = "as napari saves them"
    return Points(path, numbers_in(table, names), "voxel", reason, None, True, table, names)


def _slicer_space(stated: str) -> str:
    if stated.upper() not in _SLICER_SPACES:
        raise ValueError(f"its coordinate system {stated!r} is neither RAS nor LPS")
    return _SLICER_SPACES[stated.upper()]


def _from_fcsv(path: Path, text: str) -> Points:
    """Slicer writes more cells than it names, and before version 4.11 always RAS."""
    fields = {
        k.lower(): v.strip() for k, v in re.findall(r"^#\s*(\w+)\s*=(.*)", text, re.MULTILINE)
    }
    columns = [name.strip() for name in fields.get("columns", _FCSV_COLUMNS).lower().split(",")]
    rows = {
        number: dict(
            zip(
                columns,
                [c.strip() for c in next(csv.reader([line]))] + [""] * len(columns),
                strict=False,
            )
        )
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(", ") and not line.startswith("#")
    }
    if not rows:
        raise InputError(f"{path} holds no points.")
    stated = fields.get("coordinatesystem", "").strip(",")
    reason = "as it states" if stated else "as Slicer takes a file that does not say"
    values = numbers_in(Table(path, columns, rows, ","), ["z", "y", "x"])
    return Points(path, values, _slicer_space(stated or "RAS"), reason)


def _from_markups(path: Path, text: str) -> Points:
    document = json.loads(text)
    if not isinstance(document, dict) or "markups" not in document:
        raise ValueError('it has no "markups", as a .mrk.json of Slicer has')
    if len(document["markups"]) != 1:
        raise InputError(f"{path} holds {len(document['markups'])} lists. Save one to a file.")
    (markup,) = document["markups"]
    points = markup.get("controlPoints", [])
    for number, point in enumerate(points, 1):
        if point.get("positionStatus", "defined") != "defined" or not point.get("position"):
            raise InputError(f"{path}: point {number} has not been placed. Place or remove it.")
    values = np.array([point["position"] for point in points], float)
    if values.shape[1:] != (3,) or not np.isfinite(values).all():
        raise InputError(f"{path} holds no points, or one that is not three numbers.")
    unit = markup.get("coordinateUnits", "mm")
    unit = standard_unit(unit[0] if isinstance(unit, list) else unit)
    space = _slicer_space(markup.get("coordinateSystem", "LPS"))
    return Points(path, values[:, ::-1], space, "as it states", unit)


def write_points(points: Array, image: Space, path: Path, given: Points | None = None) -> None:
    """Write points of an image's world, given in array order: for Slicer, or as x, y and z.

    A table keeps the other columns of the one that was `given`.
    """
    ndim = points.shape[1]
    if path.suffix.lower() not in (".fcsv", ".json"):
        if given and given.table and given.has_other_columns:
            write_with_positions(given.table, given.columns[-ndim:], "zyx"[-ndim:], points, path)
        else:
            write_table("xyz"[:ndim], points[:, ::-1].tolist(), path)
        return
    lps = apply_affine(to_itk_world(image.world, ndim), points)[:, ::-1]
    positions = np.pad(lps, [(0, 0), (0, 3 - ndim)]).tolist()
    if path.suffix.lower() == ".fcsv":
        head = ["Markups fiducial file version = 4.11", "CoordinateSystem = LPS"]
        lines = [f"# {line}" for line in (*head, f"columns = {_FCSV_COLUMNS}")]
        lines += [
            f"{i},{x},{y},{z},0,0,0,1,1,1,0,F-{i},," for i, (x, y, z) in enumerate(positions, 1)
        ]
        text = "\n".join(lines)
    else:
        placed = [{"label": f"F-{i}", "position": each} for i, each in enumerate(positions, 1)]
        markup = {"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": placed}
        text = json.dumps({"@schema": _MARKUPS_SCHEMA, "markups": [markup]}, indent=1)
    with atomic(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")
