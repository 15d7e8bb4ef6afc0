"""Today's speed beside the last release's and greedy's, in turn so that all meet the same load.

`kernels` gives each kernel's share of a run, `threads` the gain from a second thread, and `command`
the time around the solve.
"""

import argparse
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from threading import current_thread, main_thread
from typing import Any

import dask
import numba
import numpy as np
import peers
from common import ROOT, data_folder, dice, print_header, print_row, timed

RELEASE = "2bfaf90"
REPEATS = 3


def both_versions(scratch: Path) -> dict[Path, ProcessPoolExecutor]:
    """Return the release's folder and today's, each with a process that imports from it."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "napari_laglddmm"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as file:
        file.extractall(scratch)
    spawn = multiprocessing.get_context("spawn")
    return {f: ProcessPoolExecutor(1, spawn, use_package_in, (f,)) for f in (scratch, ROOT)}


def use_package_in(folder: Path) -> None:
    sys.path.insert(0, str(folder))


def seconds_for(template: Path, reference: Path, preset: str, saved: Path | None = None) -> float:
    """Time the whole call with its warped image. Only public names, which both versions have."""
    from napari_laglddmm import read_image, register

    images = read_image(template), read_image(reference)
    began = time.perf_counter()
    result = register(*images, preset=preset)
    result.warped  # noqa: B018  It is computed on request.
    seconds = time.perf_counter() - began
    if saved:
        result.transform.save(saved)
    return seconds


def brain() -> tuple[Path, Path]:
    return data_folder() / "brain" / "na02.nii.gz", data_folder() / "brain" / "na01.nii.gz"


def scored(name: str, saved: Path, truth: list[Path]) -> str:
    from pairs import score

    from napari_laglddmm import load_transform, read_image

    transform = load_transform(saved)
    assert not transform.history[-1].folds
    if name != "brain":
        return f"{score(name, transform, *truth):.3f}"
    fixed, moving = map(read_image, truth)
    return "{:.3f}, {:.3f}".format(*dice(transform.apply_labels(moving).data, fixed.data))


def cases() -> list[tuple[str, str, list[Path]]]:
    """Return each name, preset, and the reference and the template with their truths."""
    from pairs import pairs

    return [
        *(("brain", preset, pairs("brain")[0]) for preset in ("fast", "default", "accurate")),
        ("abdomen", "default", pairs("abdomen")[0]),
        ("heart_mri", "default", pairs("heart_mri")[0]),
        ("histology", "default", pairs("histology")[0]),
    ]


def versions(scratch: Path) -> None:
    pools, saved = list(both_versions(scratch).values()), scratch / "a.laglddmm"
    print_header(
        "Pair", "Preset", "Release", "Now", "Speed-up", "Score then", "Score now", "greedy"
    )
    for name, preset, (reference, template, *truth) in cases():
        times, scores = [], []
        for pool in pools:  # This run loads the kernels too, so it is not timed.
            pool.submit(seconds_for, template, reference, preset, saved).result()
            scores.append(scored(name, saved, truth))
        for _ in range(REPEATS):
            times.append(
                [p.submit(seconds_for, template, reference, preset).result() for p in pools]
            )
        (then, now), ratios = np.median(times, 0), ""
        if name == "brain":
            greedy = pools[1].submit(peers.on_brains, peers.greedy, template, reference).result()[0]
            ratios = f"{greedy:.1f} s: {then / greedy:.3f} then, {now / greedy:.3f} now"
        print_row(
            [name, preset, f"{then:.1f} s", f"{now:.1f} s", f"{then / now:.2f}", *scores, ratios]
        )


@numba.njit(nogil=True, fastmath=True)
def arithmetic(values: Any, rounds: int) -> None:
    for _ in range(rounds):
        for i in range(len(values)):
            values[i] = (values[i] * 0.5 + 0.25) * values[i] + 0.125


def threads(_: Path) -> None:
    """The serial share is the time in which no work is shared out, on two threads."""
    from napari_laglddmm.numerics.compiled import threads

    def pure(workers: int) -> float:
        with ThreadPoolExecutor(workers) as pool:
            work = partial(arithmetic, rounds=10**6)
            return timed(lambda: list(pool.map(work, np.zeros((8, 1024), np.float32))))[1]

    def ours(workers: int) -> float:
        with dask.config.set(num_workers=workers):
            return seconds_for(*brain(), "default")

    print_header("Work", "One thread", "Two", "Gain")
    for name, run in {"pure arithmetic": pure, "brain, default": ours}.items():
        run(2)
        one, two = np.median([[run(1), run(2)] for _ in range(REPEATS)], 0)
        print_row([name, f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}"])

    shared, single_threaded = [], threads.single_threaded

    @contextmanager
    def noted() -> Iterator[None]:
        began = time.perf_counter()
        with single_threaded():
            yield
        shared.append((time.perf_counter() - began) * (current_thread() is main_thread()))

    threads.single_threaded = noted
    total = ours(2)
    print(f"\nSerial share: {1 - sum(shared) / total:.0%}")


def kernels(_: Path) -> None:
    """On one thread, with a timer around each vector kernel."""
    from napari_laglddmm.numerics.compiled import simd

    spent, compile_kernel = defaultdict[str, float](float), simd.kernel

    def with_timer(entry: Any) -> Any:
        name, compiled = entry.__name__.rpartition("_")[0], compile_kernel(entry)

        def call(arguments: Any) -> Any:
            began, found = time.perf_counter(), compiled(arguments)
            spent[name] += time.perf_counter() - began
            return found

        return call

    simd.kernel = with_timer
    with dask.config.set(num_workers=1):
        seconds_for(*brain(), "default")
        spent.clear()
        total = sum(seconds_for(*brain(), "default") for _ in range(REPEATS))
    print_header("Kernel", "Share of the run")
    for name, seconds in [*Counter(spent).most_common(10), ("All", sum(spent.values()))]:
        print_row([name, f"{seconds / total:.0%}"])


def command(scratch: Path) -> None:
    """The part that is not the solve is the wall time, less that of a warm `register`."""
    pools = both_versions(scratch)
    arguments = ["register", *map(str, brain()), "-o", str(scratch / "out"), "--force", "--quiet"]
    usual = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}  # An installed package has its bytecode.
    times: list[list[tuple[float, float]]] = [[], []]
    for _ in range(1 + REPEATS):
        for number, (folder, pool) in enumerate(pools.items()):
            run = partial(
                subprocess.check_output,
                [sys.executable, "-m", "napari_laglddmm", *arguments],
                cwd=folder,
                env={**usual, "NUMBA_CACHE_DIR": str(scratch / f"kernels{number}")},
            )
            seconds = timed(run)[1]
            solve = pool.submit(seconds_for, *brain(), "default").result()
            times[number].append((seconds, seconds - solve))
    print_header("Version", "First run", "Later runs", "Of which not the solve", "Compiling")
    for name, (first, *later) in zip(("release", "now"), times, strict=True):
        whole, outside = np.median(later, 0)
        print_row(
            [name, *(f"{each:.1f} s" for each in (first[0], whole, outside, first[0] - whole))]
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (versions, kernels, threads, command)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", default="versions", choices=parts)
    with tempfile.TemporaryDirectory() as folder:
        parts[parser.parse_args().part](Path(folder))
