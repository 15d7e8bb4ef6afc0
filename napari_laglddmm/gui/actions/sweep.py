"""A run for each of several alphas, all kept."""

from copy import deepcopy
from dataclasses import replace
from functools import partial

from napari_laglddmm.gui.actions.controller import SWEEPING, Controller
from napari_laglddmm.gui.actions.live_run import clear_for_run, final_view
from napari_laglddmm.gui.canvas.frames import SOURCE_CELLS, PreviewImages
from napari_laglddmm.gui.canvas.scene import CALM
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.past_runs import PastRun, without_pictures
from napari_laglddmm.gui.state.store import WidgetState
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.quality.figures import measure
from napari_laglddmm.settings import Settings, options

_FACTORS = (100, 30, 10, 3, 1, 0.3, 0.1)


def sweep(controller: Controller) -> None:
    """Try alphas around the present one, each cold, so that Register repeats any of them."""
    state, request = controller.state, controller.request()
    trials, changes = _trials(state), clear_for_run(controller, request)
    if not (state.run or state.tool):
        changes["shown"] = CALM if controller.viewer.dims.ndisplay == 3 else final_view(controller)

    def take(run: PastRun) -> None:
        if state.pair.is_part_of(request.pair):
            state.settings.load(run.request.settings, request.preset)
        controller.add_run(run, timeline=[run.result])

    def try_each(task: BackgroundTask) -> None:
        previews, first = PreviewImages(request.inputs), 0
        for done, settings in enumerate(trials):
            task.status = f"Alpha {settings.alpha:.3g}, {done + 1} of {len(trials)}"
            for result in Registration(request.inputs, settings, task.context):
                task.progress = (done + result.progress) / len(trials)
                task.wait_while_paused()
            frame, figures = previews.final(result), measure(result)
            controller.stage.send(task, frame=frame, **{} if done else changes)
            number = next(controller.run_numbers)
            first = first or number
            run = PastRun(
                replace(request, settings=settings),
                without_pictures(result),
                figures,
                curve=(),
                number=number,
                sweep=first,
                frame=frame if request.target.grid.size <= SOURCE_CELLS else None,
            )
            task.deliver(partial(take, run))

    controller.solve(try_each, SWEEPING)


def _trials(state: WidgetState) -> list[Settings]:
    pinned, option = deepcopy(state.settings), options()["alpha"]
    pinned.set_alpha(state.alpha, state.chosen_cell)
    alphas = (min(max(float(f"{state.alpha * f:.2g}"), option.low), option.high) for f in _FACTORS)
    return [pinned.checked().replace(alpha=alpha) for alpha in dict.fromkeys(alphas)]
