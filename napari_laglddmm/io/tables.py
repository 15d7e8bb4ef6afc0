"""CSV as people and spreadsheets save it, and the landmark files made of it."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import PathLike, atomic, reading
from napari_laglddmm.numerics.compiled.kernels import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """The rows under a header, by line number. Column names are in lower case."""

    path: Path
    columns: list[str]
    rows: dict[int, dict[str, str]]
    delimiter: str


def read_table(path: PathLike, headers: Sequence[set[str]]) -> Table:
    """Read the table whose header holds all the names of one of `headers`."""
    with reading(path, "a CSV table") as source:
        text = _decode(source)
        for delimiter in _DELIMITERS:
            reader = csv.reader(
                io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
            )
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
            for start, (_, cells) in enumerate(lines):
                columns = [re.sub(r"[\s_]+", "_", cell.lower()) for cell in cells]
                if any(wanted <= set(columns) for wanted in headers):
                    return Table(
                        source, columns, _rows(source, columns, lines[start + 1 :]), delimiter
                    )
    raise InputError(
        f"{path} needs a header line with the columns {', '.join(sorted(headers[0]))}."
    )


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        return raw.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: the text is not UTF-8. Save it as 'CSV UTF-8'."
        ) from None


def _rows(
    path: Path, columns: list[str], lines: list[tuple[int, list[str]]]
) -> dict[int, dict[str, str]]:
    if repeated := {name for name in columns if name and columns.count(name) > 1}:
        raise InputError(f"{path} has the column {min(repeated)!r} twice.")
    rows = {}
    for line, cells in lines:
        if any(cells[len(columns) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(columns)} columns. With "
                "decimal commas, separate the columns with semicolons."
            )
        if any(cells):
            rows[line] = dict(zip(columns, cells + [""] * len(columns), strict=False))
    if not rows:
        raise InputError(f"{path} has no rows under its header.")
    return rows


def read_points(path: PathLike) -> Array:
    """Read world points, and return them in array order.

    The columns are x, y and perhaps z, as in ITK, or axis-0, axis-1 and so on, as in napari.
    """
    table = read_table(path, [{"x", "y"}, {"axis-0", "axis-1"}])
    order = ("z", "y", "x") if "x" in table.columns else ("axis-0", "axis-1", "axis-2")
    names = [name for name in order if name in table.columns]
    cells = {
        (line, name): row[name].replace("\u2212", "-")
        for line, row in table.rows.items()
        for name in names
    }
    for (line, name), cell in cells.items():
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"{path}, line {line}: {name} is {cell!r}, which is not a plain number."
            )
    with_commas = [cell for cell in cells.values() if "," in cell]
    mixed = with_commas and any("." in cell for cell in cells.values())
    if mixed or (
        with_commas and table.delimiter != ";" and all(map(_THOUSANDS.fullmatch, with_commas))
    ):
        raise InputError(
            f"{path}: the comma in {with_commas[0]!r} may mark "
            "decimals or thousands. Use decimal points only."
        )
    return np.array([float(cell.replace(",", ".")) for cell in cells.values()]).reshape(
        -1, len(names)
    )


def write_points(points: Array, path: PathLike) -> None:
    """Write points given in array order as x, y and perhaps z."""
    write_table("xyz"[: points.shape[1]], points[:, ::-1].tolist(), path)


def write_table(columns: Iterable[str], rows: Iterable[Iterable[object]], path: PathLike) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([_as_text(cell) for cell in row] for row in rows)


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell
