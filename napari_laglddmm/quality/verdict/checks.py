"""The checks on a result. Each finding says what is doubtful, and names a remedy that can help."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.quality.verdict.evidence import Evidence
from napari_laglddmm.quality.verdict.landmarks import are_consistent, stray_pair
from napari_laglddmm.solver.models import model_of

# Each pair of limits is for "check", and then for "failed".
Limits = tuple[float, float]
# A rival's score over the result's.
_LEAD = (1.12, 1.6)
_TWIN = 0.9
# A loose match, below this correlation, must stand further above its rivals.
_FLUKE_RIVAL, _FLUKE_CORRELATION = 0.8, 0.85
# Chance's score over the result's.
_UNPROVEN = (1.0, 1.45)
# Large motion may leave no affine match. This correlation of unseen detail then proves the pair.
_PROVING_DETAIL = 0.35
# Tiny images have too few cells to beat chance. This correlation and overlap prove them.
_ALIKE = 0.85
# The median miss after there and back, in the reverse run's cells.
ROUND_TRIP = {2: (0.8, 2.4), 3: (1.5, 4.5)}
# Or the miss that this share of the structure exceeds, against the limit for "failed".
_STRAYING_SHARE = 0.25
# One minus the Dice of two silhouettes.
_UNCOVERED = (0.1, 0.3)
# Silhouettes have little detail, so a rival must match them closely.
_SAME_SILHOUETTE = 0.8
_LEAST_OVERLAP = 0.2
_MOST_STRETCH, _MOST_SCALE = 1.8, 2.3
_FOLDED_SHARE = 0.02
# In the reverse run's cells.
_LANDMARK_MISS = 2.0


class Finding(NamedTuple):
    reason: str
    is_fatal: bool = False


def findings(evidence: Evidence) -> list[Finding]:
    """Return the causes that were found, or else the symptoms."""
    causes = [*_stray_landmark(evidence), *_better_place(evidence)]
    symptoms = [*_no_match(evidence)] or [*_disagreement(evidence)]
    if causes:
        is_fatal = any(finding.is_fatal for finding in (*causes, *symptoms))
        return [causes[0]._replace(is_fatal=is_fatal)]
    if not any(finding.is_fatal for finding in symptoms):
        symptoms += _implausible_affine(evidence)
    return symptoms or [*_ambiguity(evidence)] or [*_unmatched_region(evidence)]


def folding(folds: int, voxels: int) -> Iterator[Finding]:
    if folds:
        yield Finding(
            f"The map folds at {folds:,} voxels: there it turns space inside out and cannot be "
            "undone. Raise alpha or the time steps, or leave both on auto.",
            folds > _FOLDED_SHARE * voxels,
        )


def _beyond(value: float, limits: Limits, reason: str) -> Iterator[Finding]:
    if value > limits[0]:
        yield Finding(reason, value > limits[1])


def _landmarks(evidence: Evidence) -> tuple[Array, Array] | None:
    start, end = evidence.pair.reference.landmarks, evidence.pair.template.landmarks
    return None if start is None or end is None else (start, end)


def _stray_landmark(evidence: Evidence) -> Iterator[Finding]:
    if not (pairs := _landmarks(evidence)):
        return
    reverse, index, against = evidence.reverse, stray_pair(*pairs), "the others"
    if reverse and evidence.placement.proof > 1:
        misses = np.linalg.norm(reverse.move(pairs[1]) - pairs[0], axis=1) / reverse.cell
        structured = evidence.local.structure_at(pairs[0]) > 0.5
        opposed = np.flatnonzero((misses > _LANDMARK_MISS) & structured)
        if index is not None and misses[index] < _LANDMARK_MISS / 2:
            index = None
        if index is None and len(opposed) == 1:
            index, against = int(opposed[0]), "the images"
    if index is not None:
        yield Finding(
            f"Landmark {index + 1} of {len(pairs[0])} disagrees with {against}. "
            "Correct or remove that pair."
        )


def _better_place(evidence: Evidence) -> Iterator[Finding]:
    placement, settings = evidence.placement, evidence.settings
    was_searched = evidence.survey.motion is not None and settings.prealign in ("auto", "affine")
    is_flipped, landmarks = np.linalg.det(evidence.state.matrix) < 0, _landmarks(evidence)
    if landmarks:
        remedy = "Check that the landmarks are in the same order on both, or leave them out."
    elif was_searched:
        remedy = "Give three or four landmark pairs."
    else:
        remedy = "Set the pre-alignment to affine."
    elsewhere = f"The images match better at another turn or place. {remedy}"
    mirror = (
        "The template may be a mirror image: it matches better flipped. If a flip is possible "
        'for this specimen, set mirror=True ("May be mirrored")'
        + ("." if was_searched else ", and the pre-alignment to affine.")
    )
    rescaled = (
        "The spacings look wrong: the images match better when scaled to the same size. Check "
        "each image's spacing and unit."
    )
    rivals = [(placement.rescaled, rescaled)]
    if not (was_searched and not landmarks and placement.proof > _LEAD[1]):
        rivals.append((placement.turned, elsewhere))
    if landmarks or not (was_searched and settings.mirror):
        rivals.append((placement.mirrored, elsewhere if landmarks or is_flipped else mirror))
    leads = [
        # A symmetric object that is turned matches as well when it is flipped.
        (placement.lead_of(rival) / (_LEAD[0] if reason == mirror else 1), rival, reason)
        for rival, reason in rivals
        if rival and placement.is_credible(rival)
        if rival.correlation > _SAME_SILHOUETTE or not evidence.is_plain
    ]
    for _, rival, reason in sorted(leads, key=lambda lead: -lead[0]):
        yield from _beyond(placement.lead_of(rival), _LEAD, reason)


def _no_match(evidence: Evidence) -> Iterator[Finding]:
    if evidence.is_plain:
        dice = evidence.silhouette_dice
        reason = f"The two shapes overlap by only {dice:.0%} (Dice). {_remedy(evidence)}"
        yield from _beyond(1 - dice, _UNCOVERED, reason)
        return
    reverse, pairs = evidence.reverse, _landmarks(evidence)
    is_borne_out = (
        reverse is not None
        and reverse.unseen_agreement > _PROVING_DETAIL
        and not any(finding.is_fatal for finding in _disagreement(evidence))
    ) or min(evidence.placement.own.correlation, evidence.overlap) > _ALIKE
    shortfall = evidence.placement.shortfall
    if is_borne_out or (shortfall <= _UNPROVEN[0] and not _is_fluke(evidence)):
        return
    if pairs and are_consistent(*pairs):
        yield Finding(
            "The map follows the landmarks, but the images do not confirm it. Look at the overlay "
            "between the landmarks, and add more where it is off."
        )
        return
    remedy = "check the landmarks' order" if pairs else "give three or four landmark pairs"
    yield Finding(
        "The images agree no better than unrelated ones can. Check that they show the same "
        f"thing, and their spacings. If both are right, {remedy}.",
        _is_fluke(evidence)
        or shortfall > _UNPROVEN[1]
        or any(each.is_fatal for each in _disagreement(evidence)),
    )


def _disagreement(evidence: Evidence) -> Iterator[Finding]:
    misses, limits = evidence.round_trip_misses(evidence.shared_points), ROUND_TRIP[evidence.ndim]
    if not misses.size:
        yield Finding("The result leaves the images apart. Give a few landmark pairs.", True)
    elif np.median(misses) > limits[0] or (misses > limits[1]).mean() > _STRAYING_SHARE:
        yield Finding(
            f"A second run, from the other image, disagrees over {(misses > limits[0]).mean():.0%} "
            f"of the structure. {_remedy(evidence)}",
            bool(np.median(misses) > limits[1]),
        )


def _remedy(evidence: Evidence) -> str:
    """Name the likeliest cure for a poor match between images that belong together."""
    settings, kind = evidence.settings, evidence.survey.kind
    if settings.distance != "auto" and kind == "different contrasts":
        if not distance_class(settings.distance).across_contrasts:
            return "The contrasts differ, so set the distance to mi."
    elif settings.distance not in ("auto", model_of(settings).distances[kind]):
        return "Leave the distance on auto."
    if settings.alpha != "auto":
        return "Leave alpha on auto."
    if _landmarks(evidence):
        return "Check the landmarks where the doubt is high."
    return "Where the doubt is high, add landmarks, or mask what is in one image only."


def _implausible_affine(evidence: Evidence) -> Iterator[Finding]:
    stretches = np.linalg.svd(evidence.state.matrix[:-1, :-1], compute_uv=False)
    ratio, scale = stretches[0] / stretches[-1], np.exp(np.abs(np.log(stretches).mean()))
    also = ", and the landmarks" if _landmarks(evidence) else ""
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
            "give three or four landmark pairs."
        )


def _is_guess(evidence: Evidence) -> bool:
    """Tell whether the place rests on the search alone."""
    was_searched = evidence.survey.motion is not None and not _landmarks(evidence)
    return was_searched and evidence.placement.has_moved and not evidence.is_plain


def _is_fluke(evidence: Evidence) -> bool:
    """Tell whether that place is only the best of several loose matches."""
    placement = evidence.placement
    return (
        _is_guess(evidence)
        and placement.own.correlation < _FLUKE_CORRELATION
        and placement.lead_of(placement.turned) > _FLUKE_RIVAL
    )


def _ambiguity(evidence: Evidence) -> Iterator[Finding]:
    placement = evidence.placement
    measure = placement.lead_of if _is_fluke(evidence) else placement.preference_for
    if _is_guess(evidence) and measure(placement.turned) > _TWIN:
        yield Finding(
            "The images match as well at another turn or place, so this one may be wrong. Place "
            "the template roughly, or give a few landmark pairs."
        )


def _unmatched_region(evidence: Evidence) -> Iterator[Finding]:
    centre = None if evidence.is_plain else evidence.local.unmatched_region()
    if centre is not None:
        place = ", ".join(f"{value:.4g}" for value in evidence.in_world(centre))
        yield Finding(
            f"The region around ({place}) in the reference has no counterpart in the other image, "
            "and may bend the map near it. Mask that region."
        )
