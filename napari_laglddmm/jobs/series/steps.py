"""Registers some frames as tasks, and keeps each on disk if the job can resume."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.jobs.resume import saved_part
from napari_laglddmm.jobs.shared_budget import within_budget
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.transforms.transform import Transform, load_transform
from napari_laglddmm.transforms.verdict import Verdict, load_verdict, save_verdict

_VERDICT = ".verdict.npz"
Step = tuple[Transform, Verdict]
Key = TypeVar("Key", int, tuple[int, int, bool])
"""A frame, or that and what tells its pairs apart."""


def run_steps(
    pairs: Mapping[Key, Callable[[], Inputs]],
    name: str,
    settings: Settings,
    context: JobContext,
    keep_if_stopped: bool,
) -> dict[Key, Step]:
    """Register each frame's pair. With `keep_if_stopped`, cancelling gives those that are done."""
    folder = context.folder and context.folder.resolve()
    paths = {key: folder and folder / _file_name(name, key) for key in pairs}
    saved = {key: saved_part(path, _load) for key, path in paths.items()}
    done = {key: step for key, step in saved.items() if step}
    left = [key for key in pairs if key not in done]
    frames = [int(np.ravel(key)[0]) for key in left]
    jobs = [
        partial(_register, n, pairs[key], settings, paths[key])
        for n, key in zip(frames, left, strict=True)
    ]
    with suppress(*[Cancelled] * keep_if_stopped):
        context.run(jobs, keep=lambda n, step: done.update({left[n]: step}))
    return done


def _file_name(name: str, key: Key) -> str:
    return "_".join([name, *(f"{number:04}" for number in np.ravel(key))]) + ".laglddmm"


def _register(
    index: int,
    pair: Callable[[], Inputs],
    settings: Settings,
    path: Path | None,
    checkpoint: Checkpoint,
) -> Step:
    # When a worker dies, its cluster asks again for all that it had finished.
    if step := saved_part(path, _load):
        return step
    try:
        with within_budget(lambda: (pair(), None), settings, checkpoint) as (inputs, _):
            result = Registration(inputs, settings, JobContext(checkpoint)).finish()
    except InputError as error:
        raise InputError(f"Frame {index}: {error}") from None
    if path is None:
        return result.transform, result.verdict
    save_verdict(result.verdict, path.with_suffix(_VERDICT))
    result.transform.save(path)
    return _load(path)


def _load(path: Path) -> Step:
    transform = load_transform(path)
    return transform, load_verdict(path.with_suffix(_VERDICT), transform.geometry.target)
