"""The verdict with its reasons and remedies, and below it the figures and the plot."""

from collections.abc import Callable
from functools import partial

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.live_run import register
from napari_laglddmm.gui.controls.basics import column, plain_label, set_text, stack_in
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.plots import ConvergencePlot
from napari_laglddmm.quality.figures import HEADLINES
from napari_laglddmm.transforms.verdict import Remedy, remedies_of

_STYLES = {
    grade: f"background: {back}; color: {ink}; font-weight: bold; padding: 4px; border-radius: 3px;"
    for grade, back, ink in (
        ("good", "#1f7a3d", "white"),
        ("check", "#f2b824", "black"),
        ("failed", "#c62828", "white"),
        ("old", "#5a5f69", "white"),
    )
}
_MOST_REMEDIES = 4
_WARM = "Warm start: click Register for a result that repeats exactly."
_OUTDATED = "The settings or inputs have changed since this result. Register again to renew it."


class VerdictPanel(Panel):
    """`take_up` opens the tool that a remedy names."""

    def __init__(self, controller: Controller, take_up: Callable[[str], None]) -> None:
        super().__init__(controller)
        self._take_up = take_up
        self.hint, self.headline, self.outdated, self.reasons, self.figures = (
            plain_label() for _ in range(5)
        )
        self.remedy_buttons = [
            self.action("", "Follow this advice.", partial(self._follow, index))
            for index in range(_MOST_REMEDIES)
        ]
        self.plot = ConvergencePlot()
        self.verdict = column(
            self.headline, self.outdated, self.reasons, *self.remedy_buttons, self.figures
        )
        stack_in(self, self.hint, self.verdict, self.plot, spacing=4)

    def refresh(self) -> None:
        state, is_solving = self.state, self.controller.is_solving
        set_text(self.hint, state.lesson.watch if state.lesson else "", "font-style: italic;")
        grade, reasons, figures = self._texts()
        self.verdict.setVisible(bool(grade))
        self.verdict.setEnabled(not is_solving)
        if is_solving:
            set_text(self.headline, "Registering. Below is the last result.", _STYLES["old"])
        elif grade:
            set_text(self.headline, HEADLINES[grade], _STYLES[grade])
        set_text(
            self.outdated, _OUTDATED * (state.is_outdated and not is_solving), "font-weight: bold;"
        )
        set_text(self.reasons, "\n".join(reasons))
        set_text(self.figures, "\n".join(figures))
        titles = [remedy.title for remedy in self._remedies()]
        for index, each in enumerate(self.remedy_buttons):
            each.setText(titles[index] if index < len(titles) else "")
            each.setVisible(index < len(titles))
        self.plot.show_curve(state.curve)

    def _texts(self) -> tuple[str, list[str], list[str]]:
        run, past = self.state.run, self.state.shown_series
        if run:
            figures = run.figures
            chosen = f"{figures.choices()}; ended: {figures.stop_reason}."
            return (
                figures.grade,
                list(figures.reasons),
                [*figures.details(), chosen, *[_WARM] * run.is_warm],
            )
        if past:
            count, *notes = past.summary.splitlines()
            return past.grade, notes, [count, *filter(None, [past.activity])]
        return "", [], []

    def _remedies(self) -> tuple[Remedy, ...]:
        return remedies_of(self.state.run.result.verdict) if self.state.run else ()

    def _follow(self, index: int) -> None:
        remedy = self._remedies()[index]
        if remedy.tool:
            self._take_up(remedy.tool)
        else:
            self.state.settings.apply_remedy(remedy.changes)
            register(self.controller)
