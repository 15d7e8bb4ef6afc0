"""Runs compiled kernels over blocks of an index range, on as many threads as dask is given."""

import importlib
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import pairwise
from typing import TypeVar

import dask.config
import dask.threaded
from dask.system import CPU_COUNT

from napari_laglddmm.numerics.compiled.kernels import Array

T = TypeVar("T")

# Handing a block to another thread costs about a third of this.
_SMALLEST_BLOCK_NANOSECONDS = 200_000
_MOST_TURNS = 4
_this_thread = threading.local()


def _forget_pools() -> None:
    """A forked process inherits the pools but not their threads, and would wait for ever."""
    importlib.reload(dask.threaded)
    _shared_pool.cache_clear()
    _this_thread.pool = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pools)


def thread_count() -> int:
    """Return dask's worker count, or 1 inside a task that already has a thread of its own."""
    return 1 if in_task() else int(dask.config.get("num_workers", None) or CPU_COUNT)


def in_task() -> bool:
    """Tell whether this thread is running one of several tasks."""
    return bool(getattr(_this_thread, "serial", False))


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run every kernel on the calling thread."""
    before = in_task()
    _this_thread.serial = True
    try:
        yield
    finally:
        _this_thread.serial = before


@contextmanager
def private_pool() -> Iterator[None]:
    """Give the calling thread a pool that ends with the block, so it leaves no thread behind."""
    with ThreadPoolExecutor(max(thread_count() - 1, 1), thread_name_prefix="laglddmm") as pool:
        _this_thread.pool = pool
        try:
            yield
        finally:
            _this_thread.pool = None


def run_tasks(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Run independent tasks, each on one thread, and return their results in order."""
    if len(tasks) == 1 or thread_count() == 1:
        return [task() for task in tasks]
    # Not through dask's scheduler, which takes a millisecond: as long as many a kernel.
    pool = getattr(_this_thread, "pool", None) or _shared_pool(thread_count())
    waiting, results = deque(enumerate(tasks)), dict[int, T]()

    def work() -> None:
        """Each thread takes the next task, so one that wakes late or runs slowly does fewer."""
        with single_threaded():
            try:
                while task := _next_of(waiting):
                    results[task[0]] = task[1]()
            finally:
                waiting.clear()

    others = [pool.submit(work) for _ in range(min(len(tasks), thread_count()) - 1)]
    try:
        work()
    finally:
        started = [future for future in others if not future.cancel()]
        for future in started:  # `concurrent.futures.wait` would double the cost of handing over.
            future.exception()
    for future in started:
        future.result()
    return [results[number] for number in range(len(tasks))]


def _next_of(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@cache
def _shared_pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="kernels")


def run_blocks(
    task: Callable[[int, int], T], count: int, nanoseconds: float, has_rims: bool = False
) -> list[T]:
    """Call `task(start, stop)` on blocks of `range(count)`; an item takes about `nanoseconds`.

    The split depends on the sizes and the worker count alone, so a run repeats bit for bit.
    """
    blocks = block_count(count, nanoseconds, has_rims)
    if blocks == 1:
        return [task(0, count)]
    edges = [count * i // blocks for i in range(blocks + 1)]
    return run_tasks([partial(task, start, stop) for start, stop in pairwise(edges)])


def run_rows(
    function: Callable[..., T], *arrays: Array, nanoseconds: float = 1.0, has_rims: bool = False
) -> list[T]:
    """Call `function` on matching blocks of rows of `arrays`."""
    count = len(arrays[0])
    if block_count(count, nanoseconds) == 1:
        return [function(*arrays)]
    return run_blocks(
        lambda a, b: function(*(array[a:b] for array in arrays)), count, nanoseconds, has_rims
    )


def block_count(count: int, nanoseconds: float, has_rims: bool = False) -> int:
    """Return into how many blocks it pays to cut `count` items.

    Blocks that have rims repeat some of each other's work, so each thread gets only one.
    """
    worthwhile = int(count * nanoseconds / _SMALLEST_BLOCK_NANOSECONDS)
    if worthwhile < 2 or (threads := thread_count()) == 1:
        return 1
    turns = 1 if has_rims else min(max(worthwhile // (2 * threads), 1), _MOST_TURNS)
    return min(count, worthwhile, turns * threads)


def element_strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the C-order strides of `shape`, counted in elements."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
