"""Sums of warped frames, gathered while the frames go to disk so that each is warped once."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_laglddmm.images.image import Image, computed, grid_of, with_data
from napari_laglddmm.io.slabs import in_turn, slab_slices
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.warping import background_of, converted


class FrameSum(NamedTuple):
    """A sum of images, and how many of them have a value at each voxel."""

    total: Any
    count: Any

    @classmethod
    def of(cls, frames: Iterable[Any]) -> "FrameSum":
        total: Any = np.float64(0)
        count: Any = np.int32(0)
        for values in frames:
            known = np.isfinite(values)
            total, count = total + np.where(known, values, 0), count + known
        return cls(total, count)

    def plus(self, other: "FrameSum") -> "FrameSum":
        return FrameSum(self.total + other.total, self.count + other.count)

    def without(self, values: Any) -> "FrameSum":
        own = self.of([values])
        return FrameSum(self.total - own.total, self.count - own.count)

    def mean(self) -> Any:
        """Return the mean, which is missing where no image has a value."""
        return (self.total / np.where(self.count > 0, self.count, np.nan)).astype(np.float32)


def covered(transform: Transform, frame: Image, like: Image | None = None) -> Image:
    """Warp a frame. Its value is missing where it does not reach, unless it is a density."""
    moved: Image = transform.apply(frame, like=like, fill=np.nan, dtype=np.float32)
    return moved


class WarpedSlabs:
    """Yields the warped stack a few frames at a time. After that it has their `total` and `known`.

    Only the frames for which `counts` is true go into `known`.
    """

    def __init__(
        self,
        stack: Image,
        transforms: Sequence[Transform],
        counts: Array,
        dtype: np.dtype[Any],
        context: JobContext,
    ) -> None:
        self._context = context
        self._jobs = [
            partial(
                _slab, with_data(stack, stack.data[part]), transforms[part], counts[part], dtype
            )
            for part in slab_slices(stack.data)
        ]
        self.total: Any = 0.0
        self.known = FrameSum.of([])

    def __iter__(self) -> Iterator[Array]:
        for values, total, known in in_turn(self._jobs, self._context):
            self.total += total
            self.known = self.known.plus(known)
            yield values


def _slab(
    stack: Image,
    transforms: Sequence[Transform],
    counts: Array,
    dtype: np.dtype[Any],
    checkpoint: Checkpoint,
) -> tuple[Array, Array, FrameSum]:
    stack = with_data(stack, computed(stack.data))
    shape, exact = stack.data.shape[1:], np.result_type(dtype if dtype.kind == "f" else "f4", "f4")
    out, total = np.empty(stack.data.shape, dtype), np.zeros(shape)
    known = FrameSum(np.zeros(shape), np.zeros(shape, np.int32))
    for index, transform in enumerate(transforms):
        checkpoint()
        frame = stack.frame(index)
        values = transform.apply(frame, fill=np.nan, dtype=exact).data
        is_known = np.isfinite(values)
        if counts[index]:
            np.add(known.total, values, out=known.total, where=is_known)
            known.count[...] += is_known
        if frame.data.dtype.kind == "f" and not np.isfinite(frame.data).all():
            values = transform.apply(frame, dtype=exact).data
        else:
            np.copyto(values, _background(frame), "unsafe", where=~is_known)
        total += values
        out[index] = converted(values, dtype)
    return out, total, known


def _background(frame: Image) -> Array:
    """Return what `Transform.apply` puts outside the frame, ready to be broadcast."""
    ndim = grid_of(frame).ndim
    values = background_of(np.moveaxis(frame.data, -1, 0) if frame.rgb else frame.data, ndim)
    values = values.reshape(*values.shape, *[1] * ndim)
    return np.moveaxis(values, 0, -1) if frame.rgb else values
