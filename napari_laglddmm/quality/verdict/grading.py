"""Turns the findings on a run into its verdict."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.quality.verdict.evidence import Evidence
from napari_laglddmm.quality.verdict.finding import Finding
from napari_laglddmm.quality.verdict.match_checks import (
    ROUND_TRIP,
    disagreement,
    folding,
    no_match,
    stray_landmark,
    too_stiff,
    too_tight,
    unmatched_region,
)
from napari_laglddmm.quality.verdict.place_checks import ambiguity, better_place, implausible_affine
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.verdict import Verdict


def graded(result: Result, evidence: Evidence) -> Result:
    """Return a finished result with its verdict, and the reasons among its notes."""
    last = result.history[-1]
    evidence.look_ahead()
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
        tuple(remedy for finding in found for remedy in finding.remedies),
    )
    return replace(result, verdict=verdict, notes=result.notes + verdict.reasons)


def findings(evidence: Evidence) -> list[Finding]:
    """Return the causes that were found, or else the symptoms."""
    causes = [*stray_landmark(evidence), *better_place(evidence)]
    symptoms = [*no_match(evidence)] or [*disagreement(evidence)]
    if causes:
        is_fatal = any(finding.is_fatal for finding in (*causes, *symptoms))
        return [causes[0]._replace(is_fatal=is_fatal)]
    if not any(finding.is_fatal for finding in symptoms):
        symptoms += implausible_affine(evidence)
    return (
        symptoms
        or [*ambiguity(evidence)]
        or [*too_stiff(evidence), *too_tight(evidence)]
        or [*unmatched_region(evidence)]
    )


def _grade(found: list[Finding]) -> str:
    if any(finding.is_fatal for finding in found):
        return "failed"
    return "check" if found else "good"
