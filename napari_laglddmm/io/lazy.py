"""Arrays that stay on disk. They pickle, work from any folder, and notice when their file goes."""

import math
import os
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import files_under, reading, stamp
from napari_laglddmm.io.slabs import LARGEST_WHOLE_FRAME, frames_in_a_slab
from napari_laglddmm.numerics.compiled.kernels import Array

_LARGEST_EAGER_BYTES, _LARGEST_EAGER_STACK = 2**30, 2**26
_by_frame = ContextVar("by_frame", default=False)
_MOST_FILES_TO_STAMP = 100_000
_ZARR_HEADS = ("zarr.json", ".zarray")


def largest_eager_bytes() -> int:
    """Return the size above which a reader leaves an image on disk."""
    return _LARGEST_EAGER_STACK if _by_frame.get() else _LARGEST_EAGER_BYTES


def chunks_of_frames(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Return chunks of a few whole frames, if that is how an array of this shape will be read.

    Reading any part of a dask array takes time in proportion to all its chunks.
    """
    is_stack = _by_frame.get() and len(shape) > 2 and math.prod(shape[1:]) <= LARGEST_WHOLE_FRAME
    return (frames_in_a_slab(shape), *shape[1:]) if is_stack else None


@contextmanager
def frame_by_frame() -> Iterator[None]:
    """Leave smaller images on disk too: they are stacks, whose frames are used one at a time."""
    token = _by_frame.set(True)
    try:
        yield
    finally:
        _by_frame.reset(token)


@dataclass(frozen=True, eq=False)
class _OnDisk:
    """Reads like an array. `opener(*arguments)` gives the real one, wherever a chunk is read."""

    opener: Callable[..., Any]
    arguments: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    head: Path
    head_stamp: tuple[int, int] | None
    stays_open: bool
    name: str

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> Array:
        # Zarr would take a store that is gone for one that holds zeros.
        with reading(self.head.parent if self.head.name in _ZARR_HEADS else self.head, "an image"):
            if stamp(self.head) != self.head_stamp:
                raise InputError(f"{self.head} has changed since it was opened. Open it again.")
            array = self._opened() if self.stays_open else self.opener(*self.arguments)
            return np.array(array[key], self.dtype, copy=None if self.stays_open else True)

    def _opened(self) -> Any:
        """Keep the file open until this array goes: till then Windows lets nobody replace it."""
        slot = _slot(self.name, os.getpid())
        if (array := slot.get("array")) is None:
            array = slot["array"] = self.opener(*self.arguments)
            weakref.finalize(self, _release, weakref.ref(slot))
        return array


class _Slot(dict[str, Any]):
    """Holds an open array. Only the latest few slots live, as open files are limited."""


@lru_cache(maxsize=32)
def _slot(_name: str, _process: int) -> _Slot:
    return _Slot()


def _release(slot: "weakref.ref[_Slot]") -> None:
    (slot() or {}).clear()


def lazy_array(
    opener: Callable[..., Any],
    arguments: tuple[Any, ...],
    like: Any,
    chunks: Any,
    sources: Sequence[Path],
    *,
    stays_open: bool = True,
) -> da.Array:
    """Return a dask array of `like`'s shape and type, named after the state of its files.

    All paths must be absolute. The first of the `sources` is a file, and is watched. A memory map
    should not stay open: its pages would count as the program's memory.
    """
    dtype = np.dtype(like.dtype).newbyteorder("=")
    head = sources[0]
    files = list(islice(chain.from_iterable(map(files_under, sources)), _MOST_FILES_TO_STAMP))
    # A name that outlived a change would let dask's caches return the old values.
    state = [(str(file), stamp(file)) for file in files]
    known = repr(state) if len(files) < _MOST_FILES_TO_STAMP else uuid.uuid4().hex
    name = f"read-{tokenize(opener.__name__, repr(arguments), chunks, known)}"
    array = _OnDisk(
        opener, arguments, tuple(like.shape), dtype, head, stamp(head), stays_open, name
    )
    meta = np.empty((0,) * array.ndim, dtype)
    return da.from_array(array, chunks=chunks, name=name, meta=meta, fancy=False)
