"""Hands the large arrays of one iteration on to the next.

The allocator gives them back to the system, whose fresh pages cost as much as a kernel's work.
"""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from napari_laglddmm.numerics.compiled.kernels import Array

_LEAST_BYTES = 2**18
# What lies idle adds to the peak.
_MOST_SPARE_BYTES = 2**27
_users: list[None] = []
_spare: defaultdict[int, list[Array]] = defaultdict(list)


@contextmanager
def recycling() -> Iterator[None]:
    """Within this, the memory of a `recycled` array that has no more use serves the next one."""
    _users.append(None)
    try:
        yield
    finally:
        _users.pop()
        _spare.clear()


def recycled(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an array that holds anything, as `np.empty` does."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _LEAST_BYTES or not _users:
        return np.empty(shape, dtype)
    # Like sizes share their buffers. Pages that are never touched take no memory.
    room = math.ceil(2 ** (math.ceil(2 * math.log2(size)) / 2)) + 1
    try:
        buffer = _spare[room].pop()
    except IndexError:
        buffer = np.empty(room, np.uint8)
    # Through a memoryview, so that every view holds `owner` and not the buffer behind it.
    owner = np.frombuffer(buffer.data, dtype, math.prod(shape))
    weakref.finalize(owner, _keep, buffer).atexit = False
    return owner.reshape(shape)


def _keep(buffer: Array) -> None:
    idle = sum(room * len(buffers) for room, buffers in _spare.copy().items())
    if _users and idle + buffer.size <= _MOST_SPARE_BYTES:
        _spare[buffer.size].append(buffer)
