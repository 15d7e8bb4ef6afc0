"""Frames that come as a list: of other sizes, as sections are, or with other channels."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from napari_laglddmm.images.image import (
    Image,
    as_stack,
    grid_of,
    in_unit,
    is_lazy,
    stack_shape,
    with_data,
    with_header,
)
from napari_laglddmm.numerics.grids import affine_matrix

Stack = Image | tuple[Image, ...]
"""One image whose first axis holds the frames, or frames that cannot be stacked."""
_COLOURS = ("red", "green", "blue")


def frames_of(stack: Stack) -> list[Image]:
    """Return the frames, with all their channels."""
    if isinstance(stack, Image):
        return [stack.frame(i) for i in range(len(stack.data))]
    return list(stack)


def frame_of(stack: Stack, index: int) -> Image:
    return stack.frame(index) if isinstance(stack, Image) else stack[index]


def can_be_stacked(frames: Sequence[Image]) -> bool:
    first = frames[0]
    return not are_rounds(frames) and all(
        [level.shape for level in frame.pyramid] == [level.shape for level in first.pyramid]
        and grid_of(in_unit(frame, first.unit)).matches(grid_of(first))
        for frame in frames
    )


def are_rounds(frames: Sequence[Image]) -> bool:
    """Tell whether the frames differ in their channels, as rounds of staining do."""
    return len({(stack_shape(frame), frame.channel_names) for frame in frames}) > 1


def stacked(frames: Sequence[Image]) -> Image:
    """Join frames of one shape along a new first axis."""
    levels = [np.stack(each) for each in zip(*(frame.pyramid for frame in frames), strict=True)]
    return with_data(frames[0], levels, stack_axes="t" + frames[0].stack_axes)


def in_like_colours(frames: Sequence[Image]) -> list[Image]:
    """If only some frames are in colour, or have transparency, give all three colours."""
    if len({frame.rgb and frame.data.shape[-1] for frame in frames}) == 1:
        return list(frames)

    def coloured(level: Any, rgb: bool) -> Any:
        return level[..., :3] if rgb else np.broadcast_to(level[..., None], (*level.shape, 3))

    return [with_data(f, [coloured(level, f.rgb) for level in f.pyramid], rgb=True) for f in frames]


def as_rounds(frames: Sequence[Image], names: Sequence[str]) -> list[Image]:
    """Give each frame an axis of channels, with names that no other has. Colours become three."""
    rounds, seen = [], Counter[str]()
    for frame, name in zip(frames, names, strict=True):
        data = np.moveaxis(frame.data[..., :3], -1, 0) if frame.rgb else frame.data
        data = data.reshape(-1, *grid_of(frame).shape)
        parts = _COLOURS if frame.rgb and len(data) == 3 else range(len(data))
        usual = [name] if len(data) == 1 else [f"{name} {part}" for part in parts]
        own = []
        for channel in (not frame.rgb and frame.channel_names) or usual:
            repeat = f"{channel} ({name})" if seen[channel] else channel
            own.append(f"{repeat} {seen[repeat] + 1}" if seen[repeat] else repeat)
            seen.update({channel, repeat})
        image = with_data(frame, data, rgb=False, stack_axes="c")
        rounds.append(with_header(image, channel_names=tuple(own)))
    return rounds


def merged(rounds: Sequence[Image]) -> Image:
    """Return the channels of all the rounds, which lie on one grid, as one image."""
    names = tuple(name for each in rounds for name in each.channel_names or ())
    image = with_data(rounds[0], np.concatenate([each.data for each in rounds]))
    return with_header(image, channel_names=names, timing=None)


def as_sections(image: Image) -> Image:
    """Return a volume, perhaps with channels, as the stack of its planes."""
    if grid_of(image).ndim == 2 or image.stack_axes not in ("", "c"):
        return image
    axis, count = len(image.stack_axes), grid_of(image).shape[0]
    levels = [np.moveaxis(each, axis, 0) for each in image.pyramid if each.shape[axis] == count]
    plane = affine_matrix(image.spacing[1:], image.origin[1:])
    return with_data(image, levels, affine=plane, stack_axes="t" + image.stack_axes)


def as_volume(stack: Image, thickness: float) -> Image:
    """Undo `as_sections`, for planes that lie so far apart."""
    affine = np.eye(4)
    affine[0, 0], affine[1:, 1:] = thickness, stack.affine
    data = np.moveaxis(stack.data, 0, len(stack.stack_axes) - 1)
    volume = with_data(stack, data, affine=affine, stack_axes=stack.stack_axes[1:])
    return with_header(volume, timing=None)


def with_channels(frame: Image) -> Image:
    """Take the first axis of a plain volume for channels."""
    is_plain = grid_of(frame).ndim == 3 and not frame.stack_axes
    return with_data(planes := as_stack(frame), planes.data, stack_axes="c") if is_plain else frame


def lazy_image(image: Image) -> Image:
    """Return the image as a dask array, so that what is made from it takes no memory."""
    if is_lazy(image.data):
        return image
    chunks = (1, *image.data.shape[1:]) if image.stack_axes else -1
    return with_data(image, da.from_array(image.data, chunks, name=False))


def as_lazy(stack: Stack) -> Stack:
    return lazy_image(stack) if isinstance(stack, Image) else tuple(map(lazy_image, stack))
