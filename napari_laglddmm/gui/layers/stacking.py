"""Several images as the frames of one layer."""

from collections.abc import Sequence

import dask.array as da
import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.layers.placement import FRAME_NAMES, ROUNDS, LayerData, layer_data
from napari_laglddmm.images.image import (
    Image,
    computed,
    grid_of,
    stack_shape,
    with_data,
    with_header,
)
from napari_laglddmm.images.stacks import (
    are_rounds,
    as_rounds,
    can_be_stacked,
    frames_of,
    merged,
    stacked,
)
from napari_laglddmm.transforms.series.lists import padded_stack

_MOST_BYTES_HELD = 2**30


def stack_layer(frames: Sequence[Image], names: Sequence[str], kind: str = "image") -> LayerData:
    """Frames may differ in size and in their channels. Both are filled up."""
    for frame, name in zip(frames, names, strict=True):
        if grid_of(frame).ndim != grid_of(frames[0]).ndim or frame.stack_axes not in ("", "c"):
            raise InputError(
                f"{name!r} has shape {frame.data.shape}, and {names[0]!r} {frames[0].data.shape}. "
                "Stack images that are all 2D or all 3D, and have no frames of their own."
            )
    metadata: dict[str, object] = {FRAME_NAMES: list(names)}
    if are_rounds(frames):
        frames = as_rounds(frames, names)
        metadata[ROUNDS] = [list(each.channel_names or ()) for each in frames]
        frames = [_filled_up(each, max(len(each.data) for each in frames)) for each in frames]
    stack = stacked(frames) if can_be_stacked(frames) else padded_stack(frames)
    if not stack.pyramid[1:] and stack.data.nbytes < _MOST_BYTES_HELD:
        stack = with_data(stack, computed(stack.data))
    data, attributes, kind = layer_data(stack, f"stack of {len(frames)}", kind=kind)
    attributes["metadata"] |= metadata
    return data, attributes, kind


def all_channels(stack: Image, names: Sequence[str], rounds: Sequence[Sequence[str]]) -> Image:
    """Return a stack's rounds as one image, without the channels that only filled them up."""
    frames = frames_of(stack)
    for index, own in enumerate(rounds):
        cut = with_data(frames[index], frames[index].data[: len(own)])
        frames[index] = with_header(cut, channel_names=tuple(own))
    return merged(frames if rounds else as_rounds(frames, names))


def _filled_up(frame: Image, count: int) -> Image:
    missing = count - stack_shape(frame)[0]
    zeros = da.zeros((missing, *frame.data.shape[1:]), dtype=frame.data.dtype)
    data = np.concatenate([frame.data, zeros]) if missing else frame.data
    return with_header(with_data(frame, data), channel_names=None)
