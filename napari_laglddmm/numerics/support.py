"""The cells that count, as one span in each row, so that every pass can skip the rest.

A 2D image is taken for a stack of one-row planes.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import block_count, run_tasks
from napari_laglddmm.numerics.regions import Region

T = TypeVar("T")
# So many cells around all that is not empty count too: a window's reach, and room to move.
_RIM = 4
_EMPTY_SPREAD = 1e-4


def as_planes(values: Array) -> Array:
    return values.reshape(len(values), -1, values.shape[-1])


class Support:
    """In each row, the cells from the first that is `counted` to the last."""

    def __init__(self, counted: Array) -> None:
        self.shape, planes = counted.shape, as_planes(counted)
        self.spans = _spans(planes)
        """For each plane and row, the first and the end column."""
        self.boxes = np.concatenate([_spans(planes.max(axis)) for axis in (2, 1)], 1)
        """For each plane, the first and the end row, and the first and the end column."""
        self.offsets = np.append(0, np.cumsum(np.diff(self.spans).sum((1, 2))))
        """How many cells lie before each plane."""
        self.size = int(self.offsets[-1])

    @property
    def region(self) -> Region:
        """The one box around them all."""
        planes = np.flatnonzero(np.diff(self.offsets))
        low, high = self.boxes[planes].min(0), self.boxes[planes].max(0)
        ends = [(planes[0], planes[-1] + 1), (low[0], high[1]), (low[2], high[3])]
        return tuple(slice(int(a), int(b)) for a, b in ends[:: 4 - len(self.shape)])

    def run(
        self, task: Callable[[int, int], T], nanoseconds: float, has_rims: bool = False
    ) -> list[T]:
        """Call `task(start, stop)` on blocks of planes that hold equally many cells."""
        blocks = min(block_count(self.size, nanoseconds, has_rims), len(self.boxes))
        if blocks <= 1:
            return [task(0, len(self.boxes))]
        inner = np.searchsorted(self.offsets, np.arange(1, blocks) * self.size / blocks).tolist()
        return run_tasks([partial(task, *ends) for ends in pairwise([0, *inner, len(self.boxes)])])


def _spans(counted: Array) -> Array:
    first, last = counted.argmax(-1), counted.shape[-1] - counted[..., ::-1].argmax(-1)
    return np.stack([first, last], -1) * counted.any(-1, keepdims=True)


def widened(cells: Array, steps: int = 1) -> Array:
    """Add the cells that lie within so many steps along every axis."""
    for axis in list(range(cells.ndim)) * steps:
        old, cells = np.moveaxis(cells, axis, 0), cells.copy()
        new = np.moveaxis(cells, axis, 0)
        new[1:] |= old[:-1]
        new[:-1] |= old[1:]
    return cells


def near_content(first: Array, second: Array) -> Array:
    """Return which cells are near any that differs from the background, in either image."""
    busy = np.zeros(first.shape, bool)
    for values in (first, second):
        background = np.median(values[np.ix_(*[[0, -1]] * values.ndim)])
        busy |= (values > background + _EMPTY_SPREAD) | (values < background - _EMPTY_SPREAD)
    return widened(busy, _RIM)
