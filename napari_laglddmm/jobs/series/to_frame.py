"""Every frame onto one of them: directly, or along a chain of neighbours."""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image
from napari_laglddmm.images.space import Space
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.result import (
    NOT_REACHED,
    SeriesResult,
    blank_verdict,
    was_reached,
    with_notes,
)
from napari_laglddmm.jobs.series.steps import run_steps
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import Verdict, chained, uniform_verdict

Mode = Literal["fixed", "chain"]


class _Link(NamedTuple):
    """One frame's registration to its partner."""

    partner: int
    transform: Transform
    verdict: Verdict

    @property
    def has_failed(self) -> bool:
        return self.verdict.grade == "failed"


def register_to_frame(
    stack: Image,
    frames: list[Image],
    blank: set[int],
    reference: int,
    mode: Mode,
    settings: Settings,
    context: JobContext,
    keep_if_stopped: bool,
) -> SeriesResult:
    """Register each frame to the reference, or in a chain to its neighbour on the way there."""
    if reference in blank:
        raise InputError(
            f"Frame {reference} is constant or holds only noise. Choose another as the reference."
        )
    outward = sorted(set(range(len(frames))) - {reference}, key=lambda i: abs(i - reference))
    others = [i for i in outward if i not in blank]

    def inward(index: int, skipped: set[int]) -> int:
        """Return the nearest frame on the way to the reference that is not skipped."""
        step = 1 if index < reference else -1
        return next(i for i in range(index + step, reference + step, step) if i not in skipped)

    def linked(partners: dict[int, int], name: str) -> dict[int, _Link]:
        pairs = {i: partial(Inputs, frames[i], frames[to]) for i, to in partners.items()}
        steps = run_steps(pairs, name, settings, context, keep_if_stopped)
        return {i: _Link(partners[i], *step) for i, step in steps.items()}

    links = linked({i: reference if mode == "fixed" else inward(i, blank) for i in others}, "step")
    # A frame that matches neither neighbour would break the chain, so the next one steps over it.
    failed = {i for i, link in links.items() if link.has_failed}
    detours = {i: inward(i, blank | failed) for i in sorted(failed) if links[i].partner in failed}
    if detours:
        links.update({i: to for i, to in linked(detours, "detour").items() if not to.has_failed})

    space = Space.of(stack)
    transforms = {reference: Transform(Geometry(space, space, (), stack.unit), settings)}
    verdicts = {reference: uniform_verdict("good", {}, space)}
    for i in others:
        if i not in links or not was_reached(verdicts[links[i].partner]):
            transforms[i], verdicts[i] = (
                transforms[reference],
                uniform_verdict("check", NOT_REACHED, space),
            )
            continue
        partner, step, verdict = links[i]
        maps = transforms[partner].geometry.maps + step.geometry.maps
        transforms[i] = replace(step, geometry=replace(step.geometry, maps=maps))
        inherited = f"It is chained through frame {partner}, which is doubtful. See that frame."
        verdicts[i] = chained(verdict, verdicts[partner], inherited)
    for i in blank:
        transforms[i] = transforms[stand_in := inward(i, blank)]
        verdicts[i] = blank_verdict(stand_in, space)
    return with_notes(stack, transforms, verdicts, blank)
