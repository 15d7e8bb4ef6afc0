"""A control for every setting, made from its description."""

import math
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from qtpy.QtCore import QLocale, QObject, Qt, Signal
from qtpy.QtGui import QValidator
from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QHBoxLayout, QSlider, QSpinBox, QWidget

from napari_laglddmm.gui.panels.controls import explain, narrow
from napari_laglddmm.numerics.distances import DISTANCES
from napari_laglddmm.presets import PRESETS
from napari_laglddmm.settings import Option, Settings, options

_TICKS_PER_DECADE = 20
_SLIDER_DECADES = (-6, 4)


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


class AlphaControl(QWidget):
    """A logarithmic slider, a number and Auto. Unticking Auto pins the value that it chose."""

    changed = Signal()

    def __init__(self, option: Option) -> None:
        super().__init__()
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(*(decade * _TICKS_PER_DECADE for decade in _SLIDER_DECADES))
        self.number = NumberBox(option.low, option.high)
        self.number.setButtonSymbols(QDoubleSpinBox.ButtonSymbols.NoButtons)
        self.number.setStyleSheet("min-width: 56px; max-width: 56px; padding: 1px 2px;")
        self.auto = QCheckBox("Auto")
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.slider, self.number, self.auto):
            layout.addWidget(widget)
        self.show_value(0.1)
        self.slider.valueChanged.connect(self._on_slider)
        self.number.valueChanged.connect(self.set_value)
        self.auto.toggled.connect(self._on_auto)

    def get_value(self) -> float | str:
        return "auto" if self.auto.isChecked() else self.number.value()

    def set_value(self, value: float | str) -> None:
        if not isinstance(value, str):
            self.show_value(value)
        self.auto.blockSignals(True)
        self.auto.setChecked(value == "auto")
        self.auto.blockSignals(False)
        self.changed.emit()

    def show_value(self, value: float) -> None:
        """Move the slider and the number without changing the setting."""
        for widget, shown in (
            (self.number, value),
            (self.slider, round(math.log10(value) * _TICKS_PER_DECADE)),
        ):
            widget.blockSignals(True)
            widget.setValue(shown)
            widget.blockSignals(False)

    def _on_slider(self, tick: int) -> None:
        self.set_value(float(f"{10 ** (tick / _TICKS_PER_DECADE):.3g}"))

    def _on_auto(self, _: bool) -> None:
        self.changed.emit()


class SettingsForm(QObject):
    """Holds the controls; the widget lays them out."""

    changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._options = options()
        self.alpha = AlphaControl(self._options["alpha"])
        self.alpha.changed.connect(self._on_alpha)
        self._chosen_cell: int | None = None
        self._cell_under_auto: int | None = None
        self.controls: dict[str, Any] = {
            name: self.alpha if name == "alpha" else self._control(option)
            for name, option in self._options.items()
        }
        self.preset = ComboBox(choices=list(PRESETS), value="default")
        explain(
            narrow(self.preset.native),
            "A starting point for all the settings. The paper presets "
            "repeat the paper's experiments, in its units.",
        )
        self.preset.native.activated.connect(self._on_preset)
        self.preset.native.currentIndexChanged.connect(self._on_preset)
        self.load(Settings())

    def rows(self, *names: str) -> list[tuple[str, QWidget]]:
        """Return each setting's title and control."""
        options = [self._options[name] for name in names]
        natives = [getattr(self.controls[name], "native", self.controls[name]) for name in names]
        return [(o.title, explain(w, o.help)) for o, w in zip(options, natives, strict=True)]

    def settings(self) -> Settings:
        return Settings(**{name: self._get(name) for name in self.controls})

    def show_chosen(self, chosen: Settings) -> None:
        """Show the alpha that Auto chose, and keep its velocity cell to be pinned with it."""
        self.alpha.show_value(float(chosen.alpha))
        self._chosen_cell = chosen.velocity_shrink

    def with_alpha(self, alpha: float) -> Settings:
        """Return the settings as they would be with alpha pinned to this value."""
        cell = self._chosen_cell if self.alpha.auto.isChecked() else None
        return self.settings().replace(
            alpha=alpha, velocity_shrink=cell or self._get("velocity_shrink")
        )

    def load(self, settings: Settings, preset: str = "default") -> None:
        """Show other settings, without announcing a change."""
        self.blockSignals(True)
        self._chosen_cell = self._cell_under_auto = None
        self.preset.native.blockSignals(True)
        self.preset.value = preset
        self.preset.native.blockSignals(False)
        for name, value in settings.model_dump().items():
            self._set(name, value)
        self.blockSignals(False)

    def _control(self, option: Option) -> Any:
        control: Any
        if option.kind == "number":
            control = NumberBox(option.low, option.high)
            control.valueChanged.connect(self._on_change)
            return control
        if option.kind == "choice":
            titles = {name: f"{name}: {title}" for name, (_, title) in DISTANCES.items()}
            titles = titles if option.name == "distance" else {}
            control = ComboBox(choices=[(titles.get(word, word), word) for word in option.words])
            narrow(control.native)
        elif option.kind == "boolean":
            control = CheckBox()
        else:
            # The value below the range stands for "auto".
            control = QSpinBox()
            control.setRange(int(option.low) - len(option.words), int(option.high))
            control.setSpecialValueText("".join(option.words))
            control.setKeyboardTracking(False)
            control.valueChanged.connect(self._on_change)
            return control
        control.changed.connect(self._on_change)
        return control

    def _get(self, name: str) -> Any:
        control, option = self.controls[name], self._options[name]
        value = (
            control.value() if isinstance(control, NumberBox | QSpinBox) else control.get_value()
        )
        return "auto" if option.kind == "integer" and value < option.low else value

    def _set(self, name: str, value: Any) -> None:
        control, option = self.controls[name], self._options[name]
        if isinstance(control, AlphaControl):
            control.set_value(value)
        elif isinstance(control, NumberBox | QSpinBox):
            setter: Any = control.setValue
            setter(int(option.low) - 1 if value == "auto" else value)
        else:
            control.value = value

    def _on_change(self, *_: object) -> None:
        self.changed.emit()

    def _on_alpha(self) -> None:
        """Pinning alpha pins the cell that was chosen with it, and Auto frees both again."""
        cell, is_auto = self._cell_under_auto, self.alpha.auto.isChecked()
        was_blocked = self.blockSignals(True)
        if is_auto and cell:
            self._set("velocity_shrink", cell)
            self._cell_under_auto = None
        elif not is_auto and not cell and self._chosen_cell:
            self._cell_under_auto = self._get("velocity_shrink")
            self._set("velocity_shrink", self._chosen_cell)
        self.blockSignals(was_blocked)
        self.changed.emit()

    def _on_preset(self, _: int) -> None:
        name = self.preset.native.currentText()
        # Speed presets say nothing about the kind of image, so they leave that as it is.
        was_paper = self._get("scheme") == "paper" or name.startswith("paper")
        kept_names = (
            () if was_paper else ("model", "distance", "prealign", "mirror", "time_intervals")
        )
        kept = {key: self._get(key) for key in kept_names}
        self.load(Settings.from_preset(name, **kept), name)
        self.changed.emit()
