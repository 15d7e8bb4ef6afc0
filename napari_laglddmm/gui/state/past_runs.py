"""What is kept of past runs and iterations, within a bounded amount of memory."""

from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.gui.canvas.frames import Frame
from napari_laglddmm.gui.canvas.scene import Rival
from napari_laglddmm.gui.state.request import Request
from napari_laglddmm.quality.figures import Figures
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.maps import FlowMap

MOST_RUNS = 20
_MOST_BYTES = 2**29
_MOST_TIMELINE_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class PastRun:
    """A finished or stopped run. Only one of a sweep keeps its pictures, to be shown at once."""

    request: Request
    result: Result
    figures: Figures
    curve: tuple[tuple[int, int, float], ...]
    is_warm: bool = False
    number: int = 0
    sweep: int = 0
    frame: Frame | None = None
    follows: int | None = None
    """The number of the run that was shown when this one began."""


def caption_of(run: PastRun) -> str:
    figures = run.figures
    kind = f"alpha {figures.alpha:.3g}" if figures.motion == "deformable" else figures.motion
    return f"Run {run.number}: {kind}, {figures.grade}"


def with_captions(rival: Rival, shown: PastRun) -> Rival:
    """Return the rival as it stands beside another run."""
    return rival._replace(captions=(caption_of(shown), rival.captions[1]))


def without_pictures(result: Result) -> Result:
    """Return a copy that has not yet computed its warped image or its Jacobian."""
    return replace(result)


def _bytes(result: Result) -> int:
    flows = [part.velocity for part in result.transform.geometry.maps if isinstance(part, FlowMap)]
    # A flow also keeps a copy of its velocity in the kernels' layout.
    return sum(3 * velocity.nbytes for velocity in flows if isinstance(velocity, np.ndarray))


def _run_bytes(run: PastRun) -> int:
    frame = run.frame
    # As much again for a comparison and the drawings.
    pictures = 0 if frame is None else 2 * (frame.small.data.nbytes + 4 * frame.small.data.size)
    return _bytes(run.result) + int(pictures)


def with_run(runs: list[PastRun], run: PastRun) -> list[PastRun]:
    """Add a run, and drop the oldest ones that no longer fit."""
    runs = [*runs, run][-MOST_RUNS:]
    while len(runs) > 1 and sum(map(_run_bytes, runs)) > _MOST_BYTES:
        del runs[0]
    return runs


class Timeline:
    """One run's iterations. Past the limit, every second one goes, but never a level's last."""

    def __init__(self) -> None:
        self.results: list[Result] = []
        self._bytes = 0

    def add(self, result: Result) -> None:
        self.results.append(without_pictures(result))
        self._bytes += _bytes(result)
        if self._bytes > _MOST_TIMELINE_BYTES:
            *earlier, newest = self.results
            self.results = [
                *(kept for i, kept in enumerate(earlier) if i % 2 or kept.stop_reason),
                newest,
            ]
            self._bytes = sum(map(_bytes, self.results))
