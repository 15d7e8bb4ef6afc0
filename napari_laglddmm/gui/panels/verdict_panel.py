"""The verdict with its reasons and remedies, and below it the figures."""

from collections.abc import Callable
from functools import partial

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.guiding.regions import undo_correction
from napari_laglddmm.gui.actions.live_run import register
from napari_laglddmm.gui.actions.results.navigation import go_to_doubt
from napari_laglddmm.gui.controls.basics import plain_label, row, set_text, stack_in
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.state.wording import in_plain_words
from napari_laglddmm.quality.figures import HEADLINES
from napari_laglddmm.solver.result import is_finished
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
_ENDS = {"not borne out": "the images show no finer motion"}
_MOST_REMEDIES = 4
_WARM = "Warm start: click Register for a result that repeats exactly."
_OUTDATED = "The settings or inputs have changed since this result. Register again to renew it."


class VerdictPanel(Panel):
    """`take_up` opens the tool that a remedy names."""

    def __init__(self, controller: Controller, take_up: Callable[[str], None]) -> None:
        super().__init__(controller)
        self._take_up = take_up
        self.headline, self.outdated, self.reasons, self.figures = (plain_label() for _ in range(4))
        self.remedy_buttons = [
            self.action("", "Follow this advice.", partial(self._follow, index))
            for index in range(_MOST_REMEDIES)
        ]
        self.doubt_button = self.action(
            "",
            "Show the place, or the frame, that most needs a look.",
            partial(go_to_doubt, controller),
        )
        self.undo_button = self.action(
            "", "Take back the last region or start.", partial(undo_correction, controller)
        )
        self._buttons = row(self.doubt_button, self.undo_button)
        texts = self.headline, self.outdated, self.reasons
        stack_in(self, *texts, *self.remedy_buttons, self._buttons, self.figures, spacing=4)

    def refresh(self) -> None:
        state, is_solving = self.state, self.controller.is_solving
        grade, reasons, figures = self._texts()
        self.setVisible(bool(grade))
        self.setEnabled(not is_solving)
        if is_solving:
            set_text(self.headline, "Registering. Below is the last result.", _STYLES["old"])
        elif grade:
            set_text(self.headline, HEADLINES[grade], _STYLES[grade])
        set_text(
            self.outdated, _OUTDATED * (state.is_outdated and not is_solving), "font-weight: bold;"
        )
        set_text(self.reasons, in_plain_words("\n".join(reasons)))
        set_text(self.figures, in_plain_words(" ".join(figures)))
        titles = [remedy.title for remedy in self._remedies()]
        for index, each in enumerate(self.remedy_buttons):
            each.setText(titles[index] if index < len(titles) else "")
            each.setVisible(index < len(titles))
        past, earlier = state.shown_series, state.run_before_correction
        has_doubt = bool(past.doubtful if past else state.run and is_finished(state.run.result))
        self.doubt_button.setText("Go to a bad frame" if past else "Go to the doubt")
        self.doubt_button.setVisible(has_doubt)
        self.undo_button.setText(f"Undo: back to run {earlier.number}" if earlier else "Undo")
        self.undo_button.setVisible(earlier is not None)
        self._buttons.setVisible(has_doubt or earlier is not None)

    def _texts(self) -> tuple[str, list[str], list[str]]:
        run, past = self.state.run, self.state.shown_series
        if run:
            figures = run.figures
            ended = _ENDS.get(figures.stop_reason, figures.stop_reason)
            numbers = [line for line in figures.details() if line not in figures.notes]
            return (
                figures.grade,
                [*dict.fromkeys([*figures.reasons, *figures.notes])],
                [*numbers, f"{figures.choices()}; ended: {ended}.", *[_WARM] * run.is_warm],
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
