"""What the canvas shows, and its legend."""

from collections.abc import Callable
from functools import partial

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QPushButton

from napari_laglddmm.gui.actions import views
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.series.overviews import BEFORE_AND_AFTER, SUMS
from napari_laglddmm.gui.canvas.scene import ALL_FOUR, BLINK, MARKS, SIDE_BY_SIDE, Shown
from napari_laglddmm.gui.canvas.wanted_layers import tiles_of
from napari_laglddmm.gui.controls.basics import plain_label, row, set_text, stack_in
from napari_laglddmm.gui.controls.legend import ColourBar
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.state.legends import SCALES, key_of
from napari_laglddmm.solver.result import is_finished

_BLINK_MILLISECONDS = 800
_TIPS = {
    "Overlay": "The template in magenta over the reference in green. A match is grey.",
    "Checker": "Squares of each in turn. In a match, edges run on across them.",
    "Difference": "The template minus the reference. A match is an even grey.",
    BLINK: "The overlay before and after registration, in turn.",
    SIDE_BY_SIDE: "The template beside the reference, on one grey scale.",
    "Grid": "A regular grid, carried with the template.",
    "Arrows": "The velocity's mean over time.",
    "Jacobian": "Red where the template was compressed, blue where it grew.",
    "Doubt": "Where the verdict doubts the match.",
    ALL_FOUR: "The warped template, grid, velocity and Jacobian side by side.",
}
_PLANES = "Three planes"
_LAYOUTS = {
    _PLANES: "Three planes through one point, upright. Click in any of them to move the point.",
    BEFORE_AND_AFTER: "The frames as given and as registered, each over a cut across them all.",
    SUMS: "One frame, the plain sum and the corrected sum.",
}


class ViewBar(Panel):
    """Until there is something to see, it offers the overlay alone."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.buttons = {n: self._view_button(n, tip, self._on_click) for n, tip in _TIPS.items()}
        self.layouts = {n: self._view_button(n, t, self._on_layout) for n, t in _LAYOUTS.items()}
        self.key = plain_label()
        self.bars = {name: ColourBar(name, scale, self._ground) for name, scale in SCALES.items()}
        buttons = list(self.buttons.values())
        self._rows = row(*buttons[:5]), row(*buttons[5:]), row(*self.layouts.values())
        stack_in(self, *self._rows, self.key, *self.bars.values(), spacing=2)
        self._blinker = QTimer(self)
        self._blinker.setInterval(_BLINK_MILLISECONDS)
        self._blinker.timeout.connect(partial(controller.attempt, views.blink, controller))

    def refresh(self) -> None:
        state, scene = self.state, self.state.scene
        shown = Shown() if state.tool == "mask" and scene.tiles else scene.shown
        picture, marks = shown.picture, shown.marks
        has_map = bool(state.result or (self.controller.is_solving and scene.frame))
        self.setVisible(has_map or (state.job == "pair" and state.pair.is_complete))
        for name, each in self.buttons.items():
            each.setChecked(name == picture or name in marks)
            needs_map = name in (*MARKS, BLINK, ALL_FOUR)
            each.setVisible(has_map or name == "Overlay" or bool(picture and not needs_map))
            each.setEnabled(state.tool != "landmarks" or name not in (SIDE_BY_SIDE, ALL_FOUR))
        is_examined = state.run is not None and is_finished(state.run.result)
        self.buttons["Doubt"].setEnabled(is_examined or state.shown_series is not None)
        self._refresh_layouts()
        self._rows[1].setVisible(has_map)
        for name, bar in self.bars.items():
            bar.setVisible(name in marks)
        set_text(self.key, key_of(scene) if picture else "")
        if picture != BLINK:
            self._blinker.stop()
        elif not self._blinker.isActive():
            self._blinker.start()

    def _refresh_layouts(self) -> None:
        scene, past = self.state.scene, self.state.shown_series
        are_on = (
            {name: scene.tiles is tiles for name, tiles in past.overviews.items()} if past else {}
        )
        if scene.is_volume and scene.frame and not scene.tiles:
            are_on[_PLANES] = scene.in_planes and not tiles_of(scene)
        for name, each in self.layouts.items():
            each.setVisible(name in are_on)
            each.setChecked(are_on.get(name, False))
        self._rows[2].setVisible(bool(are_on))

    def _ground(self) -> object:
        return self.controller.viewer.canvas.background_color

    def _view_button(self, name: str, tip: str, method: Callable[[str], None]) -> QPushButton:
        made = self.action(name, tip, partial(method, name), is_toggle=True)
        made.setStyleSheet("padding: 3px 2px;")
        return made

    def _on_layout(self, name: str) -> None:
        if name == _PLANES:
            views.show_planes(self.controller, self.layouts[name].isChecked())
        else:
            views.show_overview(self.controller, name, self.layouts[name].isChecked())

    def _on_click(self, name: str) -> None:
        shown, is_on = self.state.scene.shown, self.buttons[name].isChecked()
        if name in MARKS:
            views.show(self.controller, shown.with_mark(name, is_on))
        else:
            views.show(self.controller, shown.with_picture(name if is_on else None))
