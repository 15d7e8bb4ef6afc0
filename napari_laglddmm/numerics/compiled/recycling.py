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
_users: list[None] = []
_spare: defaultdict[int, list[Array]] = defaultdict(list)


@contextmanager
def recycling() -> Iterator[None]:
    """Within this, the memory of a `recycled` array that has no more use serves the next one."""
    global _spare
    _users.append(None)
    try:
        yield
    finally:
        _users.pop()
        # Arrays that outlive the block return their memory to lists that go with them.
        for buffers in list(_spare.values()):
            buffers.clear()
        _spare = defaultdict(list)


def recycled(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an array that holds anything, as `np.empty` does."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _LEAST_BYTES or not _users:
        return np.empty(shape, dtype)
    # Like sizes share their buffers. Pages that are never touched take no memory.
    room = math.ceil(2 ** (math.ceil(2 * math.log2(size)) / 2)) + 1
    buffers = _spare[room]
    try:
        buffer = buffers.pop()
    except IndexError:
        buffer = np.empty(room, np.uint8)
    # Through a memoryview, so that every view holds `owner` and not the buffer behind it.
    owner = np.frombuffer(buffer.data, dtype, math.prod(shape))
    weakref.finalize(owner, buffers.append, buffer).atexit = False
    return owner.reshape(shape)
