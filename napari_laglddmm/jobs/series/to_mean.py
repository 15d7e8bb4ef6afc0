"""Every frame onto the series' own mean, which gets sharper with each round."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.images.image import Image, grid_of, single_frame, with_data
from napari_laglddmm.images.pyramids import read_grey
from napari_laglddmm.images.space import Space
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.jobs.series.result import NOT_REACHED, SeriesResult, blank_verdict, with_notes
from napari_laglddmm.jobs.series.steps import Step, run_steps
from napari_laglddmm.jobs.series.totals import FrameSum, covered
from napari_laglddmm.jobs.shared_budget import within_budget
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.memory import grid_within_budget
from napari_laglddmm.solver.plan import align
from napari_laglddmm.solver.preparation import prepare
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import AffineMap, Map
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.series.mean_motion import centring
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import GRADES, Verdict, on_space, uniform_verdict

_ROUNDS = 3
# A frame would cling to its own noise in the mean. With fewer frames than this it stays in all the
# same, since each would move by too much toward the few others.
_FEWEST_TO_LEAVE_OUT = 5
_STOPPED = "Stopped after round {} of {}, so the mean may still be blurred. Let it finish."
Chains = dict[int, tuple[Map, ...]]


def register_to_mean(
    request: SeriesRequest, blank: set[int], context: JobContext, keep_if_stopped: bool
) -> SeriesResult:
    """Register the frames to their mean, take their mean motion out, and average them again."""
    frames, settings = request.frames, request.settings
    lit, space = [i for i in range(len(frames)) if i not in blank], request.space

    def in_place(maps: tuple[Map, ...], found: Transform | None = None) -> Transform:
        geometry = Geometry(space, space, maps, space.unit)
        return replace(found, geometry=geometry) if found else Transform(geometry, settings)

    def to_mean(name: str, part: int, leaves_out: bool) -> dict[int, Step]:
        pairs = _pairs(request, current, counted, leaves_out, context.checkpoint)
        return run_steps(pairs, name, settings, _part(context, part), False)

    def matched(steps: dict[int, Step]) -> list[int]:
        kept = [i for i in lit if steps[i][1].grade != "failed"]
        return kept if 2 * len(kept) > len(lit) else lit

    transforms = {i: in_place(()) for i in lit}
    verdicts = dict.fromkeys(lit, uniform_verdict("check", NOT_REACHED, space))
    with suppress(*[Cancelled] * keep_if_stopped):
        placed = _centred(_rough_places(request, lit, _part(context, 0)), lit)
        current, counted = {i: in_place(maps) for i, maps in placed.items()}, lit
        for number in range(1, _ROUNDS + 1):
            is_many = len(counted) >= _FEWEST_TO_LEAVE_OUT
            # Any frame matches a mean of few that it is part of, so it is judged by the others.
            is_judged_apart = not is_many and number in (1, _ROUNDS)
            if is_judged_apart:
                judged = to_mean(f"others{number}", number, True)
                counted = matched(judged)
            steps = to_mean(f"mean{number}", number, is_many)
            if is_many:
                judged, counted = steps, matched(steps)
            chains = _centred({i: step[0].geometry.maps for i, step in steps.items()}, counted)
            transforms = current = {i: in_place(chains[i], steps[i][0]) for i in lit}
            early = uniform_verdict(
                "check", {"unfinished": _STOPPED.format(number, _ROUNDS)}, space
            )
            verdicts = {
                i: early if number < _ROUNDS else _worse(steps[i], judged[i], space) for i in lit
            }
    for i in blank:
        stand_in = min(lit, key=lambda other: abs(other - i))
        transforms[i], verdicts[i] = transforms[stand_in], blank_verdict(stand_in, space)
    in_order, facts = range(len(frames)), Facts(None, frozenset(blank))
    return with_notes(
        request, tuple(transforms[i] for i in in_order), [verdicts[i] for i in in_order], facts
    )


def _worse(first: Step, second: Step, space: Space) -> Verdict:
    return on_space(max(first[1], second[1], key=lambda each: GRADES.index(each.grade)), space)


def _part(context: JobContext, number: int) -> JobContext:
    """Return the context of one round, which reports its progress within the whole."""

    def progress(done: int, total: int) -> None:
        context.progress(number * total + done, (_ROUNDS + 1) * total)

    return replace(context, progress=progress)


def _centred(chains: Chains, counted: list[int]) -> Chains:
    first = centring([chains[i] for i in counted])
    return {i: first + maps for i, maps in chains.items()}


def _rough_places(request: SeriesRequest, lit: list[int], context: JobContext) -> Chains:
    """Lay the frames on the middle one: a plain mean of frames that lie far apart is a smear."""
    middle = request.frames[lit[len(lit) // 2]]
    pairs = {i: Inputs(request.frames[i], middle, reference_mask=request.mask) for i in lit}
    places = context.run([partial(_place, *each, request.settings) for each in pairs.items()])
    return {i: (AffineMap(matrix),) for i, matrix in zip(lit, places, strict=True)}


def _place(index: int, inputs: Inputs, settings: Settings, checkpoint: Checkpoint) -> Array:
    """Return the pre-alignment of one frame."""
    try:
        with within_budget(lambda: (inputs, None), settings, checkpoint):
            pair = prepare(inputs, settings, checkpoint)
            alignment = align(pair, settings, checkpoint)
    except InputError as error:
        raise InputError(f"Frame {index}: {error}") from None
    matrix = alignment.matrix
    return pair.plane.lift_matrix(matrix) if pair.plane else matrix


def _pairs(
    request: SeriesRequest,
    transforms: Mapping[int, Transform],
    counted: list[int],
    leaves_out: bool,
    checkpoint: Checkpoint,
) -> dict[int, Any]:
    """Return, for each frame, what makes its pair with the mean of the counted frames."""
    frames, settings = request.frames, request.settings

    def warped() -> Any:
        for i in counted:
            checkpoint()
            yield _warped(frames[i], transforms[i], settings).data

    total, own = FrameSum.of(warped()), set(counted) if leaves_out else set()
    return {
        i: partial(_pair, frames[i], transform, total, i in own, request.mask, settings)
        for i, transform in transforms.items()
    }


def _pair(
    frame: Image,
    transform: Transform,
    total: FrameSum,
    leaves_out: bool,
    mask: Image | None,
    settings: Settings,
) -> Inputs:
    own = _warped(frame, transform, settings)
    mean = (total.without(own.data) if leaves_out else total).mean()
    return Inputs(frame, with_data(own, mean), reference_mask=mask)


def _warped(frame: Image, transform: Transform, settings: Settings) -> Image:
    """Return a frame's brightness in the mean's place, as finely as the budget allows."""
    frame, target = single_frame(frame), transform.geometry.target.grid
    values, grid = read_grey(frame, grid_within_budget(grid_of(frame), settings), np.float32)
    grey = with_data(frame, values, affine=grid.to_world, rgb=False)
    onto = grid if target.matches(grid_of(frame)) else grid_within_budget(target, settings)
    like = with_data(grey, np.broadcast_to(np.float32(0), onto.shape), affine=onto.to_world)
    return covered(transform, grey, like=like)
