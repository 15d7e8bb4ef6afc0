"""A control for every setting, made from its description."""

import math
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QSlider, QWidget

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.keeping.saving import save
from napari_laglddmm.gui.actions.live_run import register
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import (
    choices,
    column,
    explain,
    form,
    narrow,
    plain_label,
    row,
    set_quietly,
    stack_in,
)
from napari_laglddmm.gui.controls.number_boxes import CountBox, NumberBox
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.io.settings_file import load_settings, save_settings
from napari_laglddmm.numerics.distances import DISTANCES
from napari_laglddmm.presets import PRESETS
from napari_laglddmm.settings import Option, options

_FIRST_LOOK = ("motion", "model", "regularizer", "alpha", "time_steps")
_MOTIONS = {
    "translation": "shift",
    "rigid": "rigid: shift and rotate",
    "affine": "affine: stretch too",
    "deformable": "deformable: bend too",
}
_TICKS_PER_DECADE = 20
_SLIDER_DECADES = (-6, 4)
# Long enough to take a dragged slider's ticks as one change.
_SETTLE_MILLISECONDS = 40


class SettingsPanel(Panel):
    """Shows the main settings. The widget places `others`."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._options, self._is_refreshing = options(), False
        self.controls = {name: self._control(option) for name, option in self._options.items()}
        self.preset = choices(
            "A starting point for all the settings. The paper presets repeat the paper's "
            "experiments, in its units.",
            [(name, name) for name in PRESETS],
        )
        self.preset.currentIndexChanged.connect(self._on_preset)
        self.differences = plain_label()
        self.reset_button = self.action("Reset", "Go back to the preset's settings.", self._reset)
        self._changes = row(self.differences, self.reset_button)
        self._changes.layout().setStretch(0, 1)

        self.auto = explain(QCheckBox("Auto"), "Unticking it pins the alpha that was chosen.")
        self.auto.toggled.connect(self._on_auto)
        self.slider = explain(QSlider(Qt.Orientation.Horizontal), self._options["alpha"].help)
        self.slider.setRange(*(decade * _TICKS_PER_DECADE for decade in _SLIDER_DECADES))
        self.slider.valueChanged.connect(self._on_slider)
        self.follow = explain(
            QCheckBox("Update live"),
            "Restart from the current result whenever a setting changes. Such warm "
            "results depend on the way there; Register always starts afresh.",
        )
        self.follow.toggled.connect(self._on_follow)
        self._settle = QTimer(self)
        self._settle.setSingleShot(True)
        self._settle.setInterval(_SETTLE_MILLISECONDS)
        self._settle.timeout.connect(partial(controller.attempt, register, controller, True))

        number = self.controls["alpha"]
        number.setButtonSymbols(QDoubleSpinBox.ButtonSymbols.NoButtons)
        number.setStyleSheet("min-width: 62px; max-width: 62px; padding: 1px 2px;")
        tips = {name: self._options[name].help for name in ("alpha", "time_steps")}
        alpha = explain(row(number, self.auto, self.slider), tips["alpha"])
        alpha.layout().addStretch()
        alpha.layout().setStretch(2, 100)
        steps = explain(row(self.controls["time_steps"], self.follow), tips["time_steps"])
        self.controls["time_steps"].setStyleSheet("min-width: 44px;")
        lines = [("What may move", self._line("motion")[1]), *map(self._line, _FIRST_LOOK[1:3])]
        self._of_a_flow = lines[-1][1], alpha, steps
        stack_in(self, form(*lines, ("Alpha", alpha), ("Time steps", steps)))
        rest = form(
            ("Preset", self.preset),
            *(self._line(name) for name in self.controls if name not in _FIRST_LOOK),
        )
        files = row(
            self.action("Save settings…", "Write the settings as JSON.", self._save),
            self.action("Load settings…", "Read settings from JSON.", self._load),
        )
        self.others = column(self._changes, rest, files)

    @property
    def hidden_changes(self) -> int:
        """How many of `others` are not as the preset has them."""
        return len(self.state.settings.differences().keys() - set(_FIRST_LOOK))

    def refresh(self) -> None:
        settings, alpha = self.state.settings, self.state.alpha
        self._is_refreshing = True
        try:
            self.preset.setCurrentText(settings.preset)
            for name, value in {**settings.values, "alpha": alpha}.items():
                _show(self.controls[name], value)
        finally:
            self._is_refreshing = False
        set_quietly(self.auto, settings.values["alpha"] == "auto")
        set_quietly(self.slider, round(math.log10(alpha) * _TICKS_PER_DECADE))
        set_quietly(self.follow, self.state.follows_changes)
        may_tune = bool(self.state.job == "pair" and self.state.runs) or self.state.follows_changes
        self.slider.setVisible(may_tune)
        self.follow.setVisible(may_tune)
        for each in self._of_a_flow:
            each.setEnabled(settings.values["motion"] == "deformable")
        changes = [
            f"{self._options[name].title} {_in_words(value)}"
            for name, value in settings.differences().items()
        ]
        self.differences.setText(f"Changed from {settings.preset}: {', '.join(changes)}")
        self._changes.setVisible(bool(changes))

    def _line(self, name: str) -> tuple[str, QWidget]:
        option, control = self._options[name], self.controls[name]
        return option.title, explain(getattr(control, "native", control), option.help)

    def _control(self, option: Option) -> Any:
        control: Any
        if option.kind == "number":
            control = NumberBox(option.low, option.high)
        elif option.kind == "integer":
            control = CountBox(int(option.low), int(option.high), "".join(option.words))
        elif option.kind == "boolean":
            control = CheckBox()
        else:
            titles = {name: f"{name}: {title}" for name, (_, title) in DISTANCES.items()}
            titles = titles if option.name == "distance" else {}
            titles = _MOTIONS if option.name == "motion" else titles
            words = _MOTIONS if option.name == "motion" else option.words
            control = ComboBox(choices=[(titles.get(word, word), word) for word in words])
            narrow(control.native)
        signal = control.valueChanged if isinstance(control, QWidget) else control.changed
        signal.connect(partial(self._on_value, option.name))
        return control

    def _on_value(self, name: str, value: Any) -> None:
        if self._is_refreshing:
            return
        settings, control = self.state.settings, self.controls[name]
        if name == "alpha":
            settings.set_alpha(value, self.state.chosen_cell)
        else:
            settings.set(name, control.meaning(value) if isinstance(control, CountBox) else value)
        self._announce()

    def _on_slider(self, tick: int) -> None:
        self._on_value("alpha", float(f"{10 ** (tick / _TICKS_PER_DECADE):.3g}"))

    def _on_auto(self, is_auto: bool) -> None:
        self._on_value("alpha", "auto" if is_auto else self.state.alpha)

    def _on_follow(self, follows: bool) -> None:
        self.controller.update(follows_changes=follows)

    def _on_preset(self, _: int) -> None:
        if not self._is_refreshing:
            self.controller.attempt(self.state.settings.choose_preset, self.preset.currentText())
            self._announce()

    def _reset(self) -> None:
        self.state.settings.reset()
        self._announce()

    def _save(self) -> None:
        settings = self.state.settings.checked()
        if path := dialogs.ask_to_save(self, "Save the settings", "settings.json", [".json"]):
            save(self.controller, path, lambda _: save_settings(settings, path))

    def _load(self) -> None:
        if path := dialogs.ask_to_open(self, "Load settings", "Settings (*.json)"):
            self.state.settings.load(load_settings(path), "default")
            self.controller.say(f"Loaded {path}")

    def _announce(self) -> None:
        self.controller.update()
        if self.state.follows_changes and self.state.job == "pair" and self.state.pair.is_complete:
            self._settle.start()


def _show(control: Any, value: Any) -> None:
    """Leave a control alone if it has the value: the user may be typing in it."""
    if not isinstance(control, QWidget):
        if control.value != value:
            control.value = value
    elif control.value() != (number := control.minimum() if isinstance(value, str) else value):
        control.setValue(number)


def _in_words(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return f"{value:.3g}" if isinstance(value, float) else str(value)
