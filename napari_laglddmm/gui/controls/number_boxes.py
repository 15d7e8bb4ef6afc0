"""Boxes for numbers of any size, for a count or "auto", and for an index."""

from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import QLocale
from qtpy.QtGui import QValidator
from qtpy.QtWidgets import QDoubleSpinBox, QSizePolicy, QSpinBox
from superqt.utils import signals_blocked


class NumberBox(QDoubleSpinBox):
    """Takes a number of any size, and keeps every digit of one that it is given."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__()
        self.setLocale(QLocale.c())
        self.setDecimals(30)
        self.setRange(low, high)
        self.setStepType(QDoubleSpinBox.StepType.AdaptiveDecimalStepType)
        self.setKeyboardTracking(False)

    def textFromValue(self, value: float) -> str:
        return f"{value:.4g}"

    def valueFromText(self, text: str | None) -> float:
        unchanged = text == self.textFromValue(self.value())
        return self.value() if unchanged else float((text or "0").replace(",", "."))

    def validate(self, text: str | None, position: int) -> Any:
        try:
            valid = self.minimum() <= float((text or "").replace(",", ".")) <= self.maximum()
        except ValueError:
            valid = False
        state = QValidator.State.Acceptable if valid else QValidator.State.Intermediate
        return state, text, position


class CountBox(QSpinBox):
    """A whole number, or a word that can be typed and that lies one step below the least."""

    def __init__(self, low: int, high: int, word: str = "") -> None:
        super().__init__()
        self._low, self._word = low, word
        self.setRange(low - bool(word), high)
        self.setKeyboardTracking(False)

    def meaning(self, value: int) -> int | str:
        return self._word if value < self._low else value

    def textFromValue(self, value: int) -> str:
        return str(self.meaning(value))

    def valueFromText(self, text: str | None) -> int:
        typed = (text or "").strip()
        return int(typed) if typed.isdecimal() else self.minimum()

    def validate(self, text: str | None, position: int) -> Any:
        typed, states = (text or "").strip().lower(), QValidator.State
        if typed.isdecimal():
            is_valid = self._low <= int(typed) <= self.maximum()
            return states.Acceptable if is_valid else states.Intermediate, text, position
        if not self._word.startswith(typed):
            return states.Invalid, text, position
        return states.Acceptable if typed else states.Intermediate, text, position


class IndexBox(QSpinBox):
    """One frame or channel, under the name of its axis."""

    def __init__(self) -> None:
        super().__init__()
        self._names: Sequence[str] = ()
        self.setKeyboardTracking(False)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setStyleSheet("min-width: 60px; padding: 1px 4px;")
        self.valueChanged.connect(self._name_value)

    def show_axis(self, noun: str, count: int, names: Sequence[str], value: int) -> None:
        self._names = names
        with signals_blocked(self):
            self.setPrefix(f"{noun.lower()} " if noun else "")
            self.setMaximum(count - 1)
            if self.value() != value:
                self.setValue(value)
        self._name_value()

    def _name_value(self, *_: object) -> None:
        self.setSuffix("".join(f": {name}" for name in self._names[self.value() :][:1]))
