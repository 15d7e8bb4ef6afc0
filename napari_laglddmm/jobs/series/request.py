"""What is asked of a series, checked."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_stack, computed, grid_of, in_unit, stack_shape
from napari_laglddmm.images.placing import placed_mask
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.stacks import Stack, are_rounds, as_sections, frame_of
from napari_laglddmm.jobs.combinations import conflict
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.transforms.series.lists import padded_stack

Mode = Literal["fixed", "chain", "movie", "sections"]
Reference = int | Literal["mean"]
Channel = int | str | None


@dataclass(frozen=True, eq=False)
class SeriesRequest:
    stack: Stack
    reference: Reference
    mode: Mode
    channel: Channel
    """For a stack that is one image, it is a number."""
    mask: Image | None
    settings: Settings
    names: tuple[str, ...] = ()
    thickness: float | None = None

    def __len__(self) -> int:
        return len(self.stack.data if isinstance(self.stack, Image) else self.stack)

    def refuse(self, choices: dict[str, bool], other_modes: str) -> None:
        """Name the first of these choices that was made, as one that the mode cannot follow."""
        if made := [name for name, is_made in choices.items() if is_made]:
            raise InputError(
                f"{made[0]} does not go with mode={self.mode!r}. Use mode {other_modes}."
            )

    @cached_property
    def frames(self) -> list[Image]:
        """The images that are matched, in the first one's unit."""
        frames = [matched_frame(self.stack, i, self.channel) for i in range(len(self))]
        return [in_unit(frame, frames[0].unit) for frame in frames]

    @cached_property
    def space(self) -> Space:
        """The reference's. That of a mean is the middle frame's, at the mean of their centres."""
        if isinstance(self.stack, Image):
            return Space.of(self.stack)
        if self.reference != "mean":
            return Space.of(self.frames[self.reference])
        own = Space.of(self.frames[len(self) // 2])
        shift = np.mean([grid_of(frame).centre for frame in self.frames], 0) - own.grid.centre
        return Space(own.grid.moved(affine_matrix(np.ones(len(shift)), shift)), own.unit)


def matched_frame(stack: Stack, index: int, channel: Channel) -> Image:
    frame = frame_of(stack, index)
    if isinstance(stack, tuple) and math.prod(stack_shape(frame)) == 1:
        return frame.frame(*[0] * len(frame.stack_axes))
    number = _channel_number(frame, channel, "")
    return frame if number is None else frame.frame(number)


def checked_request(
    given: Stack,
    reference: Reference,
    mode: Mode,
    channel: Channel,
    mask: Any,
    settings: Settings,
    names: tuple[str, ...] = (),
    thickness: float | None = None,
) -> SeriesRequest:
    """Refuse whatever can be told to be wrong without reading the frames."""
    if mode not in get_args(Mode):
        raise InputError(f"The mode must be 'fixed', 'chain', 'movie' or 'sections', not {mode!r}.")
    thickness = _checked_thickness(given, mode, thickness)
    stack = given
    if isinstance(given, Image):
        stack = as_stack(as_sections(given) if mode == "sections" else given)
    count = (stack_shape(stack) or (1,))[0] if isinstance(stack, Image) else len(stack)
    if count < 2:
        shape = (stack if isinstance(stack, Image) else stack[0]).data.shape
        raise InputError(
            f"A series needs at least two frames along its first axis, not shape {shape}."
        )
    is_frame = isinstance(reference, Integral) and -count <= int(reference) < count
    if not (is_frame or reference == "mean"):
        raise InputError(
            f"The reference must be one of the {count} frames or 'mean', not {reference!r}."
        )
    if reference == "mean" and mode == "chain":
        raise InputError("A chain ends on a frame. With the mean as reference, use mode 'fixed'.")
    if reference == "mean" and settings.blockwise:
        raise InputError("A mean is found within the memory budget. Leave out blockwise.")
    reference = reference if reference == "mean" else int(reference) % count
    if isinstance(stack, tuple):
        _check_list(stack, channel, [f", {name}," for name in names] or [""] * count)
        if thickness and are_rounds(stack):
            raise InputError("These sections differ in their channels, so they make no volume.")
        if mode == "movie" and are_rounds(stack):
            raise InputError("A movie's frames must have the same channels. Use mode 'fixed'.")
        stack = padded_stack(stack) if mode == "movie" else stack
    if isinstance(stack, Image):
        channel = _channel_number(stack.frame(0), channel, "The series")
    frame = matched_frame(stack, 0 if reference == "mean" else reference, channel)
    if np.prod(stack_shape(frame)) > 1:
        raise InputError(
            f"A series has frames and channels, not the axes {stack_shape(frame)} too."
        )
    if settings.along != "any" and not -(ndim := grid_of(frame).ndim) <= settings.along < ndim:
        raise InputError(f"along={settings.along} is no axis of a {ndim}D frame.")
    if refusal := conflict(Inputs(frame, frame), settings):
        raise InputError(refusal)
    placed = None if mask is None else _placed(mask, frame)
    return SeriesRequest(stack, reference, mode, channel, placed, settings, names, thickness)


def _checked_thickness(given: Stack, mode: Mode, thickness: Any) -> float | None:
    """Sections that come as a volume have its spacing."""
    if thickness is None:
        is_volume = isinstance(given, Image) and as_sections(given) is not given
        return given.spacing[0] if mode == "sections" and is_volume else None  # type: ignore[union-attr]
    if mode != "sections":
        raise InputError(f"A thickness goes with mode 'sections', not {mode!r}.")
    if (
        isinstance(thickness, bool)
        or not isinstance(thickness, Real)
        or not 0 < float(thickness) < math.inf
    ):
        raise InputError(f"The thickness must be a length above 0, not {thickness!r}.")
    return float(thickness)


def _check_list(frames: tuple[Image, ...], channel: Channel, names: list[str]) -> None:
    """A frame with a single channel is matched on that, unless the names rule it out."""
    ndim = grid_of(frames[0]).ndim
    for number, (frame, name) in enumerate(zip(frames, names, strict=True)):
        who = f"Frame {number}{name}"
        if grid_of(frame).ndim != ndim:
            raise InputError(
                f"{who} is {grid_of(frame).ndim}D, of shape {frame.data.shape}, but frame 0 is "
                f"{ndim}D. If its first axis holds channels, choose the one to register on."
            )
        if frame.unit is None and any(each.unit for each in frames):
            raise InputError(f"{who} has no unit of length, but others do. Give it its pixel size.")
        if len(frame.stack_axes) > 1:
            raise InputError(f"{who} has frames of its own: its shape is {frame.data.shape}.")
        if math.prod(stack_shape(frame)) > 1 or (frame.channel_names and isinstance(channel, str)):
            _channel_number(frame, channel, who)
    if not any(frame.stack_axes for frame in frames):
        _channel_number(frames[0], channel, "The series")


def _channel_number(frame: Image, channel: Channel, who: str) -> int | None:
    """Return the index along a frame's first axis, for a channel's number or name."""
    lengths, names = stack_shape(frame), frame.channel_names or ()
    count, named = lengths[0] if lengths else 0, f": {', '.join(names)}" * bool(names)
    if channel is None and np.prod(lengths) > 1:
        raise InputError(f"{who} has {count} channels{named}. Choose the channel to register on.")
    if channel in names:
        return names.index(channel)
    if channel is None or (isinstance(channel, Integral) and -count <= int(channel) < count):
        return None if channel is None else int(channel)
    raise InputError(f"There is no channel {channel!r}. {who} has {count or 'no'} channels{named}.")


def _placed(mask: Any, frame: Image) -> Image:
    placed = placed_mask(mask, frame, "reference")
    if np.prod(stack_shape(placed)) > 1:
        raise InputError(f"A series takes one mask for all its frames, not {stack_shape(placed)}.")
    if not computed(placed.pyramid[-1].any()):
        raise InputError("The reference mask is empty. Mark what should be matched.")
    return placed
