"""Registers some frames as tasks, and keeps each on disk if the job can resume."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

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


def run_steps(
    pairs: Mapping[int, Callable[[], Inputs]],
    name: str,
    settings: Settings,
    context: JobContext,
    keep_if_stopped: bool,
) -> dict[int, Step]:
    """Register each frame's pair. With `keep_if_stopped`, cancelling gives those that are done."""
    folder = context.folder and context.folder.resolve()
    paths = {i: folder and folder / f"{name}_{i:04}.laglddmm" for i in pairs}
    done = {i: step for i, path in paths.items() if (step := saved_part(path, _load))}
    left = [i for i in pairs if i not in done]
    jobs = [partial(_register, i, pairs[i], settings, paths[i]) for i in left]
    with suppress(*[Cancelled] * keep_if_stopped):
        context.run(jobs, keep=lambda n, step: done.update({left[n]: step}))
    return done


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
