"""Every frame of a series onto one of them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

import dask.array as da
import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_stack, is_lazy, stack_shape, with_data
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.blank_frames import blank_frames
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.transforms.geometry import Geometry, Space
from napari_laglddmm.transforms.transform import Transform, load_transform

Mode = Literal["fixed", "chain"]


@dataclass(frozen=True, eq=False)
class SeriesResult:
    """A registered series. `transforms[i]` carries frame `i` onto the reference frame."""

    transforms: tuple[Transform, ...]
    stack: Image
    notes: tuple[str, ...] = ()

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
        return with_data(self.stack, total, stack_axes=self.stack.stack_axes[1:])


def register_frames(
    image: Image,
    reference: int,
    mode: Mode,
    channel: int | None,
    settings: Settings,
    context: JobContext,
) -> SeriesResult:
    """Register each frame to the reference, or in a chain to its neighbour on the way there."""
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

    def inward(index: int) -> int:
        """Return the nearest frame on the way to the reference that is not blank."""
        step = 1 if index < reference else -1
        return next(i for i in range(index + step, reference + step, step) if i not in blank)

    partners = {i: reference if mode == "fixed" else inward(i) for i in others}
    paths = {
        i: context.folder and context.folder.resolve() / f"step_{i:04}.laglddmm" for i in others
    }
    steps = {i: load_transform(path) for i, path in paths.items() if path and path.exists()}
    unfinished = [i for i in others if i not in steps]
    jobs = [
        partial(_register, i, Inputs(frame(i), frame(partners[i])), settings, paths[i])
        for i in unfinished
    ]
    steps.update(zip(unfinished, context.run(jobs), strict=True))

    space = Space.of(stack)
    transforms = {reference: Transform(Geometry(space, space, (), stack.unit), settings)}
    for i in others:
        step = steps[i].geometry
        maps = transforms[partners[i]].geometry.maps + step.maps
        transforms[i] = replace(steps[i], geometry=replace(step, maps=maps))
    transforms.update({i: transforms[inward(i)] for i in blank})
    notes = tuple(
        f"Frame {i} is constant or holds only noise. It was not registered, and takes the "
        f"transform of frame {inward(i)}."
        for i in sorted(blank)
    )
    return SeriesResult(tuple(transforms[i] for i in range(count)), stack, notes)


def series_summary(series: SeriesResult) -> str:
    """Say how many frames were registered, and which were not."""
    folds = sum(each.history[-1].folds for each in series.transforms if each.history)
    count = f"Registered {len(series.transforms)} frames, with {folds or 'no'} folds."
    return "\n".join([count, *series.notes])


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
) -> Transform:
    try:
        transform = Registration(inputs, settings, JobContext(checkpoint)).finish().transform
    except InputError as error:
        raise InputError(f"Frame {index}: {error}") from None
    if path is None:
        return transform
    transform.save(path)
    return load_transform(path)
