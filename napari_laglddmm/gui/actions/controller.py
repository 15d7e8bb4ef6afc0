"""Owns a viewer's state and tasks, and follows which pair and which run are current."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from psygnal import Signal

from napari_laglddmm.gui.actions.stage import Stage
from napari_laglddmm.gui.canvas.frames import PreviewImages
from napari_laglddmm.gui.canvas.scene import CALM, NO_EXTRAS, THE_MATCH
from napari_laglddmm.gui.layers.outputs import OPAQUE
from napari_laglddmm.gui.layers.placement import OUTPUT, SAMPLE
from napari_laglddmm.gui.layers.slices import bring_into_view
from napari_laglddmm.gui.layers.unit_warning import warned_once
from napari_laglddmm.gui.state.background import BackgroundTask, TaskRunner, describe
from napari_laglddmm.gui.state.default_pair import (
    from_present,
    is_gated_activity,
    is_input_image,
    job_for,
    sample_of,
    with_new_layer,
)
from napari_laglddmm.gui.state.lessons import LESSONS
from napari_laglddmm.gui.state.pair import Choice, Pair
from napari_laglddmm.gui.state.past_runs import PastRun, with_captions, with_run, without_pictures
from napari_laglddmm.gui.state.request import Request, read_request
from napari_laglddmm.gui.state.series import WAYS, Job, SeriesChoice
from napari_laglddmm.gui.state.store import Message, WidgetState
from napari_laglddmm.solver.result import Result

REGISTERING, SWEEPING, SERIES = SOLVING = ("register", "sweep", "series")
_EDITS = ("data", "paint", "affine", "translate", "scale", "rotate")
_CONTROLLERS: "weakref.WeakKeyDictionary[Any, Controller]" = weakref.WeakKeyDictionary()


def controller_of(viewer: Any) -> "Controller":
    """Return the viewer's one controller, so that a dock which is opened again finds its work."""
    viewer = getattr(viewer, "__wrapped__", viewer)  # Behind napari's proxy, `is` works on layers.
    if viewer.layers not in _CONTROLLERS:
        _CONTROLLERS[viewer.layers] = Controller(weakref.proxy(viewer))
    return _CONTROLLERS[viewer.layers]


class Controller:
    """The GUI thread calls `poll` for as long as `is_busy`."""

    changed = Signal()
    frame_drawn = Signal(object)
    """A result of the running registration was drawn."""
    run_shown = Signal(PastRun)
    pair_taken = Signal()
    """A pair without a run was chosen, and the canvas is clear."""
    slid = Signal()

    def __init__(self, viewer: Any) -> None:
        self.viewer, self.state = viewer, WidgetState()
        self.stage = Stage(viewer, self.state, lambda: self.is_solving)
        self.stage.changed.connect(self.update)
        self.stage.redraw_due.connect(lambda: self.later(self.stage.draw))
        self.runner, self.chores = TaskRunner(), TaskRunner()
        """Files are read and written by `chores`, so that a run goes on meanwhile."""
        self.run_numbers = count(1)
        self.warm_start: Any = None
        self.on_slider: Callable[[], None] | None = None
        """Called when another slice or frame comes into view."""
        self._due: dict[Callable[[], object], None] = {}
        self.runner.ended.connect(self._on_solver_ended)
        self.chores.ended.connect(self._report)
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.layers.events.renamed.connect(self._on_renamed)
        viewer.dims.events.point.connect(self._on_point)
        self.choose(from_present(list(viewer.layers)), look=False)
        self._take_suggested_job()

    @property
    def is_solving(self) -> bool:
        task = self.runner.task
        return task is not None and task.kind in SOLVING and not task.abandoned

    @property
    def is_busy(self) -> bool:
        return bool(self.runner.task or self.chores.task or self._due)

    def poll(self) -> None:
        due, self._due = self._due, {}
        for action in due:
            self.attempt(action)
        with warned_once(self.viewer):
            self.runner.poll()
            self.chores.poll()

    def later(self, action: Callable[[], object]) -> None:
        """Do something once napari has dealt with its event: layers cannot come or go in one."""
        if action not in self._due:
            self._due[action] = None
            self.changed.emit()

    def request(self) -> Request:
        """Return what the form asks for now."""
        settings = self.state.settings
        return read_request(
            self.state.pair, settings.checked(), settings.preset, self.state.fingerprint
        )

    def solve(self, function: Callable[[BackgroundTask], None], kind: str) -> None:
        """Start a task of one of the `SOLVING` kinds, in place of any other."""
        self.runner.start(function, kind)
        self.changed.emit()

    def update(self, **changes: Any) -> None:
        """Change the state, and tell the panels."""
        for name, value in changes.items():
            setattr(self.state, name, value)
        self.changed.emit()

    def say(self, text: str, is_error: bool = False) -> None:
        self.update(message=Message(text, is_error))

    def attempt(self, action: Callable[..., object], *arguments: Any) -> None:
        """Do something in the GUI thread, and show any error."""
        try:
            with warned_once(self.viewer):
                action(*arguments)
        except Exception as error:
            self.say(describe(error), is_error=True)

    def choose(self, pair: Pair, look: bool = True) -> None:
        """Take a pair. With `look`, another reference is brought into view."""
        state = self.state
        before, images = ({each.image for each in p.choices} for p in (state.pair, pair))
        if state.choose(pair):
            self._due[self._follow_pair] = None
        sample = sample_of(pair)
        if sample and (state.lesson is None or state.lesson.sample != sample):
            state.lesson = LESSONS[sample]
            state.settings.enter_demo(state.lesson.settings)
        elif not sample and images != before:
            state.lesson = None
            state.settings.leave_pair()
            if (
                is_gated_activity(pair.template.image)
                and state.settings.values["scheme"] != "paper"
            ):
                state.settings.apply_remedy({"model": "mass"})
        for layer in pair.layers:
            self.watch(layer)
        if look and not self.is_solving and pair.reference.image not in (None, *before):
            self._due[self.look_at_reference] = None
        self.changed.emit()

    def watch(self, layer: Any) -> None:
        """Count a layer's edits from now on."""
        for name in layer.events.emitters.keys() & _EDITS:
            layer.events[name].connect(self._on_edited)

    def choose_job(self, job: Job) -> None:
        """The other job's result is put away, and comes back with it."""
        state, stack = self.state, self.state.stack
        if job == state.job:
            return
        self.update(job=job, run=None, timeline=[], curve=(), tool=None, message=Message())
        if job != "pair":
            offered = [*filter(is_input_image, self.viewer.layers), state.pair.template.image]
            stacks = [each for each in (*offered, stack.layer) if each and each.ndim > 2]
            way = stack.way if stack.way in WAYS[job] else next(iter(WAYS[job]))
            self.choose_stack(way=way, layer=stacks[-1] if stacks else None)
        self.later(self._follow_job)

    def choose_stack(self, **changes: Any) -> None:
        """Change what is asked of a series. Its layer becomes the pair's template too."""
        state = self.state
        layer = changes.get("layer", state.stack.layer)
        stack, past = state.stack, state.series_of(layer)
        if layer is not stack.layer:
            is_back = past and past.inputs.choice.way in WAYS[state.job]
            stack = past.inputs.choice if past and is_back else SeriesChoice(way=stack.way)
            self._due |= {self._follow_job: None, self._look_at_stack: None}
        state.stack = replace(stack, **changes)
        if layer is not None and layer is not state.pair.template.image:
            self.choose(Pair(Choice(layer)))
        self.changed.emit()

    def add_run(self, run: PastRun, timeline: list[Result]) -> None:
        """Take a run that was just drawn. If another pair was chosen meanwhile, only keep it."""
        state, request = self.state, run.request
        if state.pair.is_part_of(request.pair):
            state.all_runs = with_run(state.all_runs, run)
            self._adopt(run, timeline)
            return
        self.stage.note_finished(run)
        can_return = all(each.image in self.viewer.layers for each in request.pair.choices)
        state.all_runs = with_run(state.all_runs, run) if can_return else state.all_runs
        self.say(
            f"{request.title} ended, graded {run.figures.grade!r}."
            + " Choose that pair again to see the result." * can_return
        )

    def restore(self, run: PastRun) -> None:
        """Bring back an earlier run of this pair, with its settings."""
        state, request = self.state, run.request
        state.settings.load(request.settings, request.preset)
        if all(layer in self.viewer.layers for layer in request.pair.layers) and not state.tool:
            state.pair = request.pair
        self._redraw(run)

    def _redraw(self, run: PastRun) -> None:
        state, request = self.state, run.request
        self.stage.begin(request.pair, OPAQUE)
        rival = state.scene.rival and with_captions(state.scene.rival, run)
        scene: dict[str, Any] = {"target": request.target, **NO_EXTRAS, "rival": rival}
        if state.tool is None:
            scene["tiles"] = ()
        if state.scene.frame is None:
            scene["shown"] = CALM if self.viewer.dims.ndisplay == 3 else THE_MATCH
        timeline = state.timeline if run is state.run else [run.result]
        if run.frame:
            self.runner.abandon(wait=False)
            self.stage.draw(frame=run.frame, **scene)
            self._adopt(run, timeline=timeline)
            return

        def redraw(task: BackgroundTask) -> None:
            task.status = "Drawing the result"
            frame = PreviewImages(request.inputs).final(without_pictures(run.result))
            self.stage.send(task, frame=frame, **scene)
            task.deliver(partial(self._adopt, run, timeline=timeline))

        self.runner.start(redraw)

    def _adopt(self, run: PastRun, timeline: list[Result]) -> None:
        self.stage.note_finished(run)
        self.stage.drop_kept_copy(run)
        self.update(
            run=run,
            curve=run.curve,
            chosen=run.result.settings,
            timeline=timeline,
            iteration=len(timeline) - 1,
        )
        self.run_shown.emit(run)

    def _follow_pair(self) -> None:
        """Clear what another pair left on the canvas, and bring back this one's last run."""
        state = self.state
        if self.is_solving or (state.run and state.pair.is_part_of(self.stage.pair)):
            return
        if not state.pair.is_part_of(self.stage.pair):
            if self.stage.pair.layers:
                self.runner.abandon(wait=False)
            self.stage.put_away()
            self.warm_start = None
        if state.job != "pair":
            return
        if state.pair.is_complete and state.runs:
            self.restore(state.runs[-1])
        elif state.pair.is_complete:
            self.pair_taken.emit()

    def _follow_job(self) -> None:
        if self.is_solving or self.state.run:
            return
        self.on_slider = None
        self.stage.put_away()
        if past := self.state.shown_series:
            self.stage.show_overview(past)
        self._follow_pair()

    def _look_at_stack(self) -> None:
        stack = self.state.stack
        if stack.layer and not (self.state.shown_series or self.is_solving):
            bring_into_view(self.viewer, stack.layer, stack.ndim, False)

    def _take_suggested_job(self) -> None:
        job, layer = job_for(self.viewer.layers)
        self.choose_job(job)
        if layer is not None and (SAMPLE in layer.metadata or layer is not self.state.stack.layer):
            self.choose_stack(layer=layer, way=next(iter(WAYS[job])))

    def look_at_reference(self) -> None:
        pair = self.state.pair
        if pair.reference.image:
            bring_into_view(self.viewer, pair.reference.image, pair.ndim, True)

    def _report(self, task: BackgroundTask) -> None:
        self.update(**({"message": Message(task.error, True)} if task.error else {}))

    def _on_solver_ended(self, task: BackgroundTask) -> None:
        state = self.state
        if task.kind in SOLVING and not state.pair.is_part_of(self.stage.pair):
            self._follow_pair()
        elif task.kind in SOLVING and task.error and state.run:
            self._redraw(state.run)
        elif task.kind in SOLVING and task.error and not state.tool:
            self.stage.put_away()
        self._report(task)

    def _on_inserted(self, event: Any) -> None:
        state, layer = self.state, event.value
        if OUTPUT in layer.metadata:
            return
        if not is_input_image(layer):
            self.changed.emit()
            return
        state.is_job_chosen &= SAMPLE not in layer.metadata
        if state.job == "pair" or not state.is_job_chosen:
            self.choose(with_new_layer(state.pair, layer, self.viewer.layers), False)
        if not state.is_job_chosen:
            self._take_suggested_job()
        elif state.job != "pair" and layer.ndim > 2 and (state.lesson or not state.stack.layer):
            self.choose_stack(layer=layer)
        self.changed.emit()

    def _on_removed(self, event: Any) -> None:
        state, layer = self.state, event.value
        if self.is_solving and not len(self.viewer.layers):
            self.runner.abandon(wait=False)
        if OUTPUT in layer.metadata:
            return
        if past := state.series_of(layer):
            state.all_series.remove(past)
            self.on_slider = None
        state.stack = state.stack.without(layer)
        state.carried = [each for each in state.carried if each.layer is not layer]
        if state.measured and layer in (state.measured.labels, state.measured.reference_labels):
            state.measured = None
        self.choose(state.pair.without(layer))
        state.all_runs = [
            run
            for run in state.all_runs
            if run is state.run or all(c.image is not layer for c in run.request.pair.choices)
        ]

    def _on_point(self) -> None:
        self.slid.emit()
        if self.on_slider:
            self.later(self.on_slider)

    def _on_renamed(self) -> None:
        self.changed.emit()

    def _on_edited(self, event: Any) -> None:
        self.state.edits[event.source] = self.state.edits.get(event.source, 0) + 1
        self.changed.emit()
