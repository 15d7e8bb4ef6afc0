"""What to try. The settings choose the advice, and play no part in the grade."""

from typing import NamedTuple

from napari_laglddmm.quality.verdict.measurements import Measurements, restrictions
from napari_laglddmm.settings import Settings
from napari_laglddmm.transforms.verdict import Remedy

ADD_LANDMARKS = Remedy("Add landmark pairs", tool="landmarks")
EDIT_LANDMARKS = Remedy("Edit the landmarks", tool="landmarks")
PAINT_MASK = Remedy("Paint out a region", tool="mask")
ALLOW_MIRROR = Remedy("Allow a mirror image", {"mirror": True, "prealign": "affine"})
AUTOMATIC = Remedy("Use automatic alpha and steps", {"alpha": "auto", "time_steps": "auto"})
# Settings that can hold a match back, with the advice and the title of its button.
_USUAL = {
    "alpha": ("Leave alpha on auto.", "Use automatic alpha"),
    "distance": ("Leave the distance on auto.", "Use the automatic distance"),
    "jacobian_bound": ("Raise the Jacobian's bound.", "Use the usual bound"),
    "max_iterations": ("Allow more iterations.", "Allow more iterations"),
}


class Advice(NamedTuple):
    text: str
    remedies: tuple[Remedy, ...] = ()


def for_the_start(run: Measurements) -> Advice:
    """Advise on a template that lies in the wrong position."""
    if run.pair.reference.landmarks is not None:
        text = "Check that the landmarks are in the same order on both, and look at the overlay."
        return Advice(text, (EDIT_LANDMARKS,))
    if run.pair.is_placed:
        return Advice("Check the initial transform, or leave it out.", (ADD_LANDMARKS,))
    if run.settings.prealign not in ("auto", "affine"):
        remedy = Remedy("Pre-align", {"prealign": "affine"})
        return Advice("Set the pre-alignment to affine.", (remedy,))
    if run.has_moved_far:
        text = "If the template lay about right, set the pre-alignment to none, or give landmarks."
        return Advice(text, (Remedy("Keep the start", {"prealign": "none"}), ADD_LANDMARKS))
    return Advice("Three or four landmark pairs can give the start.", (ADD_LANDMARKS,))


def for_the_match(run: Measurements) -> Advice:
    """Advise on a poor match between images that belong together."""
    for name in restrictions(run.settings):
        text, title = _USUAL[name]
        return Advice(text, (Remedy(title, {name: getattr(Settings(), name)}),))
    text = "Where the doubt is high, mask what is in one image only, or add a landmark pair."
    return Advice(text, (PAINT_MASK, ADD_LANDMARKS))
