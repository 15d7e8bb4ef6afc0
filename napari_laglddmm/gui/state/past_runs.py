"""What is kept of past runs and iterations, within a bounded amount of memory."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_laglddmm.gui.layers.placement import Placement
from napari_laglddmm.quality.figures import Figures
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.maps import FlowMap

MOST_RUNS = 20
_MOST_BYTES = 2**28


@dataclass(frozen=True)
class RegistrationRequest:
    """What the widget asked for. `key` is equal for requests on the same layers, placed alike."""

    inputs: Inputs
    settings: Settings
    preset: str
    template_name: str
    reference_name: str
    template_placement: Placement
    reference_placement: Placement
    key: tuple[Any, ...]
    sources: dict[str, str]
    """For each image among the inputs, the Python that fetches its array from the viewer."""


@dataclass(frozen=True)
class PastRun:
    """A finished or stopped run, without its pictures."""

    number: int
    request: RegistrationRequest
    result: Result
    figures: Figures
    warm: bool


def without_pictures(result: Result) -> Result:
    """Return a copy that has not yet computed its warped image or its Jacobian."""
    return replace(result)


def _bytes(result: Result) -> int:
    flows = [part.velocity for part in result.transform.geometry.maps if isinstance(part, FlowMap)]
    # A flow also keeps a copy of its velocity in the kernels' layout.
    return sum(3 * velocity.nbytes for velocity in flows if isinstance(velocity, np.ndarray))


def with_run(runs: list[PastRun], entry: PastRun) -> list[PastRun]:
    """Add a run, and drop the oldest ones that no longer fit."""
    runs = [*runs, entry][-MOST_RUNS:]
    while len(runs) > 1 and sum(_bytes(run.result) for run in runs) > _MOST_BYTES:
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
        if self._bytes > _MOST_BYTES:
            *earlier, newest = self.results
            self.results = [
                *(kept for i, kept in enumerate(earlier) if i % 2 or kept.stop_reason),
                newest,
            ]
            self._bytes = sum(map(_bytes, self.results))
