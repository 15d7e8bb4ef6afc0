"""Writing a result's files."""

from collections.abc import Callable
from pathlib import Path

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.keeping.sources import claimed_files
from napari_laglddmm.gui.actions.series.running import as_one_image
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.past_runs import PastRun, without_pictures
from napari_laglddmm.gui.state.series import PastSeries
from napari_laglddmm.images.stacks import as_lazy
from napari_laglddmm.io.images import extension, save_image
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.io.ownership import check_outputs
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.pair_files import warped_for_disk
from napari_laglddmm.jobs.series.output.summary import write_report
from napari_laglddmm.jobs.series.result import facts_of
from napari_laglddmm.quality.figures import compare
from napari_laglddmm.quality.series_motion import write_motion_table


def save(controller: Controller, path: Path, write: Callable[[JobContext], object]) -> None:
    """Write to a place that the user has confirmed, unless an input's file lies there."""
    state = controller.state
    measured = (state.measured.labels, state.measured.reference_labels) if state.measured else ()
    layers = *state.pair.layers, *state.stack.layers, *filter(None, measured)
    sources = [file for layer in layers for file in claimed_files(layer)]
    sources += filter(None, [state.pair.initial and state.pair.initial.path])

    def run(task: BackgroundTask) -> None:
        task.status = f"Writing {path.name}"
        if path.is_file() or extension(path):
            check_outputs([path], sources, force=True)
        note = write(task.context)
        task.deliver(controller.say, f"Saved {path}" + f". {note}" * bool(note))

    controller.chores.add(run)


def write_warped(past: PastRun | PastSeries, path: Path, context: JobContext) -> None:
    """Frames are written as they are made, so that they are not held a second time."""
    if isinstance(past, PastRun):
        warped = warped_for_disk(without_pictures(past.result))
    else:
        warped = as_one_image(past, past.result.apply(as_lazy(past.result.stack)))
    save_image(warped, path, context)


def write_transform(past: PastRun | PastSeries, path: Path, _: JobContext) -> None:
    (past.result.transform if isinstance(past, PastRun) else past.result).save(path)


def write_report_page(past: PastRun | PastSeries, path: Path, _: JobContext) -> None:
    from napari_laglddmm.quality.page import write_page  # Slow to import.

    if isinstance(past, PastSeries):
        write_report(past.result, past.inputs.channel, past.motion, path)
        return
    result = without_pictures(past.result)
    with atomic(path) as scratch:
        write_page(result, compare(result), past.figures, scratch)


def write_motion(past: PastSeries, path: Path, _: JobContext) -> None:
    write_motion_table(past.motion, past.result.verdicts, facts_of(past.result), path)
