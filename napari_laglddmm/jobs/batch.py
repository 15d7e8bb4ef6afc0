"""Many pairs from a table, with a summary."""

import json
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.io.files import one_line
from napari_laglddmm.io.tables import Table, read_table, write_table
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.pair_files import REPORT, PairFiles, register_files
from napari_laglddmm.jobs.resume import refuse_overwrite
from napari_laglddmm.settings import Settings

SUMMARY = "summary.csv"
_FILES = (
    "template",
    "reference",
    "template_mask",
    "reference_mask",
    "template_landmarks",
    "reference_landmarks",
)
_FIGURES = (
    "mismatch_removed",
    "jacobian_min",
    "jacobian_max",
    "folds",
    "mass_change",
    "alpha",
    "seconds",
)
_FIRST_COLUMNS = ("name", "template", "reference", "status", *_FIGURES, "message")
_COLUMNS = (*_FIRST_COLUMNS, "grade")


@dataclass(frozen=True)
class _Row:
    """One line of the table. Its paths count from the table's folder."""

    name: str
    cells: dict[str, str]
    base: Path
    output: Path
    settings: Settings
    force: bool

    def run(self, checkpoint: Checkpoint) -> dict[str, Any]:
        """Register the pair unless that is done already, and return its line of the summary."""
        line = {
            "name": self.name,
            "template": self.cells["template"],
            "reference": self.cells["reference"],
        }
        try:
            report = self._report(checkpoint)
        except Cancelled:
            raise
        except Exception as error:
            return {**line, "status": "failed", "grade": "failed", "message": one_line(error)}
        return {
            **line,
            "status": "ok",
            "message": " ".join(report["notes"]),
            **{key: report[key] for key in (*_FIGURES, "grade")},
        }

    def _report(self, checkpoint: Checkpoint) -> Any:
        if not (self.cells["template"] and self.cells["reference"]):
            raise InputError("The row needs both a template and a reference.")
        paths: Any = {key: self.base / self.cells[key] for key in _FILES if self.cells.get(key)}
        files, folder = PairFiles(**paths), self.output / self.name
        path = folder / REPORT
        # Without a report, whatever lies there was left by a run that was killed.
        earlier = json.loads(path.read_bytes()) if path.is_file() else {}
        is_ours = not earlier or earlier["inputs"]["job"] == files.job(self.settings)
        if not (is_ours and "grade" in earlier):
            context = JobContext(checkpoint)
            register_files(files, folder, self.settings, context, force=self.force or is_ours)
        return json.loads(path.read_bytes())


def register_batch(
    pairs: Path, output: Path, settings: Settings, context: JobContext, force: bool
) -> list[dict[str, Any]]:
    """Register each row into a folder of its own. A bad pair does not stop the rest."""
    table = read_table(pairs, [{"template", "reference"}])
    summary = output / SUMMARY
    is_ours = summary.is_file() and summary.read_bytes().startswith(
        ",".join(_FIRST_COLUMNS).encode()
    )
    refuse_overwrite([summary], [pairs], force or is_ours)
    rows = [
        _Row(name, cells, pairs.resolve().parent, output.resolve(), settings, force)
        for name, cells in zip(_folder_names(table), table.rows.values(), strict=True)
    ]
    lines = context.run([partial(_Row.run, row) for row in rows])
    write_table(_COLUMNS, ([line.get(column) for column in _COLUMNS] for line in lines), summary)
    return lines


def _folder_names(table: Table) -> list[str]:
    names: dict[str, str] = {}
    for number, (line, cells) in enumerate(table.rows.items(), 1):
        name = re.sub(r'[\\/:*?"<>|\x00-\x1f]|^\.', "_", cells.get("name") or f"pair_{number:03}")
        if name.casefold() in names or name.casefold() == SUMMARY:
            raise InputError(
                f"{table.path}, line {line}: the name {name!r} is taken. Each pair needs its own."
            )
        names[name.casefold()] = name
    return list(names.values())
