"""What the benchmarks share: the data, fresh processes, and tables."""

import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
ROOT = Path(__file__).parents[1]
PICTURES = ROOT / "docs" / "images"


def data_folder() -> Path:
    folder = Path(os.environ.get("LAGLDDMM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        raise SystemExit("Skipped: this needs the real images. Set LAGLDDMM_DATA to their folder.")
    return folder


def timed(function: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """Return the result, and the median time."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """Return the result, and the peak memory in GB of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    result = function(*arguments)
    status = Path("/proc/self/status")
    if not status.exists():
        return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux, ru_maxrss starts from the parent's peak.
    return result, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def removed(warped: Any, template: Any, reference: Any) -> float:
    """Return the share of the squared difference that is gone."""
    after, before, fixed = (np.asarray(image, float) for image in (warped, template, reference))
    return float(1 - ((after - fixed) ** 2).sum() / ((before - fixed) ** 2).sum())


def print_header(*columns: str) -> None:
    print()
    print_row(columns)
    print_row(["---"] * len(columns))


def print_row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def span(jacobian: Any) -> str:
    return f"{np.min(jacobian):.2g} to {np.max(jacobian):.3g}"


def dice(moved: Any, fixed: Any, labels: Sequence[int] = range(1, 33)) -> tuple[float, float]:
    """Return the Dice of the labels' union, and their mean Dice."""

    def overlap(a: Any, b: Any) -> float:
        return float(2 * (a & b).sum() / (a.sum() + b.sum()))

    each = [overlap(moved == label, fixed == label) for label in labels]
    return overlap(np.isin(moved, labels), np.isin(fixed, labels)), float(np.mean(each))
