"""Reads a movie's frames a few at a time, binned and split into bands."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, computed, in_unit, single_frame
from napari_laglddmm.images.pyramids import grey
from napari_laglddmm.images.space import Space
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.jobs.series.movie.bands import band_mask, binned
from napari_laglddmm.jobs.series.movie.camera import fixed_pattern
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import coarsen
from napari_laglddmm.transforms.geometry import Geometry, warp_image

T = TypeVar("T")
_BLOCK_CELLS, _LARGEST_BLOCK = 2**24, 64
_BATCH_CELLS, _LARGEST_BATCH = 2**19, 32


@dataclass(frozen=True, eq=False)
class Source:
    """Runs of frames that are yet to be read, so that a task is sent only its own."""

    parts: tuple[Any, ...]
    rgb: bool
    shape: tuple[int, ...]
    """That of a frame, with any colour."""
    grid: Grid
    """That of the finest band."""

    @classmethod
    def of(cls, stack: Image, channel: int | None, grid: Grid) -> "Source":
        data = stack.data if channel is None else stack.data[:, channel]
        return cls((data,), stack.rgb, data.shape[-grid.ndim - stack.rgb :], grid)

    def __len__(self) -> int:
        return sum(len(part) for part in self.parts)

    def chosen(self, frames: Sequence[int] | Array) -> "Source":
        """Return some frames of a whole movie, in the order given."""
        (data,), runs = self.parts, np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1)
        step = self._block_size
        cuts = [(i, min(i + step, run[-1] + 1)) for run in runs for i in run[::step]]
        return replace(self, parts=tuple(data[start:stop] for start, stop in cuts))

    def read(self) -> Array:
        """Return the frames' binned brightness."""
        return np.concatenate([binned(each, self.grid) for each in self._brightness()])

    def read_with_pattern(self, checkpoint: Checkpoint) -> tuple[Array, Array]:
        """Return the binned frames, and likewise the pattern that is fixed on the camera."""
        out = np.empty((len(self), *self.grid.shape), np.float32)
        halves = np.zeros((2, *self.shape[: self.grid.ndim]), np.float32)
        for index, values in enumerate(chain.from_iterable(self._brightness())):
            checkpoint()
            out[index] = binned(values[None], self.grid)[0]
            np.add(halves[index % 2], values, out=halves[index % 2], where=np.isfinite(values))
        pattern = fixed_pattern(halves[0] / len(out[::2]), halves[1] / len(out[1::2]))
        return out, np.zeros((), "f4") if pattern is None else binned(pattern[None], self.grid)[0]

    def _brightness(self) -> Iterator[Array]:
        for part in self.parts:
            yield grey(computed(part).reshape(-1, *self.shape), self.rgb, np.float32)

    @property
    def _block_size(self) -> int:
        return int(np.clip(_BLOCK_CELLS // np.prod(self.shape), 1, _LARGEST_BLOCK))

    def blocks(self) -> list[range]:
        """Cut the movie into tasks, in the same way on any machine, so that a job can resume."""
        size = self._block_size
        return [range(i, min(i + size, len(self))) for i in range(0, len(self), size)]


def in_batches(
    function: Callable[[Array], T], frames: Array, cells: int, checkpoint: Checkpoint
) -> list[T]:
    """Call `function` on a few of the numbers of `frames` at a time, on all threads."""
    size = int(np.clip(_BATCH_CELLS // cells, 1, _LARGEST_BATCH))

    def of_batch(first: int) -> T:
        checkpoint()
        return function(frames[first * size : (first + 1) * size])

    count = -(-len(frames) // size)
    blocks = run_blocks(lambda start, stop: [*map(of_batch, range(start, stop))], count, 1e7)
    return [each for block in blocks for each in block]


def binned_mask(mask: Image, space: Space, grid: Grid) -> Array:
    """Return the share of each cell that the mask covers."""
    mask = in_unit(single_frame(mask), space.unit)
    geometry = Geometry(Space.of(mask), space, (), space.unit)
    inside = warp_image(geometry, mask, "nearest", 0, np.float32, onto=space.grid, lazy=False)
    shares = coarsen(inside.data, grid.shape)
    if band_mask(shares, grid).max() < 0.5:
        raise InputError("The reference mask is empty, or too thin. Mark what should be matched.")
    return shares
