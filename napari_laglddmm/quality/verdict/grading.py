"""Applies the table of checks to a finished run."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

from napari_laglddmm.quality.verdict.checks import CHECKS, FOLDS
from napari_laglddmm.quality.verdict.measurements import SMALL_PART, Measurements
from napari_laglddmm.quality.verdict.remedies import Advice
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.verdict import GRADES, Verdict


def graded(result: Result, run: Measurements, is_allowed: Callable[[Settings], bool]) -> Result:
    """Return the result with its verdict, and the reasons among its notes."""

    def can_help(advice: Advice) -> bool:
        changed = (run.settings.replace(**r.changes) for r in advice.remedies if r.changes)
        return all(each != run.settings and is_allowed(each) for each in changed)

    # A value counts 1 above the first limit, and 2 above the second.
    severity = {c.code: bisect_left(c.limits, c.measurement(run)) for c in (*CHECKS, FOLDS)}
    # The user's own start is refuted only if it does not match, and another one does.
    is_trusted = run.is_guided and not (severity["no-match"] and severity["better-pose"])
    # Objects that move apart match only in the end, and a round one matches at any rotation.
    if is_trusted or run.matches_but_for(3 * SMALL_PART) or run.own.score > 0.5:
        severity |= {code: min(severity[code], 1) for code in ("no-match", "better-pose")}
    named = [check for check in CHECKS if severity[check.code]][:1]
    named += [FOLDS] * bool(severity["folds"])
    advice = [next(filter(can_help, check.advice(run))) for check in named]
    reasons = (f"{c.reason.format(m=run)} {a.text}" for c, a in zip(named, advice, strict=True))
    grade = GRADES[max(severity.values())]
    plane, to_cells = run.pair.plane, run.local.grid.to_index
    verdict = Verdict(
        grade,
        tuple(map(str.strip, reasons)),
        tuple(check.code for check in named),
        result.transform.geometry.target,
        # A forced match can agree locally, so a failed one is doubted everywhere.
        (1 + run.local.doubt) / 2 if grade == "failed" else run.local.doubt,
        to_cells @ plane.projection if plane else to_cells,
        tuple(remedy for each in advice for remedy in each.remedies),
    )
    return replace(result, verdict=verdict, notes=result.notes + verdict.reasons)
