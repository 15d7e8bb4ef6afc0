"""One memory budget for all the pairs that a process registers at once."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from napari_laglddmm.images.image import grid_of
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs, matched_images
from napari_laglddmm.solver.memory import gigabytes_needed

T = TypeVar("T")
_POLL_SECONDS = 0.1


class _Ledger:
    def __init__(self) -> None:
        self.door, self.changed = threading.Lock(), threading.Condition()
        self.shares: list[float] = []


_ledger = _Ledger()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: vars(_ledger).update(vars(_Ledger())))


@contextmanager
def within_budget(
    read: Callable[[], tuple[Inputs, T]], settings: Settings, checkpoint: Checkpoint
) -> Iterator[tuple[Inputs, T]]:
    """Read a pair, and wait until it fits beside those that run. One pair alone always does.

    Pairs come in one at a time, so only one holds its images while it waits.
    """
    while not _ledger.door.acquire(timeout=_POLL_SECONDS):
        checkpoint()
    try:
        found = read()
        share = _share_of(found[0], settings)
        with _ledger.changed:
            while _ledger.shares and sum(_ledger.shares) + share > settings.memory_gb:
                _ledger.changed.wait(_POLL_SECONDS)
                checkpoint()
            _ledger.shares.append(share)
    finally:
        _ledger.door.release()
    try:
        yield found
    finally:
        with _ledger.changed:
            _ledger.shares.remove(share)
            _ledger.changed.notify_all()


def _share_of(inputs: Inputs, settings: Settings) -> float:
    """A pair beyond the budget takes all of it: in blocks, or while its results are written."""
    largest = max(gigabytes_needed(grid_of(i).shape, settings) for i in matched_images(inputs))
    return min(largest * (1 + len(inputs.extra_pairs)), settings.memory_gb)
