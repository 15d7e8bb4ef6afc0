"""What to try. The settings choose the advice, and play no part in the grade.

Each function lists advice in order. The first that would change something is given.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.quality.verdict.measurements import Measurements, restrictions
from napari_laglddmm.settings import Settings
from napari_laglddmm.transforms.verdict import Remedy

ADD_LANDMARKS = Remedy("Add landmark pairs", tool="landmarks")
EDIT_LANDMARKS = Remedy("Edit the landmarks", tool="landmarks")
PAINT_MASK = Remedy("Paint out a region", tool="mask")
# Settings that can hold a match back, with the advice and the title of its button.
_USUAL = {
    "along": ("Allow motion along every axis.", "Move along any axis"),
    "alpha": ("Leave alpha on auto.", "Use automatic alpha"),
    "distance": ("Leave the distance on auto.", "Use the automatic distance"),
    "regularizer": ("Let volumes change.", "Let volumes change"),
    "jacobian_bound": ("Raise the Jacobian's bound.", "Use the usual bound"),
    "max_iterations": ("Allow more iterations.", "Allow more iterations"),
}


class Advice(NamedTuple):
    text: str
    remedies: tuple[Remedy, ...] = ()


def _change(text: str, title: str, *others: Remedy, **changes: object) -> Advice:
    return Advice(text, (Remedy(title, changes), *others))


def _always(text: str, *remedies: Remedy) -> Callable[[Measurements], list[Advice]]:
    return lambda _: [Advice(text, remedies)]


for_a_stray = _always("Check that pair, and correct or remove it.", EDIT_LANDMARKS)
for_spacing = _always("Check each image's spacing and unit.")
for_overlap = _always("If more should, give three or four landmark pairs.", ADD_LANDMARKS)
for_pieces = _always("Leave a few voxels between the rigid pieces, or join them.")


def for_stretch(run: Measurements) -> list[Advice]:
    text = "Check the spacings, or set the motion to affine."
    return [_change(text, "Allow a stretch", motion="affine"), *for_spacing(run)]


def for_the_start(run: Measurements) -> Iterator[Advice]:
    """Advise on a template that lies in the wrong position."""
    if run.settings.motion == "translation" and run.lead("elsewhere") > 1:
        yield _change("Set the motion to rigid.", "Allow a rotation", motion="rigid")
    if run.pair.reference.landmarks is not None:
        text = "Check that the landmarks are in the same order on both, and look at the overlay."
        yield Advice(text, (EDIT_LANDMARKS,))
    if run.pair.is_placed:
        yield Advice("Check the initial transform, or leave it out.", (ADD_LANDMARKS,))
    if run.pair.within:
        yield Advice("Register the whole image first, and start from that result.")
    yield _change(*_USUAL["along"], along="any")
    if run.settings.prealign != "auto":
        yield _change("Set the pre-alignment to affine.", "Pre-align", prealign="affine")
    if run.settings.prealign in ("none", "translation"):
        yield _change("Leave the pre-alignment on auto.", "Pre-align", prealign="auto")
    if run.has_moved_far:
        text = "If the template lay about right, set the pre-alignment to none, or give landmarks."
        yield _change(text, "Keep the start", ADD_LANDMARKS, prealign="none")
    yield Advice("Three or four landmark pairs can give the start.", (ADD_LANDMARKS,))


def for_a_mirror(run: Measurements) -> Iterator[Advice]:
    text = "If a flip is possible, allow a mirror image, with the pre-alignment on."
    start = "affine" if run.settings.prealign == "affine" else "auto"
    yield _change(text, "Allow a mirror image", mirror=True, prealign=start)
    yield Advice("Check its orientation, and flip it first if need be.")


def for_the_match(run: Measurements) -> Iterator[Advice]:
    """Advise on a poor match between images that belong together."""
    for name in restrictions(run.settings):
        if name != "distance" or run.automatic_distances[0] != run.settings.distance:
            yield _change(*_USUAL[name], **{name: getattr(Settings(), name)})
    if run.pair.within or run.pair.pieces:
        yield Advice("Look whether a rigid piece, the region or a landmark holds it back there.")
    text = "Where the doubt is high, mask what is in one image only, or add a landmark pair."
    yield Advice(text, (PAINT_MASK, ADD_LANDMARKS))


def for_growth(run: Measurements) -> Iterator[Advice]:
    text = "If both show one subject, set {}. Or mask what is in one image only."
    if run.bends:
        name = f"the regulariser to {INCOMPRESSIBLE}"
        yield _change(text.format(name), "Keep the volume", PAINT_MASK, regularizer=INCOMPRESSIBLE)
    yield _change(text.format("the motion to rigid"), "Move rigidly", PAINT_MASK, motion="rigid")
    yield Advice("Mask what is in one image only.", (PAINT_MASK,))


def for_folds(run: Measurements) -> Iterator[Advice]:
    text = "Raise alpha or the time steps, or leave both on auto."
    yield _change(text, "Use automatic alpha and steps", alpha="auto", time_steps="auto")
    yield Advice("Check the initial transform, which may fold itself." * run.pair.is_placed)
