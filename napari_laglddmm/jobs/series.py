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
    others = sorted(set(range(count)) - {reference}, key=lambda i: abs(i - reference))
    partners = {
        i: reference if mode == "fixed" else i + (1 if i < reference else -1) for i in others
    }

    def frame(index: int) -> Image:
        return stack.frame(index) if channel is None else stack.frame(index, channel)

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
    return SeriesResult(tuple(transforms[i] for i in range(count)), stack)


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
