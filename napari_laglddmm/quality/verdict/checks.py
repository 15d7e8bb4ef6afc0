"""The table of checks: a measurement, its limits, a code, a reason and its remedies."""

from collections.abc import Callable, Iterable
from math import inf
from typing import NamedTuple

from napari_laglddmm.numerics.constraints import RIGID_TOLERANCE
from napari_laglddmm.quality.verdict import remedies
from napari_laglddmm.quality.verdict.measurements import (
    SMALL_PART,
    STRONG_LEAD,
    Measurements,
    distortion,
)
from napari_laglddmm.quality.verdict.remedies import Advice, for_the_match, for_the_start


class Check(NamedTuple):
    code: str
    measurement: Callable[[Measurements], float]
    limits: tuple[float, float]
    """Above the first the grade is "check", and above the second "failed"."""
    advice: Callable[[Measurements], Iterable[Advice]]
    reason: str
    """Formatted with the measurements as `m`."""


_LEAD = (1.1, STRONG_LEAD)

# Causes come before their symptoms. Only the first of these that is beyond a limit is named.
# fmt: off
CHECKS = (
    Check("stray-landmark", lambda m: m.stray_landmark, (0, inf), remedies.for_a_stray,
          "Landmark {m.stray_landmark} of {m.pair.reference.landmarks.shape[0]} is an outlier."),
    Check("stretch-needed", lambda m: m.lead_of_stretch, (STRONG_LEAD, inf), remedies.for_stretch,
          "The images match much better if the template is scaled or stretched."),
    Check("better-pose", lambda m: m.lead("elsewhere"), _LEAD, for_the_start,
          "The images match better at another rotation or position."),
    Check("mirror-image", lambda m: m.lead("mirrored"), _LEAD, remedies.for_a_mirror,
          "The template may be a mirror image: it matches better flipped."),
    Check("no-match", lambda m: m.chance_over_score, (0.7, 0.85), for_the_start,
          "The images agree little better than they do at wrong poses. Check that they show the "
          "same thing, and their spacings."),
    Check("wrong-spacing", lambda m: max(distortion(m.state.matrix), m.lead("rescaled")),
          (1, inf), remedies.for_spacing,
          "The spacings look wrong: the template has to be stretched or scaled more than twofold."),
    Check("ambiguous-pose", lambda m: m.ambiguity, (0.9, inf), for_the_start,
          "The images match nearly as well at another rotation or position, so this may be wrong."),
    Check("small-overlap", lambda m: 1 - m.overlap, (0.8, inf), remedies.for_overlap,
          "Only {m.overlap:.0%} of the smaller image lies on the other, within any masks."),
    Check("volume-change", lambda m: m.doubtful_growth, (1, inf), remedies.for_growth,
          "Volumes change {m.doubtful_growth:.2f}-fold, though a rigid map matches fairly well."),
    Check("piece-bent", lambda m: m.bend_of_pieces, (RIGID_TOLERANCE, inf), remedies.for_pieces,
          "A piece that should stay rigid changes its shape by {m.bend_of_pieces:.1f} voxels."),
    Check("shapes-differ", lambda m: 1 - m.dice, (0.1, 0.3), for_the_match,
          "The two shapes overlap by only {m.dice:.0%} (Dice)."),
    Check("unsupported-motion", lambda m: m.unsupported_motion, (0.01, 0.05), for_the_match,
          "The map moves the template in a way that the finer detail does not bear out."),
    Check("unmatched-region", lambda m: m.unmatched_share, (SMALL_PART, inf), for_the_match,
          "{m.unmatched_share:.0%} of the structure does not match, though the rest does. It lies "
          "around ({m.unmatched_position}) in the reference."),
)
# Folds are named beside any of those.
FOLDS = Check("folds", lambda m: m.state.record.folds / m.pair.reference.grid.size, (0, 0.02),
              remedies.for_folds, "The map folds at {m.state.record.folds:,} voxels: there it "
              "turns space inside out and cannot be undone.")
# fmt: on
