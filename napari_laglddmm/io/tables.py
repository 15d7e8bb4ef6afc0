"""Tables as people and spreadsheets save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import PathLike, reading
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.numerics.compiled.kernels import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What Excel calls plain CSV on Windows, by language, on the Mac, and for DOS.
_WINDOWS_PAGES = (1252, 1250, 1251, 932, 936, 949, 950, 1253, 1254, 1255, 1256, 1257, 874)
_CODE_PAGES = (*(f"cp{number}" for number in _WINDOWS_PAGES), "mac_roman", "cp850")
_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_SUMMARY_WORD = re.compile(r"(total|sum|mean|average):?", re.IGNORECASE)
_SUMMARY_ROWS = 4
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """The rows under a header, by line number. Column names are in lower case."""

    path: Path
    columns: list[str]
    rows: dict[int, dict[str, str]]
    delimiter: str
    headings: Sequence[str] = ()
    cells: Mapping[int, Sequence[str]] = field(default_factory=dict)
    """The header and the rows as they were written, with any columns that have no name."""


def read_table(
    path: PathLike, headers: Sequence[set[str]], sense: Callable[[Table], int] | None = None
) -> Table:
    """Read the table whose header holds all the names of one of `headers`.

    Text that is not Unicode is read in the code page in which it makes the most `sense`.
    """
    with reading(path, "a CSV table") as source:
        tables = filter(None, (_table(source, text, headers) for text in texts_of(source)))
        table = max(tables, key=sense, default=None) if sense else next(tables, None)
    if table is None:
        names = ", ".join(sorted(headers[0])) + " and, in 3D, z" * (headers[0] == {"x", "y"})
        raise InputError(f"{path} needs a header line with the columns {names}, named just so.")
    return table


def texts_of(path: Path) -> Iterator[str]:
    """Yield the file's text, or if it is not Unicode, its text in each code page that fits."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:4].count(0) == 2:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        yield raw.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError:
        for page in _CODE_PAGES:
            with suppress(UnicodeDecodeError):
                yield raw.removeprefix(codecs.BOM_UTF8).decode(page).rstrip("\x1a")


def column_name(heading: str) -> str:
    """Return the same for a heading in any case, and with any sign for micro."""
    return re.sub(r"[\s_]+", "_", heading.casefold().replace("\u03bc", "u"))


def _table(path: Path, text: str, headers: Sequence[set[str]]) -> Table | None:
    for delimiter in _DELIMITERS:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        for start, (_, cells) in enumerate(lines):
            columns = [*map(column_name, cells)]
            if any(wanted <= set(columns) for wanted in headers):
                body = lines[start + 1 :]
                whole = {line: (row + [""] * len(cells))[: len(cells)] for line, row in body}
                return Table(path, columns, _rows(path, columns, body), delimiter, cells, whole)
    return None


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


def numbers_in(table: Table, names: Sequence[str]) -> Array:
    """Return the named columns, which may have decimal commas."""
    path = table.path
    # A word that stands in several rows is a value, such as a class or the name of a method.
    counts = Counter(cell for row in table.rows.values() for cell in row.values() if len(cell) < 9)
    words = {cell for cell, count in counts.items() if count == 1 and _SUMMARY_WORD.fullmatch(cell)}
    for line, row in list(table.rows.items())[-_SUMMARY_ROWS:]:
        if word := next((cell for cell in row.values() if cell in words), None):
            raise InputError(f"{path}, line {line}: {word!r} is a summary of the rows. Remove it.")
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


def write_table(columns: Iterable[str], rows: Iterable[Iterable[object]], path: PathLike) -> None:
    """Write CSV or TSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t" if scratch.suffix.lower() == ".tsv" else ",")
        writer.writerow(map(as_text, columns))
        writer.writerows([as_text(cell) for cell in row] for row in rows)


def as_text(cell: object) -> object:
    is_text = isinstance(cell, str) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_text and str(cell).lstrip().startswith(tuple("=+-@")) else cell
