"""Changes the state's scene, and has the canvas draw it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Image as ImageLayer
from psygnal import Signal

from napari_laglddmm.gui.canvas.comparisons import COMPARISONS
from napari_laglddmm.gui.canvas.result_canvas import ResultCanvas
from napari_laglddmm.gui.canvas.scene import BLINK, CALM, MARKS, Scene, Shown
from napari_laglddmm.gui.layers.outputs import OPAQUE
from napari_laglddmm.gui.layers.placement import CARRIED, DRAWN, KEPT
from napari_laglddmm.gui.layers.slices import bring_into_view, go_to_frame
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.pair import Pair
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.series import PastSeries
from napari_laglddmm.gui.state.store import WidgetState


class Stage:
    changed = Signal()
    redraw_due = Signal()

    def __init__(self, viewer: Any, state: WidgetState, is_solving: Callable[[], bool]) -> None:
        self._viewer, self._state, self._is_solving = viewer, state, is_solving
        self.canvas = ResultCanvas(viewer, self._on_layer_toggled)
        self.pair = Pair()
        """The pair that is drawn. During a run, another may be chosen."""
        self.shown_in_2d: Shown | None = None
        self._finished: tuple[Scene, int] | None = None
        self._last_comparison = "Overlay"
        viewer.dims.events.ndisplay.connect(self._on_ndisplay, position="first")

    def draw(self, in_turns: bool = False, **changes: Any) -> bool:
        """Change the scene. In turns, the answer says whether to call again."""
        before = self._state.scene
        self._state.scene = scene = replace(before, **changes)
        has_more = self.canvas.draw(scene, in_turns)
        if scene.shown != before.shown or not (has_more or self._is_solving()):
            self.changed.emit()
        return has_more

    def send(self, task: BackgroundTask, **changes: Any) -> None:
        """From a task: compute a change of the scene, and have it drawn."""
        self.canvas.prepare(replace(self._state.scene, **changes))
        task.deliver(partial(self.draw, True, **changes))

    def begin(
        self, pair: Pair | None, kinds: tuple[type, ...] = (ImageLayer,), is_bare: bool = False
    ) -> None:
        """Make ready to draw a pair, or the same again, above all layers of these kinds.

        What its results have carried stays on top, unless the picture `is_bare`.
        """
        pair, state = pair or self.pair, self._state
        for layer in self._viewer.layers:
            if CARRIED in layer.metadata and (is_bare or pair.key != self.pair.key):
                layer.metadata[CARRIED] = False
        for each in state.carried:
            each.layer.metadata[CARRIED] = state.is_of_these_images(each.by) and not is_bare
        if pair.key != self.pair.key:
            self.put_away()
            bring_into_view(
                self._viewer, pair.reference.image or pair.template.image, pair.ndim, False
            )
        self.pair = pair
        self._put_down_brush()
        self.canvas.outputs.renew()
        self.canvas.outputs.raise_above(kinds)

    def put_away(self, keep: bool = True) -> None:
        """Clear the canvas, but for the warped template of a finished run."""
        if self._finished and keep:
            self.canvas.keep_warped(*self._finished)
        self._finished, self.pair, self.shown_in_2d = None, Pair(), None
        self._state.scene = self._state.scene.cleared()
        self._put_down_brush()
        self.draw()

    def show_overview(self, past: PastSeries, name: str | None = None) -> None:
        """Draw one of the pictures of a whole series, by default its first."""
        self.put_away()
        self.begin(self._state.pair, OPAQUE)
        if past.inputs.channel is not None:
            go_to_frame(self._viewer, past.layer, past.inputs.channel, axis=1)
        self.draw(target=past.target, tiles=past.overviews[name or next(iter(past.overviews))])

    def note_finished(self, run: PastRun) -> None:
        self._finished = Scene(run.request.target, self._state.scene.frame), run.number

    def drop_kept_copy(self, run: PastRun) -> None:
        """A run that is back needs no second warped layer, unless that was renamed or used."""
        layers, name = self._viewer.layers, run.request.target.name
        used = [layer for each in self._state.all_runs for layer in each.request.pair.layers]
        kept = next((layer for layer in layers if layer.name == name), None)
        warped = self.canvas.outputs.get("warped")
        if kept and warped and kept.metadata.get(KEPT) == run.number and kept not in used:
            layers.remove(kept)
            warped.name = name

    def _put_down_brush(self) -> None:
        """Under the result, a drag that is meant to pan would paint unseen."""
        for layer in self._viewer.layers:
            if DRAWN in layer.metadata and layer.mode != "pan_zoom":
                layer.mode = "pan_zoom"

    def _on_ndisplay(self) -> None:
        """The canvas redraws after this."""
        scene = self._state.scene
        if self._viewer.dims.ndisplay == 3 and scene.frame:
            shown, self.shown_in_2d = CALM, scene.shown
        else:
            shown, self.shown_in_2d = self.shown_in_2d or scene.shown, None
        self._state.scene = self.canvas.scene = replace(scene, shown=shown)
        self.changed.emit()

    def _on_layer_toggled(self, role: str, visible: bool) -> None:
        """Follow the eye and the bin of napari's layer list."""
        scene = self._state.scene
        shown, flow = scene.shown, () if self.canvas.outputs.is_deleted("flow") else scene.flow
        for mark in (mark for mark in MARKS if MARKS[mark] == role):
            shown = shown.with_mark(mark, visible)
        if role == "comparison":
            if shown.picture in (*COMPARISONS, BLINK):
                self._last_comparison = str(shown.picture)
            shown = replace(shown, picture=self._last_comparison if visible else None)
        self._state.scene = self.canvas.scene = replace(scene, shown=shown, flow=flow)
        self.redraw_due.emit()
