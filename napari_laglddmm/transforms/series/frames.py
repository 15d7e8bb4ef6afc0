"""Carries a stack, or points, through a transform for each frame."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import value_indices

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of, is_lazy, with_data
from napari_laglddmm.images.stacks import as_sections
from napari_laglddmm.io.slabs import LARGEST_WHOLE_FRAME
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_blocks, single_threaded
from napari_laglddmm.transforms.transform import Transform

Move = Callable[[Transform, Any], Any]


@dataclass(frozen=True)
class _Mover:
    """Moves the values of one frame. `like` is a frame, if the stack has a geometry."""

    transforms: Sequence[Transform]
    move: Move
    like: Image | None

    def __call__(self, frame: int, values: Any) -> Any:
        if self.like is None:
            return self.move(self.transforms[frame], values)
        return self.move(self.transforms[frame], with_data(self.like, values)).data


def as_frames(given: Any, transforms: Sequence[Transform], repeats: bool) -> Any:
    """Return an image or an array with a frame for each transform, or say why it has not.

    If it `repeats`, a single image stands for every frame.
    """
    count, ndim = len(transforms), transforms[0].geometry.source.grid.ndim
    if isinstance(given, Image):
        stack = as_sections(given) if ndim == 2 and grid_of(given).ndim == 3 else given
        data, is_single = stack.data, not stack.stack_axes
    else:
        stack = data = Image(given, rgb=False).data
        is_single = data.ndim <= ndim
    if is_single and repeats:
        shape = count, *data.shape
        data = (
            da.broadcast_to(data, shape, (1, *data.chunks))
            if is_lazy(data)
            else np.broadcast_to(data, shape)
        )
        return with_data(stack, data, stack_axes="t") if isinstance(stack, Image) else data
    if is_single or len(data) != count:
        raise InputError(
            f"The series has {count} frames of {ndim} axes, but this image has shape {data.shape}. "
            "Give all the frames, along the first axis. For one alone, use transforms[i]."
        )
    return stack


def moved_frames(stack: Any, transforms: Sequence[Transform], move: Move) -> Any:
    """Apply `move` to each frame of a stack from `as_frames`. A lazy one gives a lazy one."""
    is_image = isinstance(stack, Image)
    data = stack.data if is_image else stack
    first = move(transforms[0], stack.frame(0) if is_image else stack[0])
    values = first.data if is_image else first
    # The frame's values are left behind, since a cluster would be sent them.
    like = with_data(stack.frame(0), np.broadcast_to(False, data.shape[1:])) if is_image else None
    mover, frames = _Mover(transforms, move, like), range(len(transforms))
    if not is_lazy(data):
        out = np.empty((len(frames), *values.shape), values.dtype)

        def fill(start: int, stop: int) -> None:
            for frame in range(start, stop):
                out[frame] = mover(frame, data[frame]) if frame else values

        run_blocks(fill, len(frames), 20.0 * values.size)
    elif max(values.size, data[0].size) > LARGEST_WHOLE_FRAME:
        out = da.stack([mover(frame, data[frame]) for frame in frames])
    else:
        out = _lazily(mover, data, values)
    return with_data(first, out, stack_axes=stack.stack_axes) if is_image else out


def _lazily(mover: _Mover, data: da.Array, first: da.Array) -> Any:
    """Return an array with a chunk for each frame."""
    # napari caches chunks by name, and hashing the transforms would take long.
    name = f"laglddmm-{uuid.uuid4().hex}"
    shared = dask.delayed(mover, name=f"{name}-inputs", traverse=False)
    whole = data.rechunk((1, *data.shape[1:]))
    chunks = whole.chunks[0], *((n,) for n in first.shape)
    meta = np.empty((0,) * len(chunks), first.dtype)
    added = range(whole.ndim, len(chunks))
    return da.map_blocks(_chunk, whole, shared, chunks=chunks, new_axis=added, meta=meta, name=name)


def _chunk(values: Array, mover: _Mover, block_id: Any = None) -> Array:
    with single_threaded():
        return np.asarray(mover(block_id[0], values[0]))[None]


def moved_points(points: ArrayLike, transforms: Sequence[Transform]) -> Array:
    """Move rows of a frame and a position. A column before those, a track's id, is kept."""
    count, ndim = len(transforms), transforms[0].geometry.source.grid.ndim
    out = np.array(points, dtype=float, order="C")
    if out.shape[-1:] not in ((ndim + 1,), (ndim + 2,)):
        raise InputError(
            f"Points must have shape (n, {ndim + 1}) with the frame first, or (n, {ndim + 2}) as "
            f"tracks with their id before that, not {out.shape}."
        )
    rows = out.reshape(-1, out.shape[-1])
    frames = rows[:, -ndim - 1]
    if not (is_known := np.isin(frames, np.arange(count))).all():
        raise InputError(
            f"A point lies in frame {frames[~is_known][0]:g}, but the series has the whole frames "
            f"0 to {count - 1}."
        )
    for frame, (own,) in value_indices(frames.astype(int)).items() if len(rows) else ():
        rows[own, -ndim:] = transforms[frame].apply_points(rows[own, -ndim:])
    return out
