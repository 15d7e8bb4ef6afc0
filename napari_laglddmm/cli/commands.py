"""What each command does."""

import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from typing import Any, NamedTuple

from tqdm import tqdm

from napari_laglddmm.cli.applying import apply_transform, export_transform, measure_regions
from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image
from napari_laglddmm.io.images import writable_extension
from napari_laglddmm.io.ownership import reserved
from napari_laglddmm.io.settings_file import load_settings
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.batch import SUMMARY, register_batch
from napari_laglddmm.jobs.pair_files import PairFiles, register_files
from napari_laglddmm.jobs.series.output.files import StackFiles, register_stack_file
from napari_laglddmm.jobs.series.output.summary import activity_summary, series_summary
from napari_laglddmm.jobs.series.registering import series_settings
from napari_laglddmm.settings import Settings, chosen_settings
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.result import Result, stage_name
from napari_laglddmm.transforms.verdict import tally

_CONNECT_SECONDS = 10
_NOT_GOOD = 3


class _Outcome(NamedTuple):
    """What a command prints, and the grades of its registrations."""

    message: str
    grades: Sequence[str] = ()


class _Progress:
    """One bar on standard error, for the solver's iterations and for counted parts."""

    def __init__(self, quiet: bool) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
        self.bar = tqdm(total=1000, disable=quiet, leave=False, delay=0.5, bar_format=layout)
        self.context = JobContext(
            progress=lambda done, total: self._show(f"part {done} of {total}", done / max(total, 1))
        )

    def step(self, result: Result) -> None:
        self._show(stage_name(result), result.progress)

    def _show(self, text: str, share: float) -> None:
        self.bar.set_description_str(text, refresh=False)
        self.bar.miniters = 0
        self.bar.update(round(1000 * share) - self.bar.n)


def run(arguments: Namespace) -> int:
    """Carry out the parsed command, and return its exit code."""
    if arguments.command == "demo":
        return _demo(arguments.sample)
    # Readers log what they are about to raise, and an error should be one line.
    for library in ("tifffile", "nibabel.global"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    command: dict[str, Callable[[Namespace, _Progress], _Outcome]] = {
        "register": _register,
        "apply": lambda arguments, progress: _Outcome(apply_transform(arguments, progress.context)),
        "export": lambda arguments, _: _Outcome(export_transform(arguments)),
        "measure": lambda arguments, _: _Outcome(measure_regions(arguments)),
        "series": _series,
        "batch": _batch,
    }
    progress = _Progress(arguments.quiet)
    fills_folder = arguments.command not in ("apply", "export", "measure")
    with (
        reserved(arguments.output) if fills_folder else nullcontext(),
        _scheduler(arguments.scheduler),
        progress.bar,
        warnings.catch_warnings(),
    ):
        warnings.showwarning = _show_warning
        message, grades = command[arguments.command](arguments, progress)
    print(message)
    return _NOT_GOOD if set(grades) - {"good"} and arguments.strict else 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tqdm.write(f"laglddmm: warning: {message}", sys.stderr)


@contextmanager
def _scheduler(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs dask.distributed: pip install distributed") from None
    # They log a lost connection at length, and the error says it in one line.
    for library in ("distributed", "distributed.client", "asyncio", "tornado"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {address}: {error}") from None
    with client:
        yield


def _choice(arguments: Namespace) -> tuple[Settings | None, str | None, dict[str, Any]]:
    """Return the settings file, the preset, and the flags that override either."""
    given = {name: getattr(arguments, name) for name in Settings.model_fields}
    flags = {name: value for name, value in given.items() if value is not None}
    return arguments.settings and load_settings(arguments.settings), arguments.preset, flags


def _settings(arguments: Namespace) -> Settings:
    return chosen_settings(*_choice(arguments))


def _extension(arguments: Namespace) -> str | None:
    return arguments.format and writable_extension(f"image.{arguments.format.lstrip('.')}")


def _demo(sample: str) -> int:
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & {
        name for name, value in os.environ.items() if value
    }:
        raise InputError("The demo needs a display. The other commands do not.")
    try:
        from napari_laglddmm.gui.demo import show_demo
    except ImportError as error:
        raise InputError(
            f"The demo needs Qt: install the 'app' extra, or PySide6. ({error})"
        ) from None
    show_demo(sample)
    return 0


def _register(arguments: Namespace, progress: _Progress) -> _Outcome:
    pairs, weights = arguments.extra_pair, arguments.extra_weight
    if weights and len(weights) != len(pairs):
        raise InputError("Give one --extra-weight for each --extra-pair, or none.")
    initial, *more = arguments.initial or [None]
    if more:
        raise InputError("Give --initial once. Join several with `laglddmm export --then` first.")
    weighted = zip(pairs, weights or [1.0] * len(pairs), strict=True)
    given = {
        **vars(arguments),
        "initial": initial,
        "extra_pairs": tuple((*pair, weight) for pair, weight in weighted),
    }
    files = PairFiles(**{field.name: given[field.name] for field in fields(PairFiles)})
    figures = register_files(
        files,
        arguments.output,
        _settings(arguments),
        progress.context,
        force=arguments.force,
        image_extension=_extension(arguments),
        on_step=progress.step,
    )
    message = f"{figures.summary()}\n{figures.choices()}. Written to {arguments.output}"
    return _Outcome(message, [figures.grade])


def _series(arguments: Namespace, progress: _Progress) -> _Outcome:
    given = {field.name: getattr(arguments, field.name) for field in fields(StackFiles)}
    stack = (files := StackFiles(**given)).read()
    settings = series_settings(stack, *_choice(arguments))
    series, total = register_stack_file(
        files,
        stack,
        arguments.output,
        settings,
        progress.context,
        force=arguments.force,
        image_extension=_extension(arguments),
    )
    has_activity = model_of(settings).keeps_total and isinstance(series.stack, Image)
    activity = [activity_summary(series.stack, total)] if total and has_activity else []
    lines = [series_summary(series), *activity, f"Written to {arguments.output}"]
    return _Outcome("\n".join(lines), [verdict.grade for verdict in series.verdicts])


def _batch(arguments: Namespace, progress: _Progress) -> _Outcome:
    lines = register_batch(
        arguments.pairs,
        arguments.output,
        _settings(arguments),
        progress.context,
        arguments.force,
        arguments.point_space,
    )
    failed, summary = [line for line in lines if line["status"] != "ok"], arguments.output / SUMMARY
    grades = [line["grade"] for line in lines]
    doubtful = [
        f"{line['name']} ({line['grade']}): {line['message']}"
        for line in lines
        if line["grade"] != "good"
    ]
    if failed:
        ran = tally([line["grade"] for line in lines if line["status"] == "ok"])
        counts = ", ".join(filter(None, [ran, f"{len(failed)} could not run"]))
        print("\n".join([f"{counts}.", *doubtful]))
        raise InputError(
            f"{len(failed)} of {len(lines)} pairs failed; see {summary}. "
            f"{failed[0]['name']}: {failed[0]['message']}"
        )
    headline = f"{tally(grades)}. Registered {len(lines)} pairs. Summary in {summary}"
    return _Outcome("\n".join([headline, *doubtful]), grades)
