"""Every frame onto one of them: directly, or along a chain of neighbours."""

from dataclasses import replace
from functools import partial

from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.links import Link, composed_maps, far_partners, tied_maps
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.jobs.series.result import (
    NOT_REACHED,
    SeriesResult,
    blank_verdict,
    was_reached,
    with_notes,
)
from napari_laglddmm.jobs.series.steps import run_steps
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import GRADES, Verdict, chained, on_space, uniform_verdict


def register_to_frame(
    request: SeriesRequest, blank: set[int], context: JobContext, keep_if_stopped: bool
) -> SeriesResult:
    """Register each frame to the reference, or in a chain to its neighbour on the way there."""
    frames, settings, space = request.frames, request.settings, request.space
    reference, is_chain = int(request.reference), request.mode == "chain"
    # The frames on each side, outward from the reference.
    sides = [
        [i for i in side if i not in blank]
        for side in (range(reference, -1, -1), range(reference, len(frames)))
    ]
    others = sorted({*sides[0], *sides[1]} - {reference}, key=lambda i: abs(i - reference))

    def inward(index: int, skipped: set[int]) -> int:
        """Return the nearest frame on the way to the reference that is not skipped."""
        step = 1 if index < reference else -1
        return next(i for i in range(index + step, reference + step, step) if i not in skipped)

    def linked(partner_of: dict[int, int], name: str) -> dict[int, Link]:
        pairs = {
            i: partial(Inputs, frames[i], frames[to], None, request.mask)
            for i, to in partner_of.items()
        }
        steps = run_steps(pairs, name, settings, context, keep_if_stopped)
        return {i: Link(partner_of[i], *step) for i, step in steps.items()}

    links = linked({i: inward(i, blank) if is_chain else reference for i in others}, "step")
    # A frame that matches neither neighbour would break the chain, so the next one steps over it.
    failed = {i for i, link in links.items() if link.has_failed}
    detours = {i: inward(i, blank | failed) for i in sorted(failed) if links[i].partner in failed}
    if detours:
        links.update({i: to for i, to in linked(detours, "detour").items() if not to.has_failed})
    is_tied = is_chain and settings.motion != "deformable"
    far = [linked(each, f"tie{n}") for n, each in enumerate(far_partners(sides), 1) if is_tied]
    far = [{i: tie for i, tie in each.items() if tie.verdict.grade == "good"} for each in far]

    at_rest = Transform(Geometry(space, space, (), space.unit), settings)
    transforms, verdicts = {reference: at_rest}, {reference: uniform_verdict("good", {}, space)}
    for i in others:
        if i in links and was_reached(verdicts[links[i].partner]):
            ways = (_inherited(each[i], verdicts) for each in (links, *far) if i in each)
            transforms[i] = links[i].transform
            verdicts[i] = min(ways, key=lambda each: GRADES.index(each.grade))
        else:
            transforms[i], verdicts[i] = at_rest, uniform_verdict("check", NOT_REACHED, space)
    for side in sides if is_chain else ():
        reached = [i for i in side if was_reached(verdicts[i])]
        joined = (
            tied_maps(reached, [links, *far], frames)
            if is_tied
            else composed_maps(reached, links, verdicts, space)
        )
        for i, maps in joined.items():
            geometry = replace(transforms[i].geometry, target=space, maps=maps)
            transforms[i] = replace(transforms[i], geometry=geometry)
    for i in blank:
        transforms[i] = transforms[stand_in := inward(i, blank)]
        verdicts[i] = blank_verdict(stand_in, space)
    in_order = range(len(frames))
    facts = Facts(reference, frozenset(blank))
    return with_notes(
        request,
        tuple(transforms[i] for i in in_order),
        [on_space(verdicts[i], space) for i in in_order],
        facts,
    )


def _inherited(link: Link, verdicts: dict[int, Verdict]) -> Verdict:
    reason = f"It is chained through frame {link.partner}, which is doubtful. See that frame."
    return chained(link.verdict, verdicts[link.partner], reason)
