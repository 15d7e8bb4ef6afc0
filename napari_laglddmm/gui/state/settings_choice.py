"""The settings in the form, and which of them belong to the present pair alone."""

from collections.abc import Mapping
from typing import Any

from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.settings import Settings

_KIND_OF_IMAGE = ("model", "motion", "along", "distance", "prealign", "mirror", "time_intervals")


class SettingsChoice:
    """`values` may be a combination that is not allowed, which `checked` then says."""

    def __init__(self) -> None:
        self.preset, self.values = "default", Settings().model_dump()
        self._before_demo: tuple[str, dict[str, Any]] | None = None
        self._before_remedies: dict[str, Any] = {}
        self._cell_under_auto: int | None = None

    def checked(self) -> Settings:
        return Settings(**self.values)

    def differences(self) -> dict[str, Any]:
        return differences(self.values, self.preset)

    def set(self, name: str, value: Any) -> None:
        self.values[name] = value
        self._before_remedies.pop(name, None)
        self._cell_under_auto = None if name == "velocity_shrink" else self._cell_under_auto

    def set_alpha(self, alpha: float | str, chosen_cell: int | None) -> None:
        """Pinning alpha pins the velocity cell that was chosen with it, and auto frees both."""
        if alpha == "auto" and self._cell_under_auto:
            self.set("velocity_shrink", self._cell_under_auto)
        elif alpha != "auto" and self.values["alpha"] == "auto" and chosen_cell:
            self._cell_under_auto = self.values["velocity_shrink"]
            self.values["velocity_shrink"] = chosen_cell
        self.set("alpha", alpha)

    def load(self, settings: Settings, preset: str) -> None:
        for name, value in settings:
            if value != self.values[name]:
                self.set(name, value)
        self.preset = preset

    def choose_preset(self, name: str) -> None:
        # Speed presets say nothing about the kind of image, so they leave that as it is.
        is_paper = self.values["scheme"] == "paper" or name.startswith("paper")
        kept = {} if is_paper else {key: self.values[key] for key in _KIND_OF_IMAGE}
        if kept and self.values["regularizer"] == INCOMPRESSIBLE:
            kept["regularizer"] = INCOMPRESSIBLE
        self.load(Settings.from_preset(name, **kept), name)

    def reset(self) -> None:
        self.load(Settings.from_preset(self.preset), self.preset)

    def apply_remedy(self, changes: Mapping[str, Any]) -> None:
        for name, value in changes.items():
            self._before_remedies.setdefault(name, self.values[name])
            self.values[name] = value

    def enter_demo(self, changes: Mapping[str, Any]) -> None:
        self.leave_pair()
        self._before_demo = self.preset, dict(self.values)
        self.load(Settings(**changes), "default")

    def leave_pair(self) -> None:
        """Undo a demo's settings with all that was tried on it, and the verdict's remedies."""
        self.values.update(self._before_remedies)
        self._before_remedies = {}
        if self._before_demo:
            (self.preset, self.values), self._before_demo = self._before_demo, None
            self._cell_under_auto = None


def differences(values: Mapping[str, Any], preset: str) -> dict[str, Any]:
    """Return the values that are not the preset's."""
    usual = Settings.from_preset(preset).model_dump()
    return {name: value for name, value in values.items() if value != usual[name]}
