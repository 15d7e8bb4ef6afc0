"""Checks that the template was put in the right place, at the right turn and scale."""

from collections.abc import Iterator

import numpy as np

from napari_laglddmm.quality.verdict.evidence import Evidence
from napari_laglddmm.quality.verdict.finding import ADD_LANDMARKS, EDIT_LANDMARKS, Finding, beyond
from napari_laglddmm.quality.verdict.placement import Placement
from napari_laglddmm.solver.survey.search import CLOSE_MATCH, POOR_MATCH
from napari_laglddmm.transforms.verdict import Remedy

# A rival's score over the result's, for "check" and for "failed".
_LEAD = (1.12, 1.6)
_TWIN = 0.9
# A loose match must stand further above its rivals.
_FLUKE_RIVAL = 0.8
# And this far above chance: in general, and where it keeps under this share of the given overlap.
_GUESS_PROOF, _CORNER_PROOF, _CORNER = 1.5, 4.0, 0.35
# A few spots can match closely by chance, on part of the overlap. Then other turns do well too.
_PARTIAL, _PARTIAL_RIVAL = 0.75, 0.6
# Silhouettes have little detail, so a rival must match them closely.
_SAME_SILHOUETTE = 0.8
_LEAST_OVERLAP = 0.2
_MOST_STRETCH, _MOST_SCALE = 1.8, 2.3


def better_place(evidence: Evidence) -> Iterator[Finding]:
    placement, settings = evidence.placement, evidence.settings
    was_searched = evidence.survey.motion is not None and settings.prealign in ("auto", "affine")
    was_searched &= not evidence.pair.is_placed
    is_flipped, landmarks = np.linalg.det(evidence.state.matrix) < 0, evidence.landmarks
    if landmarks:
        advice = "Check that the landmarks are in the same order on both, or leave them out."
        remedy = EDIT_LANDMARKS
    elif evidence.pair.is_placed:
        advice, remedy = "Check the initial transform, or leave it out.", ADD_LANDMARKS
    elif was_searched:
        advice, remedy = "Give three or four landmark pairs.", ADD_LANDMARKS
    else:
        advice = "Set the pre-alignment to affine."
        remedy = Remedy("Pre-align", {"prealign": "affine"})
    elsewhere = Finding(
        f"The images match better at another turn or place. {advice}", remedies=(remedy,)
    )
    searching = {} if was_searched else {"prealign": "affine"}
    mirror = Finding(
        "The template may be a mirror image: it matches better flipped. If a flip is possible "
        'for this specimen, set mirror=True ("May be mirrored")'
        + ("." if was_searched else ", and the pre-alignment to affine."),
        remedies=(Remedy("Allow a mirror image", {"mirror": True, **searching}),),
    )
    rescaled = Finding(
        "The spacings look wrong: the images match better when scaled to the same size. Check "
        "each image's spacing and unit."
    )
    rivals = [(placement.rescaled, rescaled)]
    is_settled = placement.proof > _LEAD[1] and placement.own.correlation > POOR_MATCH
    if not (was_searched and not landmarks and is_settled):
        rivals.append((placement.turned, elsewhere))
    is_guided = bool(landmarks) or evidence.pair.is_placed
    if landmarks or not (was_searched and settings.mirror):
        rivals.append((placement.mirrored, elsewhere if is_guided or is_flipped else mirror))
    leads = [
        (placement.advantage_of(rival), finding)
        for rival, finding in rivals
        if rival and placement.is_credible(rival)
        if rival.correlation > _correlation_to_beat(evidence)
    ]
    # A symmetric object that is turned matches as well when it is flipped.
    leads.sort(key=lambda lead: -lead[0] / (_LEAD[0] if lead[1] is mirror else 1))
    for advantage, finding in leads:
        # A place that the user gave fails only by its own symptoms.
        limits = (_LEAD[0], np.inf) if evidence.pair.is_placed else _LEAD
        yield from beyond(advantage, limits, finding)


def _correlation_to_beat(evidence: Evidence) -> float:
    """Return how closely a rival must match. A strong bend lowers the result's affine score."""
    if evidence.is_plain:
        return _SAME_SILHOUETTE
    unseen = evidence.reverse.unseen_agreement if evidence.reverse else 0.0
    return CLOSE_MATCH if evidence.local.is_exact else min(unseen, CLOSE_MATCH)


def implausible_affine(evidence: Evidence) -> Iterator[Finding]:
    stretches = np.linalg.svd(evidence.state.matrix[:-1, :-1], compute_uv=False)
    ratio, scale = stretches[0] / stretches[-1], np.exp(np.abs(np.log(stretches).mean()))
    also = ", and the landmarks" if evidence.landmarks else ""
    if ratio > _MOST_STRETCH or scale > _MOST_SCALE:
        change = f"stretched {ratio:.1f} times more one way than another"
        change = change if ratio > _MOST_STRETCH else f"scaled by a factor of {scale:.3g}"
        yield Finding(
            f"The spacings look wrong: the template had to be {change}. Check each image's "
            f"spacing and unit{also}."
        )
    elif evidence.overlap < _LEAST_OVERLAP:
        yield Finding(
            f"Only {evidence.overlap:.0%} of the smaller image lies on the other. If more should, "
            "give three or four landmark pairs.",
            remedies=(ADD_LANDMARKS,),
        )


def _is_guess(evidence: Evidence) -> bool:
    """Tell whether the place rests on the search alone."""
    is_unguided = evidence.survey.motion is not None and not evidence.landmarks
    return is_unguided and evidence.placement.has_moved and not evidence.is_plain


def is_fluke(evidence: Evidence) -> bool:
    """Tell whether that place is only the best of several loose matches."""
    placement = evidence.placement
    return (
        _is_guess(evidence)
        and placement.own.correlation < CLOSE_MATCH
        and placement.lead_of(placement.turned) > _FLUKE_RIVAL
    )


def ambiguity(evidence: Evidence) -> Iterator[Finding]:
    placement = evidence.placement
    measure = placement.lead_of if is_fluke(evidence) else placement.preference_for
    if _is_guess(evidence) and measure(placement.turned) > _TWIN:
        yield Finding(
            "The images match as well at another turn or place, so this one may be wrong. Place "
            "the template roughly, or give a few landmark pairs.",
            remedies=(ADD_LANDMARKS,),
        )
    elif _is_guess(evidence) and _is_weak(placement):
        yield Finding(
            "The template was moved far, on weak evidence. If it was given roughly in place, set "
            "the pre-alignment to none. Otherwise give a few landmark pairs.",
            remedies=(Remedy("Start as given", {"prealign": "none"}), ADD_LANDMARKS),
        )


def _is_weak(placement: Placement) -> bool:
    """Tell whether a place could be chance. The less it overlaps, the more easily it could."""
    own = placement.own
    kept = placement.detail.overlap_kept(own.matrix, np.eye(len(own.matrix)))
    if kept < _PARTIAL and placement.lead_of(placement.turned) > _PARTIAL_RIVAL:
        return True
    needed = _CORNER_PROOF if kept < _CORNER else _GUESS_PROOF
    return own.correlation < CLOSE_MATCH and placement.proof < needed
