"""Owns a viewer's state, and keeps the canvas and the panels in step with it."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from napari.layers import Image as ImageLayer
from psygnal import Signal

from napari_laglddmm.gui.canvas.comparisons import COMPARISONS
from napari_laglddmm.gui.canvas.frames import PreviewImages
from napari_laglddmm.gui.canvas.result_canvas import ResultCanvas
from napari_laglddmm.gui.canvas.scene import BLINK, CALM, MARKS, THE_MATCH, Scene, Shown
from napari_laglddmm.gui.layers.placement import DRAWN, KEPT, OUTPUT
from napari_laglddmm.gui.layers.slices import bring_into_view
from napari_laglddmm.gui.state.background import BackgroundTask, TaskRunner, describe
from napari_laglddmm.gui.state.default_pair import from_present, sample_of, with_new_layer
from napari_laglddmm.gui.state.lessons import LESSONS
from napari_laglddmm.gui.state.pair import Pair
from napari_laglddmm.gui.state.past_runs import PastRun, with_run, without_pictures
from napari_laglddmm.gui.state.request import Request, read_request
from napari_laglddmm.gui.state.store import Message, WidgetState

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

    def __init__(self, viewer: Any) -> None:
        self.viewer, self.state = viewer, WidgetState()
        self.canvas = ResultCanvas(viewer, self._on_layer_toggled)
        self.runner, self.chores = TaskRunner(), TaskRunner()
        """Files are read and written by `chores`, so that a run goes on meanwhile."""
        self.run_numbers = count(1)
        self.warm_start: Any = None
        self.shown_in_2d: Shown | None = None
        self._drawn_pair = Pair()
        self._finished: tuple[Scene, int] | None = None
        self._last_comparison = "Overlay"
        self._due: dict[Callable[[], object], None] = {}
        self.runner.ended.connect(self._on_solver_ended)
        self.chores.ended.connect(self._report)
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.layers.events.renamed.connect(self._on_renamed)
        viewer.dims.events.ndisplay.connect(self._on_ndisplay, position="first")
        self.choose(from_present(list(viewer.layers)), look=False)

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
        for events in (layer.events for layer in pair.layers):
            for name in events.emitters.keys() & _EDITS:
                events[name].connect(self._on_edited)
        if look and not self.is_solving and pair.reference.image not in (None, *before):
            self._due[self.look_at_reference] = None
        self.changed.emit()

    def draw(self, in_turns: bool = False, **changes: Any) -> bool:
        """Change the scene. In turns, the answer says whether to call again."""
        before = self.state.scene
        self.state.scene = scene = replace(before, **changes)
        has_more = self.canvas.draw(scene, in_turns)
        if scene.shown != before.shown or not (has_more or self.is_solving):
            self.changed.emit()
        return has_more

    def send(self, task: BackgroundTask, **changes: Any) -> None:
        """From a task: compute a change of the scene, and have it drawn."""
        self.canvas.prepare(replace(self.state.scene, **changes))
        task.deliver(partial(self.draw, True, **changes))

    def begin_drawing(self, pair: Pair | None, kinds: tuple[type, ...] = (ImageLayer,)) -> None:
        """Make ready to draw a pair, or the same again, above all layers of these kinds."""
        pair = pair or self._drawn_pair
        if pair.key != self._drawn_pair.key:
            self.put_away()
            bring_into_view(
                self.viewer, pair.reference.image or pair.template.image, pair.ndim, False
            )
        self._drawn_pair = pair
        self._put_down_brush()
        self.canvas.outputs.renew()
        self.canvas.outputs.raise_above(kinds)

    def put_away(self, keep: bool = True) -> None:
        """Clear the canvas, but for the warped template of a finished run."""
        if self._finished and keep:
            self.canvas.keep_warped(*self._finished)
        self._finished, self._drawn_pair, self.shown_in_2d = None, Pair(), None
        self.state.scene = Scene()
        self._put_down_brush()
        self.draw()

    def add_run(self, run: PastRun, **changes: Any) -> None:
        """Take a run that was just drawn. If another pair was chosen meanwhile, only keep it."""
        state, request = self.state, run.request
        if state.pair.is_part_of(request.pair):
            state.all_runs = with_run(state.all_runs, run)
            self._adopt(run, **changes)
            return
        self._note_finished(run)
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
        self.begin_drawing(request.pair)
        scene: dict[str, Any] = {"target": request.target, "flow": (), "paths": None}
        if state.tool is None:
            scene["tiles"] = ()
        if state.scene.frame is None:
            scene["shown"] = CALM if self.viewer.dims.ndisplay == 3 else THE_MATCH
        timeline = state.timeline if run is state.run else [run.result]
        if run.frame:
            self.runner.abandon(wait=False)
            self.draw(frame=run.frame, **scene)
            self._adopt(run, timeline=timeline)
            return

        def redraw(task: BackgroundTask) -> None:
            task.status = "Drawing the result"
            frame = PreviewImages(request.inputs).final(without_pictures(run.result))
            self.send(task, frame=frame, **scene)
            task.deliver(partial(self._adopt, run, timeline=timeline))

        self.runner.start(redraw)

    def _adopt(self, run: PastRun, timeline: list[Any]) -> None:
        self._note_finished(run)
        self._drop_kept_copy(run)
        self.update(
            run=run,
            curve=run.curve,
            chosen=run.result.settings,
            timeline=timeline,
            iteration=len(timeline) - 1,
        )
        self.run_shown.emit(run)

    def _drop_kept_copy(self, run: PastRun) -> None:
        """A run that is back needs no second warped layer, unless that was renamed or used."""
        layers, name = self.viewer.layers, run.request.target.name
        used = [layer for each in self.state.all_runs for layer in each.request.pair.layers]
        kept = next((layer for layer in layers if layer.name == name), None)
        warped = self.canvas.outputs.get("warped")
        if kept and warped and kept.metadata.get(KEPT) == run.number and kept not in used:
            layers.remove(kept)
            warped.name = name

    def _note_finished(self, run: PastRun) -> None:
        self._finished = Scene(run.request.target, self.state.scene.frame), run.number

    def _put_down_brush(self) -> None:
        """Under the result, a drag that is meant to pan would paint unseen."""
        for layer in self.viewer.layers:
            if DRAWN in layer.metadata and layer.mode != "pan_zoom":
                layer.mode = "pan_zoom"

    def _follow_pair(self) -> None:
        """Clear what another pair left on the canvas, and bring back this one's last run."""
        state = self.state
        if self.is_solving or (state.run and state.pair.is_part_of(self._drawn_pair)):
            return
        if not state.pair.is_part_of(self._drawn_pair):
            if self._drawn_pair.layers:
                self.runner.abandon(wait=False)
            self.put_away()
            self.warm_start = None
        if state.pair.is_complete and state.runs:
            self.restore(state.runs[-1])
        elif state.pair.is_complete:
            self.pair_taken.emit()

    def look_at_reference(self) -> None:
        pair = self.state.pair
        if pair.reference.image:
            bring_into_view(self.viewer, pair.reference.image, pair.ndim, True)

    def _report(self, task: BackgroundTask) -> None:
        self.update(**({"message": Message(task.error, True)} if task.error else {}))

    def _on_solver_ended(self, task: BackgroundTask) -> None:
        state = self.state
        if task.kind in SOLVING and not state.pair.is_part_of(self._drawn_pair):
            self._follow_pair()
        elif task.kind in SOLVING and task.error and state.run:
            self._redraw(state.run)
        elif task.kind in SOLVING and task.error and not state.tool:
            self.put_away()
        self._report(task)

    def _on_inserted(self, event: Any) -> None:
        if OUTPUT not in event.value.metadata:
            self.choose(with_new_layer(self.state.pair, event.value, self.viewer.layers), False)

    def _on_removed(self, event: Any) -> None:
        state, layer = self.state, event.value
        if self.is_solving and not len(self.viewer.layers):
            self.runner.abandon(wait=False)
        if OUTPUT not in layer.metadata:
            if state.last_series and state.last_series.layer is layer:
                state.last_series = None
            self.choose(state.pair.without(layer))
            state.all_runs = [
                run
                for run in state.all_runs
                if run is state.run or all(c.image is not layer for c in run.request.pair.choices)
            ]

    def _on_renamed(self) -> None:
        self.changed.emit()

    def _on_edited(self, event: Any) -> None:
        self.state.edits[event.source] = self.state.edits.get(event.source, 0) + 1
        self.changed.emit()

    def _on_ndisplay(self) -> None:
        """The canvas redraws after this."""
        scene = self.state.scene
        if self.viewer.dims.ndisplay == 3 and scene.frame:
            shown, self.shown_in_2d = CALM, scene.shown
        else:
            shown, self.shown_in_2d = self.shown_in_2d or scene.shown, None
        self.state.scene = self.canvas.scene = replace(scene, shown=shown)
        self.changed.emit()

    def _on_layer_toggled(self, role: str, visible: bool) -> None:
        """Follow the eye and the bin of napari's layer list."""
        scene = self.state.scene
        shown, flow = scene.shown, () if self.canvas.outputs.is_deleted("flow") else scene.flow
        for mark in (mark for mark in MARKS if MARKS[mark] == role):
            shown = shown.with_mark(mark, visible)
        if role == "comparison":
            if shown.picture in (*COMPARISONS, BLINK):
                self._last_comparison = str(shown.picture)
            shown = replace(shown, picture=self._last_comparison if visible else None)
        self.state.scene = self.canvas.scene = replace(scene, shown=shown, flow=flow)
        self.later(self.draw)
