"""Registering every frame of a layer."""

from napari.layers import Labels
from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QSpinBox

from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.series import carry_selected, register_series, stack_selected
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import choices, column, explain, form, row, stack_in
from napari_laglddmm.gui.controls.layer_choice import LayerChoice
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.controls.plots import MotionPlot
from napari_laglddmm.gui.state.lessons import Lesson
from napari_laglddmm.gui.state.store import PastSeries
from napari_laglddmm.jobs.series.output.summary import write_report
from napari_laglddmm.jobs.series.result import facts_of, save_transforms
from napari_laglddmm.quality.series_motion import write_motion_table

_MEAN = _ALL = -1


class SeriesPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.reference = explain(
            QSpinBox(),
            "The frame that stays where it is. Below 0 is the series' own mean, for dim frames.",
        )
        self.reference.setMinimum(_MEAN)
        self.reference.setSpecialValueText("mean")
        self.mode = choices(
            "Frame to frame suits a series in which only nearby frames are alike. Movie is for "
            "many frames of one scene that shakes and bends a little. To remove only drift, set "
            'the motion under "What may move" too. Sections undoes what cutting did to each.',
            [
                ("each to the reference", "fixed"),
                ("frame to frame", "chain"),
                ("movie, fast", "movie"),
                ("serial sections", "sections"),
            ],
        )
        self.thickness = explain(
            QDoubleSpinBox(), "The distance from one section to the next, in the layers' own unit."
        )
        self.thickness.setRange(0, 1e5)
        self.thickness.setDecimals(3)
        self.thickness.setSpecialValueText("no thickness")
        self.stack_button = self.action(
            "Stack selected",
            "Make one stack of the images selected in the layer list, from the bottom up. "
            "They may differ in size.",
            lambda: stack_selected(controller, self.thickness.value() or None),
        )
        self.carried_to = explain(
            QSpinBox(), "The frame that gets the copy. Below 0 is all of them."
        )
        self.carried_to.setRange(_ALL, 0)
        self.carried_to.setValue(_ALL)
        self.carried_to.setSpecialValueText("all frames")
        self.carry_button = self.action(
            "Carry shapes to",
            "Copy the selected Shapes or Points layer, drawn on the given frames, to others.",
            self._carry_shapes,
        )
        self._lesson: Lesson | None = None
        self.matched = LayerChoice(
            (Labels,), "Match only what is painted here, in whichever frame.", is_optional=True
        )
        self.carry = explain(
            QCheckBox("Carry layers of the same shape"), "Move the other channels in the same way."
        )
        self.start_button = self.action(
            "Register series",
            "Register all the frames of the template layer, along its first axis.",
            self._start,
        )
        self.shifts = MotionPlot("How far the scene has moved in each frame.")
        self.angles = MotionPlot("How far the scene has rotated in each frame.")
        saves = (
            self.action(
                "Save table…", "Write each frame's shift, angle and grade.", self._save_table
            ),
            self.action(
                "Save report…", "Draw the mean before and after, and the motion.", self._save_report
            ),
            self.action(
                "Save transforms…",
                "Write a .laglddmm file for each frame into a folder.",
                self._save,
            ),
        )
        self._of_result = column(
            self.shifts, self.angles, row(*saves), row(self.carry_button, self.carried_to)
        )
        self._plotted: PastSeries | None = None
        fields = form(
            ("Reference frame", self.reference), ("Mode", self.mode), ("Mask", self.matched)
        )
        stacking = row(self.stack_button, self.thickness)
        stack_in(self, stacking, fields, self.carry, self.start_button, self._of_result, spacing=4)

    @property
    def _past(self) -> PastSeries | None:
        return self.state.last_series if self.state.series else None

    def refresh(self) -> None:
        layer, past = self.state.pair.template.image, self._past
        self.reference.setMaximum(int(layer.level_shapes[0][0]) - 1 if layer else 0)
        self.matched.offer(self.controller.viewer, self.matched.layer)
        self.start_button.setEnabled(not self.controller.is_solving)
        self._of_result.setVisible(past is not None)
        if (lesson := self.state.lesson) is not self._lesson:
            was, is_now = (bool(e and e.sample == "sections") for e in (self._lesson, lesson))
            if was or is_now:
                self.mode.setCurrentIndex(self.mode.findData("sections" if is_now else "fixed"))
            self._lesson = lesson
        if past and past is not self._plotted:
            self.carried_to.setMaximum(len(past.result.transforms) - 1)
            doubtful = past.doubtful
            self.shifts.show_curves(past.motion.shifts, f"shift ({past.motion.unit})", doubtful)
            self.angles.show_curves(past.motion.angles, "angle (°)", doubtful)
        self._plotted = past

    def _start(self) -> None:
        frame, others = self.reference.value(), (self.carry.isChecked(), self.matched.layer)
        register_series(
            self.controller, "mean" if frame == _MEAN else frame, self.mode.currentData(), *others
        )

    def _carry_shapes(self) -> None:
        if past := self._past:
            frame = self.carried_to.value()
            carry_selected(self.controller, past, None if frame == _ALL else frame)

    def _save_table(self) -> None:
        if (past := self._past) and (
            path := dialogs.ask_to_save(self, "Save the table", "motion.csv", [".csv", ".tsv"])
        ):
            parts = past.motion, past.result.verdicts, facts_of(past.result)
            files.save(self.controller, path, lambda _: write_motion_table(*parts, path))

    def _save_report(self) -> None:
        if (past := self._past) and (
            path := dialogs.ask_to_save(self, "Save the report", "report.png", [".png"])
        ):
            files.save(
                self.controller,
                path,
                lambda _: write_report(past.result, past.channel, past.motion, path),
            )

    def _save(self) -> None:
        series = self.state.series
        folder = dialogs.ask_for_folder(self, "Save the transforms", "frame_*.laglddmm")
        if series and folder:
            files.save(self.controller, folder, lambda _: save_transforms(series, folder))
