"""Checks a series, and hands it to the way of registering that was asked for."""

from numbers import Integral
from typing import Any, Literal

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_stack, header_of, stack_shape
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.blank_frames import blank_frames
from napari_laglddmm.jobs.series.result import SeriesResult
from napari_laglddmm.jobs.series.to_frame import Mode, register_to_frame
from napari_laglddmm.jobs.series.to_mean import register_to_mean
from napari_laglddmm.presets import PRESETS
from napari_laglddmm.settings import Settings, chosen_settings

Reference = int | Literal["mean"]


def register_frames(
    image: Image,
    reference: Reference,
    mode: Mode,
    channel: int | None,
    settings: Settings,
    context: JobContext,
    keep_if_stopped: bool = False,
) -> SeriesResult:
    """Register each frame. With `keep_if_stopped`, cancelling gives what is finished."""
    stack = as_stack(image)
    count = _frame_count(stack, reference, mode, channel)
    frames = [stack.frame(i) if channel is None else stack.frame(i, channel) for i in range(count)]
    blank, rest = blank_frames(frames, context.checkpoint), (settings, context, keep_if_stopped)
    if reference == "mean":
        return register_to_mean(stack, frames, blank, *rest)
    return register_to_frame(stack, frames, blank, reference % count, mode, *rest)


def series_settings(
    stack: Image, settings: Settings | None, preset: str | None, overrides: dict[str, Any]
) -> Settings:
    """Return the chosen settings. Gates of PET keep their activity, unless a model was chosen."""
    is_open = settings is None and PRESETS.get(preset or "", {}).get("scheme") != "paper"
    implied = {"model": "mass"} if is_open and header_of(stack).is_gated_activity else {}
    return chosen_settings(settings, preset, {**implied, **overrides})


def _frame_count(stack: Image, reference: Reference, mode: str, channel: int | None) -> int:
    count, *channels = stack_shape(stack) or (1,)
    if count < 2:
        raise InputError(
            "A series needs at least two frames along its "
            f"first axis, not shape {stack.data.shape}."
        )
    is_known = (
        -count <= int(reference) < count if isinstance(reference, Integral) else reference == "mean"
    )
    if not is_known or mode not in ("fixed", "chain"):
        raise InputError(
            f"The reference must be one of the {count} frames or 'mean', and the mode "
            f"'fixed' or 'chain', not {reference!r} and {mode!r}."
        )
    if reference == "mean" and mode == "chain":
        raise InputError("A chain ends on a frame. With the mean as reference, use mode 'fixed'.")
    if channel is None and np.prod(channels) > 1:
        raise InputError(
            f"The series has {channels[0]} channels. Choose the channel to register on."
        )
    return count
