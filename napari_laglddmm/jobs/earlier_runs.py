"""What earlier runs left in a folder of results, where it could pass for a new run's."""

import re
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from napari_laglddmm.io.outputs import finish_moves
from napari_laglddmm.io.ownership import InputTest
from napari_laglddmm.jobs import resume
from napari_laglddmm.quality import report

REPORT, STEPS = "report.json", "steps"
_OUTPUT = re.compile(
    r"(warped|jacobian|sum|mean)\..+|(transform|series|frame_\d+)\.laglddmm"
    r"|(motion|verdicts)\.csv|report\.json"
)
_MOST_NAMED = 6


def earlier_report(folder: Path) -> dict[str, Any]:
    """Return the report in a folder, if there is one of ours."""
    finish_moves(folder)
    document = resume.read_record(folder / REPORT)
    return document if document.get("format") == report.FORMAT else {}


def outdated_outputs(folder: Path, wanted: Collection[Path], inputs: Iterable[Path]) -> list[Path]:
    """Return what a pair or a series wrote, is unchanged, and is neither wanted nor an input."""
    pair, is_input = earlier_report(folder), InputTest(inputs)
    names = {path.relative_to(folder).as_posix() for path in wanted}
    found = {folder / REPORT} if pair and REPORT not in names else set()
    for record in (pair, resume.read_record(folder / STEPS / resume.RECORD)):
        outputs = record["outputs"] if isinstance(record.get("outputs"), dict) else {}
        others = {name: outputs[name] for name in outputs.keys() - names}
        found.update(resume.unchanged(folder, others))
    ours = found & set(_named_like_outputs(folder))
    return sorted(path for path in ours if not is_input(path))


def warn_of_others(folder: Path, written: Collection[Path]) -> None:
    """Point out what is named like an output, and is not one of this job's."""
    others = sorted(set(_named_like_outputs(folder)) - set(written))
    if names := [path.relative_to(folder).as_posix() for path in others]:
        listed = ", ".join(names[:_MOST_NAMED]) + " and more" * bool(names[_MOST_NAMED:])
        warnings.warn(f"Not from this run, and left in {folder}: {listed}.", stacklevel=2)


def _named_like_outputs(folder: Path) -> list[Path]:
    entries = *folder.glob("*"), *folder.glob("transforms/*")
    return [path for path in entries if _OUTPUT.fullmatch(path.name)]
