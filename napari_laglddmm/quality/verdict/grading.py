"""Turns the findings on a run into its verdict."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.quality.verdict.checks import ROUND_TRIP, Finding, findings, folding
from napari_laglddmm.quality.verdict.evidence import Evidence
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.verdict import Verdict


def graded(result: Result, evidence: Evidence) -> Result:
    """Return a finished result with its verdict, and the reasons among its notes."""
    last = result.history[-1]
    found = [*findings(evidence), *folding(last.folds, int(np.prod(last.shape)))]
    misses = evidence.round_trip_field() / ROUND_TRIP[evidence.ndim][1]
    doubt = np.clip(np.maximum(evidence.local.doubt, misses), 0, 1).astype(np.float32)
    plane, to_cells = evidence.pair.plane, evidence.local.grid.to_index
    verdict = Verdict(
        _grade(found),
        tuple(finding.reason for finding in found),
        result.transform.geometry.target,
        doubt,
        to_cells @ plane.projection if plane else to_cells,
    )
    return replace(result, verdict=verdict, notes=result.notes + verdict.reasons)


def _grade(found: list[Finding]) -> str:
    if any(finding.is_fatal for finding in found):
        return "failed"
    return "check" if found else "good"
