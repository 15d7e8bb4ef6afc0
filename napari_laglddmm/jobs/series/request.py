"""What is asked of a series, checked."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_stack, computed, grid_of, stack_shape
from napari_laglddmm.jobs.combinations import conflict
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs, placed_mask

Mode = Literal["fixed", "chain", "movie"]
Reference = int | Literal["mean"]


@dataclass(frozen=True, eq=False)
class SeriesRequest:
    stack: Image
    reference: Reference
    mode: Mode
    channel: int | None
    mask: Image | None
    settings: Settings

    @cached_property
    def frames(self) -> list[Image]:
        """The images that are matched."""
        return [matched_frame(self.stack, i, self.channel) for i in range(len(self.stack.data))]


def matched_frame(stack: Image, frame: int, channel: int | None) -> Image:
    return stack.frame(frame) if channel is None else stack.frame(frame, channel)


def checked_request(
    image: Image,
    reference: Reference,
    mode: Mode,
    channel: int | str | None,
    mask: Any,
    settings: Settings,
) -> SeriesRequest:
    """Refuse whatever can be told to be wrong without reading the frames."""
    stack = as_stack(image)
    count = (stack_shape(stack) or (1,))[0]
    if count < 2:
        raise InputError(
            "A series needs at least two frames along its "
            f"first axis, not shape {stack.data.shape}."
        )
    is_frame = isinstance(reference, Integral) and -count <= int(reference) < count
    if not (is_frame or reference == "mean"):
        raise InputError(
            f"The reference must be one of the {count} frames or 'mean', not {reference!r}."
        )
    if mode not in get_args(Mode):
        raise InputError(f"The mode must be 'fixed', 'chain' or 'movie', not {mode!r}.")
    if reference == "mean" and mode == "chain":
        raise InputError("A chain ends on a frame. With the mean as reference, use mode 'fixed'.")
    if reference == "mean" and settings.blockwise:
        raise InputError("A mean is found within the memory budget. Leave out blockwise.")
    number = _channel_number(stack, channel)
    frame = matched_frame(stack, 0, number)
    if np.prod(stack_shape(frame)) > 1:
        raise InputError(f"A series has frames and channels, not the axes {stack_shape(stack)}.")
    if settings.along != "any" and not -(ndim := grid_of(stack).ndim) <= settings.along < ndim:
        raise InputError(f"along={settings.along} is no axis of a {ndim}D frame.")
    if refusal := conflict(Inputs(frame, frame), settings):
        raise InputError(refusal)
    placed = None if mask is None else _placed(mask, frame)
    reference = reference if reference == "mean" else int(reference) % count
    return SeriesRequest(stack, reference, mode, number, placed, settings)


def _channel_number(stack: Image, channel: int | str | None) -> int | None:
    """Return the index along the second axis, for a channel that is given by its number or name."""
    lengths, names = stack_shape(stack)[1:], stack.channel_names or ()
    count, named = lengths[0] if lengths else 0, f": {', '.join(names)}" * bool(names)
    if channel is None and np.prod(lengths) > 1:
        raise InputError(
            f"The series has {count} channels{named}. Choose the channel to register on."
        )
    if channel in names:
        return names.index(channel)
    if channel is None or (isinstance(channel, Integral) and -count <= int(channel) < count):
        return None if channel is None else int(channel)
    raise InputError(
        f"There is no channel {channel!r}. The series has {count or 'no'} channels{named}."
    )


def _placed(mask: Any, frame: Image) -> Image:
    placed = placed_mask(mask, frame, "reference")
    if np.prod(stack_shape(placed)) > 1:
        raise InputError(f"A series takes one mask for all its frames, not {stack_shape(placed)}.")
    if not computed(placed.pyramid[-1].any()):
        raise InputError("The reference mask is empty. Mark what should be matched.")
    return placed
