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
from napari_laglddmm.jobs.series.mean_motion import centring
from napari_laglddmm.jobs.series.result import (
    NOT_REACHED,
    FrameSum,
    SeriesResult,
    blank_verdict,
    covered,
    with_notes,
)
from napari_laglddmm.jobs.series.steps import run_steps
from napari_laglddmm.jobs.shared_budget import within_budget
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.memory import grid_within_budget
from napari_laglddmm.solver.plan import align
from napari_laglddmm.solver.preparation import prepare
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import AffineMap, Map
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import on_space, uniform_verdict

_ROUNDS = 3
# A frame would cling to its own noise in the mean. With fewer frames than this it stays in all the
# same, since each would move by too much toward the few others.
_FEWEST_TO_LEAVE_OUT = 5
_STOPPED = "Stopped after round {} of {}, so the mean may still be blurred. Let it finish."
Chains = dict[int, tuple[Map, ...]]


def register_to_mean(
    stack: Image,
    frames: list[Image],
    blank: set[int],
    settings: Settings,
    context: JobContext,
    keep_if_stopped: bool,
) -> SeriesResult:
    """Register the frames to their mean, take their mean motion out, and average them again."""
    lit, space = [i for i in range(len(frames)) if i not in blank], Space.of(stack)
    if len(lit) < 2:
        raise InputError("A mean needs two frames that are not constant or only noise.")
    if settings.blockwise:
        raise InputError("A mean is found within the memory budget. Leave out blockwise.")

    def in_place(maps: tuple[Map, ...], found: Transform | None = None) -> Transform:
        geometry = Geometry(space, space, maps, stack.unit)
        return replace(found, geometry=geometry) if found else Transform(geometry, settings)

    transforms = {i: in_place(()) for i in lit}
    verdicts = dict.fromkeys(lit, uniform_verdict("check", NOT_REACHED, space))
    with suppress(*[Cancelled] * keep_if_stopped):
        placed = _centred(_rough_places(frames, lit, settings, _part(context, 0)), lit)
        current, counted = {i: in_place(maps) for i, maps in placed.items()}, lit
        for number in range(1, _ROUNDS + 1):
            pairs = _pairs(frames, current, counted, settings, context.checkpoint)
            steps = run_steps(pairs, f"mean{number}", settings, _part(context, number), False)
            matched = [i for i in lit if steps[i][1].grade != "failed"]
            counted = matched if 2 * len(matched) > len(lit) else lit
            chains = _centred({i: step[0].geometry.maps for i, step in steps.items()}, counted)
            transforms = current = {i: in_place(chains[i], steps[i][0]) for i in lit}
            early = uniform_verdict(
                "check", {"unfinished": _STOPPED.format(number, _ROUNDS)}, space
            )
            verdicts = {i: early if number < _ROUNDS else on_space(steps[i][1], space) for i in lit}
    for i in blank:
        stand_in = min(lit, key=lambda other: abs(other - i))
        transforms[i], verdicts[i] = transforms[stand_in], blank_verdict(stand_in, space)
    return with_notes(stack, transforms, verdicts, blank)


def _part(context: JobContext, number: int) -> JobContext:
    """Return the context of one round, which reports its progress within the whole."""

    def progress(done: int, total: int) -> None:
        context.progress(number * total + done, (_ROUNDS + 1) * total)

    return replace(context, progress=progress)


def _centred(chains: Chains, counted: list[int]) -> Chains:
    first = centring([chains[i] for i in counted])
    return {i: first + maps for i, maps in chains.items()}


def _rough_places(
    frames: list[Image], lit: list[int], settings: Settings, context: JobContext
) -> Chains:
    """Lay the frames on the middle one: a plain mean of frames that lie far apart is a smear."""
    middle = frames[lit[len(lit) // 2]]
    places = context.run([partial(_place, i, Inputs(frames[i], middle), settings) for i in lit])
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
    frames: list[Image],
    transforms: Mapping[int, Transform],
    counted: list[int],
    settings: Settings,
    checkpoint: Checkpoint,
) -> dict[int, Any]:
    """Return, for each frame, what makes its pair with the mean of the counted frames."""

    def warped() -> Any:
        for i in counted:
            checkpoint()
            yield _warped(frames[i], transforms[i], settings).data

    total, is_many = FrameSum.of(warped()), len(counted) >= _FEWEST_TO_LEAVE_OUT
    return {
        i: partial(_pair, frames[i], transform, total, is_many and i in counted, settings)
        for i, transform in transforms.items()
    }


def _pair(
    frame: Image, transform: Transform, total: FrameSum, leaves_out: bool, settings: Settings
) -> Inputs:
    own = _warped(frame, transform, settings)
    return Inputs(frame, with_data(own, (total.without(own.data) if leaves_out else total).mean()))


def _warped(frame: Image, transform: Transform, settings: Settings) -> Image:
    """Return a frame's brightness in the mean's place, as finely as the budget allows."""
    frame = single_frame(frame)
    values, grid = read_grey(frame, grid_within_budget(grid_of(frame), settings), np.float32)
    grey = with_data(frame, values, affine=grid.to_world, rgb=False)
    return covered(transform, grey, like=grey)
