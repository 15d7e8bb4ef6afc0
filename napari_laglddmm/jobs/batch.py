"""Many pairs from a table, with a summary."""

import csv
import json
import os
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.io.files import digest, file_name_for, folded, one_line
from napari_laglddmm.io.outputs import finish_moves, staging
from napari_laglddmm.io.ownership import check_outputs, reserved
from napari_laglddmm.io.tables import Table, as_text, read_table, write_table
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.earlier_runs import earlier_report
from napari_laglddmm.jobs.pair_files import PairFiles, register_files
from napari_laglddmm.jobs.resume import read_record, unchanged
from napari_laglddmm.jobs.shared_budget import within_budget
from napari_laglddmm.settings import Settings

SUMMARY, _RECORD = "summary.csv", ".summary.json"
_FILES = (
    "template",
    "reference",
    "template_mask",
    "reference_mask",
    "template_landmarks",
    "reference_landmarks",
    "initial",
    "extra_template",
    "extra_reference",
    "keep_rigid",
    "within",
)
# A row's cell in one of these columns overrides the batch's setting.
_SETTINGS = ("motion", "along", "regularizer")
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
    point_space: str | None
    other_inputs: list[Path]
    """The files in this row's folder that the table names, in any row."""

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
        paths: Any = _paths(self.cells, self.base)
        extra = [paths.pop(f"extra_{role}", None) for role in ("template", "reference")]
        if any(extra) and not all(extra):
            raise InputError(
                "The row needs both an extra_template and an extra_reference, or neither."
            )
        extras = ((extra[0], extra[1], _weight(self.cells)),) if all(extra) else ()
        files = PairFiles(**paths, point_space=self.point_space, extra_pairs=extras)
        settings = self.settings.replace(**{n: v for n in _SETTINGS if (v := self.cells.get(n))})
        folder = self.output / self.name
        earlier = earlier_report(folder)
        is_finished = (
            "outputs" in earlier
            and earlier["inputs"]["job"] == files.job(settings).name
            and len(unchanged(folder, earlier["outputs"])) == len(earlier["outputs"])
        )
        if not is_finished:
            context = JobContext(checkpoint)
            with reserved(folder), within_budget(files.read, settings, checkpoint) as read:
                register_files(
                    files,
                    folder,
                    settings,
                    context,
                    read=read,
                    force=self.force,
                    resumes=True,
                    other_inputs=self.other_inputs,
                )
        return earlier_report(folder)


def register_batch(
    pairs: Path,
    output: Path,
    settings: Settings,
    context: JobContext,
    force: bool,
    point_space: str | None = None,
) -> list[dict[str, Any]]:
    """Register each row into a folder of its own. A bad pair does not stop the rest."""
    base, output = pairs.resolve().parent, output.resolve()
    table = read_table(pairs, [{"template", "reference"}], lambda t: len(_found_files(t, base)))
    summary, inputs = output / SUMMARY, [pairs.resolve(), *_found_files(table, base)]
    inside = defaultdict(list)
    for path in filter(lambda path: output in path.parents, inputs):
        inside[folded(path.relative_to(output).parts[0])].append(path)
    rows = [
        _Row(name, cells, base, output, settings, force, point_space, inside[folded(name)])
        for name, cells in zip(_folder_names(table), table.rows.values(), strict=True)
    ]
    finish_moves(output)
    versions = check_outputs([summary], inputs, force, [summary])
    if summary.exists() and not force and (loss := _loss_in_replacing(summary, rows)):
        raise InputError(f"{summary} exists, and {loss}. Add --force to replace it.")
    lines = context.run([partial(_Row.run, row) for row in rows])
    with staging(output, versions=versions) as scratch:
        cells = ([line.get(column) for column in _COLUMNS] for line in lines)
        write_table(_COLUMNS, cells, scratch / SUMMARY)
        (scratch / _RECORD).write_text(json.dumps({SUMMARY: digest([scratch / SUMMARY])}))
    return lines


def _paths(cells: dict[str, str], base: Path) -> dict[str, Path]:
    return {key: base / cells[key] for key in _FILES if cells.get(key)}


def _weight(cells: dict[str, str]) -> float:
    text = cells.get("extra_weight") or "1"
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"The extra_weight must be a number, not {text!r}.") from None


def _found_files(table: Table, base: Path) -> set[Path]:
    named = {path for cells in table.rows.values() for path in _paths(cells, base).values()}
    return {path.resolve() for path in named if os.path.lexists(path)}


def _loss_in_replacing(summary: Path, rows: list[_Row]) -> str | None:
    """Say what a summary holds that a batch of these rows would not write again."""
    record = read_record(summary.with_name(_RECORD))  # Version 0.2 kept none.
    if not summary.is_file() or (record and not unchanged(summary.parent, record)):
        return "was changed since it was written"
    with summary.open(encoding="utf-8", errors="replace", newline="") as file:
        if file.readline().rstrip() not in map(",".join, (_COLUMNS, _FIRST_COLUMNS)):
            return "has other columns than ours"
        done = {tuple(cells[:3]) for cells in csv.reader(file) if cells[3:4] == ["ok"]}
    pairs = ((row.name, row.cells["template"], row.cells["reference"]) for row in rows)
    lost = done - {tuple(map(as_text, pair)) for pair in pairs}
    return f"has a pair that this table lacks ({', '.join(min(lost))})" if lost else None


def _folder_names(table: Table) -> list[str]:
    names: dict[str, str] = {}
    for number, (line, cells) in enumerate(table.rows.items(), 1):
        name = file_name_for(cells.get("name") or f"pair_{number:03}")
        if folded(name) in names or folded(name) == SUMMARY:
            raise InputError(
                f"{table.path}, line {line}: the name {name!r} is taken. Each pair needs its own."
            )
        names[folded(name)] = name
    return list(names.values())
