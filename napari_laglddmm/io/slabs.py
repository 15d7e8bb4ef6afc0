"""A large image in slabs, so that going through it takes the same memory at any length."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, TypeVar

import numpy as np

from napari_laglddmm.images.image import Image, computed, is_lazy
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.numerics.compiled.kernels import Array

T = TypeVar("T")
# A lazy frame with more values than this is made in chunks of its own.
LARGEST_WHOLE_FRAME = 2**25
_SLAB_VALUES = 2**22
_SLABS_AT_ONCE = 4


def frames_in_a_slab(shape: tuple[int, ...]) -> int:
    return max(_SLAB_VALUES // math.prod(shape[1:]), 1)


def slab_slices(data: Any) -> list[slice]:
    """Cut the first axis."""
    step = frames_in_a_slab(data.shape)
    return [slice(start, start + step) for start in range(0, len(data), step)]


def in_turn(jobs: Sequence[Callable[[Checkpoint], T]], context: JobContext) -> Iterator[T]:
    """Yield the jobs' results in order. Only a few are held at a time."""
    quiet = replace(context, progress=lambda *_: None)
    for first in range(0, len(jobs), _SLABS_AT_ONCE):
        context.progress(first, len(jobs))
        results = quiet.run(jobs[first : first + _SLABS_AT_ONCE])[::-1]
        while results:
            yield results.pop()


def slabs_of(data: Any, context: JobContext) -> Iterator[Array]:
    parts = [data[part] for part in slab_slices(data)]
    return (
        in_turn([partial(_computed, each) for each in parts], context)
        if is_lazy(data)
        else iter(parts)
    )


def joined(slabs: Iterable[Array], like: Any) -> Array:
    out, start = np.empty(like.shape, like.dtype), 0
    for slab in slabs:
        out[start : (start := start + len(slab))] = slab
    return out


def _computed(data: Any, _: Checkpoint) -> Array:
    return computed(data)


def is_blank(image: Image) -> bool:
    """Tell whether all cells are alike. Any other image soon shows that, on a coarse level."""
    for level in reversed(image.pyramid):
        cells = level.shape[: level.ndim - image.rgb]
        first = np.nan_to_num(computed(level[(0,) * len(cells)]))
        side = round(_SLAB_VALUES ** (1 / max(sum(n > 64 for n in cells), 1)))
        for corner in product(*(range(0, n, side) for n in cells)):
            part = computed(level[tuple(slice(start, start + side) for start in corner)])
            if (np.nan_to_num(part) != first).any():
                return False
    return True
