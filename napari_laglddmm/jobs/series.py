"""Every frame of a series onto one of them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.images.image import (
    Image,
    as_stack,
    grid_of,
    header_of,
    is_lazy,
    stack_shape,
    with_data,
    with_header,
)
from napari_laglddmm.images.space import Space
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.blank_frames import blank_frames
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.presets import PRESETS
from napari_laglddmm.settings import Settings, chosen_settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.transform import Transform, load_transform
from napari_laglddmm.transforms.verdict import (
    Verdict,
    load_verdict,
    save_verdict,
    tally,
    uniform_verdict,
    worst_of,
)

Mode = Literal["fixed", "chain"]
_VERDICT = ".verdict.npz"
_NOT_REACHED = ("Stopped before this frame was registered, so it is left as it was.",)


@dataclass(frozen=True, eq=False)
class SeriesResult:
    """A registered series. `transforms[i]` carries frame `i` onto the reference frame."""

    transforms: tuple[Transform, ...]
    stack: Image
    verdicts: tuple[Verdict, ...] = ()
    notes: tuple[str, ...] = ()
    """Each frame that was blank, or whose grade is not good, with the reasons."""

    @cached_property
    def warped(self) -> Image:
        """All frames and channels on the reference frame. Lazy if the stack is."""
        frames = [t.apply(self.stack.frame(i)).data for i, t in enumerate(self.transforms)]
        return with_data(
            self.stack, da.stack(frames) if is_lazy(self.stack.data) else np.stack(frames)
        )

    @cached_property
    def sum(self) -> Image:
        """The motion-corrected sum. In the mass model it holds the activity of all the frames."""
        total = self.warped.data.sum(0, dtype=np.float64).astype(np.float32)
        summed = with_data(self.stack, total, stack_axes=self.stack.stack_axes[1:])
        return with_header(summed, timing=None, is_gated_activity=False)


class _Link(NamedTuple):
    """One frame's registration to its partner."""

    partner: int
    transform: Transform
    verdict: Verdict

    @property
    def has_failed(self) -> bool:
        return self.verdict.grade == "failed"


def register_frames(
    image: Image,
    reference: int,
    mode: Mode,
    channel: int | None,
    settings: Settings,
    context: JobContext,
    keep_if_stopped: bool = False,
) -> SeriesResult:
    """Register each frame to the reference, or in a chain to its neighbour on the way there.

    With `keep_if_stopped`, cancelling gives the frames that are finished, and the others unmoved.
    """
    stack = as_stack(image)
    count = _frame_count(stack, reference, mode, channel)
    reference %= count

    def frame(index: int) -> Image:
        return stack.frame(index) if channel is None else stack.frame(index, channel)

    blank = blank_frames([frame(i) for i in range(count)], context.checkpoint)
    if reference in blank:
        raise InputError(
            f"Frame {reference} is constant or holds only noise. Choose another as the reference."
        )
    outward = sorted(set(range(count)) - {reference}, key=lambda i: abs(i - reference))
    others = [i for i in outward if i not in blank]

    def inward(index: int, skipped: set[int]) -> int:
        """Return the nearest frame on the way to the reference that is not skipped."""
        step = 1 if index < reference else -1
        return next(i for i in range(index + step, reference + step, step) if i not in skipped)

    def linked(partners: dict[int, int], name: str) -> dict[int, _Link]:
        folder = context.folder and context.folder.resolve()
        paths = {i: folder and folder / f"{name}_{i:04}.laglddmm" for i in partners}
        done = {i: _load(path) for i, path in paths.items() if path and _is_saved(path)}
        jobs = {
            i: partial(_register, i, Inputs(frame(i), frame(partner)), settings, paths[i])
            for i, partner in partners.items()
            if i not in done
        }
        indices = list(jobs)
        with suppress(*[Cancelled] * keep_if_stopped):
            context.run(list(jobs.values()), keep=lambda n, step: done.update({indices[n]: step}))
        return {i: _Link(partners[i], *step) for i, step in done.items()}

    links = linked({i: reference if mode == "fixed" else inward(i, blank) for i in others}, "step")
    # A frame that matches neither neighbour would break the chain, so the next one steps over it.
    failed = {i for i, link in links.items() if link.has_failed}
    detours = {i: inward(i, blank | failed) for i in sorted(failed) if links[i].partner in failed}
    if detours:
        links.update({i: to for i, to in linked(detours, "detour").items() if not to.has_failed})

    space = Space.of(stack)
    transforms = {reference: Transform(Geometry(space, space, (), stack.unit), settings)}
    verdicts = {reference: uniform_verdict("good", (), space)}
    for i in others:
        if i not in links or verdicts[links[i].partner].reasons == _NOT_REACHED:
            transforms[i], verdicts[i] = (
                transforms[reference],
                uniform_verdict("check", _NOT_REACHED, space),
            )
            continue
        partner, step, verdict = links[i]
        maps = transforms[partner].geometry.maps + step.geometry.maps
        transforms[i] = replace(step, geometry=replace(step.geometry, maps=maps))
        inherited = f"It is chained through frame {partner}, which is doubtful. See that frame."
        reasons = verdict.reasons + (inherited,) * (verdicts[partner].grade != "good")
        verdicts[i] = worst_of([verdict, verdicts[partner]], reasons)
    for i in blank:
        transforms[i] = transforms[stand_in := inward(i, blank)]
        reason = (
            f"It is constant or holds only noise, so it takes the transform of frame {stand_in}. "
            "Leave it out of any analysis."
        )
        verdicts[i] = uniform_verdict("check", (reason,), space)
    notes = tuple(
        f"Frame {i} ({verdict.grade}): {' '.join(verdict.reasons)}"
        for i, verdict in sorted(verdicts.items())
        if verdict.grade != "good" and verdict.reasons != _NOT_REACHED
    )
    frames = range(count)
    return SeriesResult(
        tuple(transforms[i] for i in frames), stack, tuple(verdicts[i] for i in frames), notes
    )


def finished_frames(series: SeriesResult) -> list[int]:
    """Return the frames that were reached before the series was stopped, or all."""
    return [i for i, verdict in enumerate(series.verdicts) if verdict.reasons != _NOT_REACHED]


def series_summary(series: SeriesResult) -> str:
    """Count the grades, and list the frames that are not good."""
    folds = sum(each.history[-1].folds for each in series.transforms if each.history)
    finished, count = finished_frames(series), len(series.transforms)
    grades = tally([series.verdicts[i].grade for i in finished])
    lines = [f"{grades}. Registered {len(finished)} frames, with {folds or 'no'} folds."]
    if len(finished) < count:
        left = sorted(set(range(count)) - set(finished))
        lines.append(f"Stopped early. Left as they were: frames {', '.join(map(str, left))}.")
    return "\n".join([*lines, *series.notes])


def save_transforms(series: SeriesResult, folder: Path) -> None:
    """Write a file for each finished frame."""
    for index in finished_frames(series):
        series.transforms[index].save(folder / transform_name(index))


def transform_name(frame: int) -> str:
    return f"frame_{frame:04}.laglddmm"


def series_settings(
    stack: Image, settings: Settings | None, preset: str | None, overrides: dict[str, Any]
) -> Settings:
    """Return the chosen settings. Gates of PET keep their activity, unless a model was chosen."""
    is_open = settings is None and PRESETS.get(preset or "", {}).get("scheme") != "paper"
    implied = {"model": "mass"} if is_open and header_of(stack).is_gated_activity else {}
    return chosen_settings(settings, preset, {**implied, **overrides})


def activity_summary(series: SeriesResult) -> str:
    """Say how much of the frames' activity the corrected sum holds."""
    stack, unit = series.stack, header_of(series.stack).value_unit
    before, after = (float(np.nansum(each.data, dtype=np.float64)) for each in (stack, series.sum))
    share = f"{after / (before or 1):.1%} of the frames' activity"
    if unit != "Bq/ml" or stack.unit != "mm" or grid_of(stack).ndim != 3:
        return f"The corrected sum holds {share}: {after:.6g} {unit or 'in all'}."
    megabecquerels, count = after * grid_of(stack).cell_volume / 1e9, len(series.transforms)
    return (
        f"The corrected sum holds {share}: {megabecquerels:.4g} MBq, or "
        f"{megabecquerels / count:.4g} MBq for each of its {count} frames."
    )


def _frame_count(stack: Image, reference: int, mode: str, channel: int | None) -> int:
    count, *channels = stack_shape(stack) or (1,)
    if count < 2:
        raise InputError(
            "A series needs at least two frames along its "
            f"first axis, not shape {stack.data.shape}."
        )
    if not -count <= reference < count or mode not in ("fixed", "chain"):
        raise InputError(
            f"The reference must be one of the {count} frames and the mode "
            f"'fixed' or 'chain', not {reference} and {mode!r}."
        )
    if channel is None and np.prod(channels) > 1:
        raise InputError(
            f"The series has {channels[0]} channels. Choose the channel to register on."
        )
    return count


def _register(
    index: int, inputs: Inputs, settings: Settings, path: Path | None, checkpoint: Checkpoint
) -> tuple[Transform, Verdict]:
    try:
        result = Registration(inputs, settings, JobContext(checkpoint)).finish()
    except InputError as error:
        raise InputError(f"Frame {index}: {error}") from None
    if path is None:
        return result.transform, result.verdict
    save_verdict(result.verdict, path.with_suffix(_VERDICT))
    result.transform.save(path)
    return _load(path)


def _is_saved(path: Path) -> bool:
    return path.exists() and path.with_suffix(_VERDICT).exists()


def _load(path: Path) -> tuple[Transform, Verdict]:
    transform = load_transform(path)
    return transform, load_verdict(path.with_suffix(_VERDICT), transform.geometry.target)
