"""Long jobs: on threads, or on the active dask.distributed client."""

import sys
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.numerics.compiled.threads import in_task, single_threaded, thread_count

T = TypeVar("T")
Checkpoint = Callable[[], None]
_POLL_SECONDS = 0.2
_KEPT = "A job that resumes keeps its finished parts: run it again."


def _carry_on(*_: Any) -> None:
    """Neither cancel nor report."""


@dataclass(frozen=True)
class JobContext:
    """How a caller follows a long job.

    `checkpoint` is called often, from any thread, and cancels by raising. `progress` is given the
    parts done and their number. Finished parts are kept in `folder`, so that a job can resume.
    """

    checkpoint: Checkpoint = _carry_on
    progress: Callable[[int, int], None] = _carry_on
    folder: Path | None = None

    def run(
        self,
        jobs: Sequence[Callable[[Checkpoint], T]],
        most_at_once: int | None = None,
        keep: Callable[[int, T], None] = _carry_on,
    ) -> list[T]:
        """Run jobs in order, each on one thread, so that no result depends on where it was made.

        `keep` is given each job's index and result as it ends.
        """
        self.progress(0, len(jobs))
        if not jobs:
            return []
        client = _active_client()
        if client is None:
            return self._on_threads(jobs, min(thread_count(), most_at_once or len(jobs)), keep)
        return self._on_cluster(jobs, client, keep)

    def _on_threads(
        self,
        jobs: Sequence[Callable[[Checkpoint], T]],
        threads: int,
        keep: Callable[[int, T], None],
    ) -> list[T]:
        over = threading.Event()

        def checkpoint() -> None:
            if over.is_set():
                raise Cancelled
            self.checkpoint()

        with ThreadPoolExecutor(threads, thread_name_prefix="laglddmm") as pool:
            try:
                futures = {pool.submit(_alone, job, checkpoint): i for i, job in enumerate(jobs)}
                for done, future in enumerate(_as_they_end(futures), 1):
                    keep(futures[future], future.result())
                    self.progress(done, len(jobs))
                return [future.result() for future in futures]
            finally:
                over.set()
                pool.shutdown(cancel_futures=True)

    def _on_cluster(
        self, jobs: Sequence[Callable[[Checkpoint], T]], client: Any, keep: Callable[[int, T], None]
    ) -> list[T]:
        from distributed import KilledWorker, wait

        futures: dict[Any, int] = {}
        try:
            for index, job in enumerate(jobs):
                futures[client.submit(partial(_alone, job, _carry_on), pure=False)] = index
            waiting = set(futures)
            while waiting:
                self.checkpoint()
                with suppress(TimeoutError):
                    done, waiting = wait(waiting, _POLL_SECONDS, "FIRST_COMPLETED")
                    for future in done:
                        keep(futures[future], future.result())
                    self.progress(len(jobs) - len(waiting), len(jobs))
            return list(client.gather(list(futures)))
        except KilledWorker:
            raise InputError(
                f"A task ended each worker that took it, perhaps for lack of memory. {_KEPT}"
            ) from None
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise InputError(f"The connection to the dask cluster was lost. {_KEPT}") from None
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.cancel(list(futures))


def _as_they_end(futures: Collection[Future[T]]) -> Iterator[Future[T]]:
    """Windows notices Ctrl-C only between waits, so none is long."""
    ended, left = SimpleQueue[Future[T]](), len(futures)
    for future in futures:
        future.add_done_callback(ended.put)
    while left:
        with suppress(Empty):
            yield ended.get(timeout=_POLL_SECONDS)
            left -= 1


def _alone(job: Callable[[Checkpoint], T], checkpoint: Checkpoint) -> T:
    checkpoint()
    with single_threaded():
        return job(checkpoint)


def _active_client() -> Any:
    """Return the user's client, if there is one and this is not already one of its tasks."""
    if "distributed" not in sys.modules or in_task():
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None
