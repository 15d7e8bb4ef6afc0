"""Checks that the images match there, and that the map between them can be believed."""

from collections.abc import Iterator

import numpy as np

from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.quality.verdict.doubt import EXACT
from napari_laglddmm.quality.verdict.evidence import Evidence
from napari_laglddmm.quality.verdict.finding import (
    ADD_LANDMARKS,
    EDIT_LANDMARKS,
    PAINT_MASK,
    Finding,
    beyond,
)
from napari_laglddmm.quality.verdict.landmarks import are_consistent, stray_pair
from napari_laglddmm.quality.verdict.place_checks import is_fluke
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.plan import make_plan
from napari_laglddmm.transforms.verdict import Remedy

# Each pair of limits is for "check", and then for "failed".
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
_FOLDED_SHARE = 0.02
# In the reverse run's cells.
_LANDMARK_MISS = 2.0
_CONFIRMING_MISMATCH = 0.15
_FEW_ITERATIONS = 20
_TOO_STIFF = 20.0
# A bound below the first is tight. It is felt from the second share on, in logarithms.
_TIGHT_BOUND, _NEAR_BOUND = 3.0, 0.6
_AUTOMATIC_ALPHA = Remedy("Use automatic alpha", {"alpha": "auto"})


def stray_landmark(evidence: Evidence) -> Iterator[Finding]:
    if not (pairs := evidence.landmarks):
        return
    reverse, local, against = evidence.reverse, evidence.local, "the others"
    index, structured = stray_pair(*pairs), local.at(local.structure, pairs[0]) > 0.5
    # A strong bend sets a right pair apart from the others too, but the images agree around it.
    agrees = local.at(local.mismatch, pairs[0]) < _CONFIRMING_MISMATCH
    if index is not None and structured[index] and agrees[index]:
        index = None
    if reverse and evidence.placement.proof > 1:
        misses = np.linalg.norm(reverse.move(pairs[1]) - pairs[0], axis=1) / reverse.cell
        opposed = np.flatnonzero((misses > _LANDMARK_MISS) & structured & ~agrees)
        if index is not None and misses[index] < _LANDMARK_MISS / 2:
            index = None
        if index is None and len(opposed) == 1:
            index, against = int(opposed[0]), "the images"
    if index is not None:
        yield Finding(
            f"Landmark {index + 1} of {len(pairs[0])} disagrees with {against}. "
            "Check that pair, and correct or remove it.",
            remedies=(EDIT_LANDMARKS,),
        )


def no_match(evidence: Evidence) -> Iterator[Finding]:
    if evidence.is_plain:
        dice = evidence.silhouette_dice
        advice, remedies = _cure(evidence)
        reason = f"The two shapes overlap by only {dice:.0%} (Dice). {advice}"
        yield from beyond(1 - dice, _UNCOVERED, Finding(reason, remedies=remedies))
        return
    reverse, pairs = evidence.reverse, evidence.landmarks
    is_borne_out = (
        reverse is not None
        and reverse.unseen_agreement > _PROVING_DETAIL
        and not any(finding.is_fatal for finding in disagreement(evidence))
    ) or min(evidence.placement.own.correlation, evidence.overlap) > _ALIKE
    shortfall = evidence.placement.shortfall
    if is_borne_out or (shortfall <= _UNPROVEN[0] and not is_fluke(evidence)):
        return
    if pairs and are_consistent(*pairs):
        yield Finding(
            "The map follows the landmarks, but the images do not confirm it. Look at the overlay "
            "between the landmarks, and add more where it is off.",
            remedies=(EDIT_LANDMARKS,),
        )
        return
    remedy = "check the landmarks' order" if pairs else "give three or four landmark pairs"
    yield Finding(
        "The images agree no better than unrelated ones can. Check that they show the same "
        f"thing, and their spacings. If both are right, {remedy}.",
        is_fluke(evidence)
        or shortfall > _UNPROVEN[1]
        or any(each.is_fatal for each in disagreement(evidence)),
        (EDIT_LANDMARKS if pairs else ADD_LANDMARKS,),
    )


def disagreement(evidence: Evidence) -> Iterator[Finding]:
    misses, limits = evidence.round_trip_misses(evidence.shared_points), ROUND_TRIP[evidence.ndim]
    if not misses.size:
        reason = "The result leaves the images apart. Give a few landmark pairs."
        yield Finding(reason, True, (ADD_LANDMARKS,))
    elif np.median(misses) > limits[0] or (misses > limits[1]).mean() > _STRAYING_SHARE:
        advice, remedies = _cure(evidence)
        yield Finding(
            f"A second run, from the other image, disagrees over {(misses > limits[0]).mean():.0%} "
            f"of the structure. {advice}",
            # Where most of the detail agrees this closely, it is the coarse run that lost its way.
            bool(np.median(misses) > limits[1]) and evidence.local.agreement < EXACT,
            remedies,
        )


def _cure(evidence: Evidence) -> tuple[str, tuple[Remedy, ...]]:
    """Name the likeliest cure for a poor match between images that belong together."""
    settings, kind = evidence.settings, evidence.survey.kind
    if settings.distance != "auto" and kind == "different contrasts":
        if not distance_class(settings.distance).across_contrasts:
            advice = "The contrasts differ, so set the distance to mi."
            return advice, (Remedy("Use mutual information", {"distance": "mi"}),)
    elif settings.distance not in ("auto", model_of(settings).distances[kind]):
        remedy = Remedy("Use the automatic distance", {"distance": "auto"})
        return "Leave the distance on auto.", (remedy,)
    if settings.max_iterations < _FEW_ITERATIONS:
        usual = {"max_iterations": Settings().max_iterations}
        return "Allow more iterations.", (Remedy("Allow more iterations", usual),)
    if settings.alpha != "auto":
        return "Leave alpha on auto.", (_AUTOMATIC_ALPHA,)
    if evidence.landmarks:
        return "Check the landmarks where the doubt is high.", (EDIT_LANDMARKS,)
    advice = "Where the doubt is high, add landmarks, or mask what is in one image only."
    return advice, (ADD_LANDMARKS, PAINT_MASK)


def too_stiff(evidence: Evidence) -> Iterator[Finding]:
    """A map that may hardly bend misses by less than the second run can see."""
    settings = evidence.settings
    if settings.alpha == "auto" or settings.scheme == "paper" or evidence.is_plain:
        return
    plan = make_plan(evidence.pair, settings, evidence.survey)
    # Under squared differences, automatic alpha starts far below where it may end.
    is_stiff = plan.distance != "ssd" and plan.alpha > _TOO_STIFF * plan.weakest_alpha
    if is_stiff and evidence.local.agreement < EXACT:
        yield Finding(
            f"Alpha is {plan.alpha / plan.weakest_alpha:,.0f} times what auto starts from, and the "
            "detail still differs. Lower it, unless you want the map this stiff.",
            remedies=(_AUTOMATIC_ALPHA,),
        )


def too_tight(evidence: Evidence) -> Iterator[Finding]:
    """The same, where it is a lowered bound on the Jacobian that holds the map back."""
    settings, record = evidence.settings, evidence.state.record
    if settings.alpha != "auto" or settings.jacobian_bound >= _TIGHT_BOUND or evidence.is_plain:
        return
    reach = max(record.jacobian_max, 1 / record.jacobian_min)
    if reach > settings.jacobian_bound**_NEAR_BOUND and evidence.local.agreement < EXACT:
        yield Finding(
            f"The map is held back by the Jacobian's bound of {settings.jacobian_bound:g}, and the "
            "detail still differs. Raise it, unless the volume truly changes so little.",
            remedies=(
                Remedy("Use the usual bound", {"jacobian_bound": Settings().jacobian_bound}),
            ),
        )


def unmatched_region(evidence: Evidence) -> Iterator[Finding]:
    centre = None if evidence.is_plain else evidence.local.unmatched_region()
    if centre is not None:
        place = ", ".join(f"{value:.4g}" for value in evidence.in_world(centre))
        share = max(evidence.local.unmatched_share, 0.01)
        yield Finding(
            f"{share:.0%} of the structure does not match, though the rest does. The largest part "
            f"is around ({place}) in the reference. If it is in one image only, mask that region. "
            "If it has moved far, add a landmark pair there.",
            remedies=(PAINT_MASK, ADD_LANDMARKS),
        )


def folding(folds: int, voxels: int) -> Iterator[Finding]:
    if folds:
        yield Finding(
            f"The map folds at {folds:,} voxels: there it turns space inside out and cannot be "
            "undone. Raise alpha or the time steps, or leave both on auto.",
            folds > _FOLDED_SHARE * voxels,
            (Remedy("Use automatic alpha and steps", {"alpha": "auto", "time_steps": "auto"}),),
        )
