"""Taking a result, or its settings, out of the viewer."""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QApplication

from napari_laglddmm.gui.actions import files
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.series import save_warped
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import column, row, stack_in
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.gui.state.past_runs import without_pictures
from napari_laglddmm.io.images import WRITABLE, save_image
from napari_laglddmm.io.settings_file import load_settings, save_settings
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.pair_files import warped_for_disk
from napari_laglddmm.solver.result import Result, exceeds_budget
from napari_laglddmm.transforms.itk import FIELD_SUFFIXES, MATRIX_SUFFIXES


class ExportPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        tip = "Write it at full resolution with its geometry. OME-Zarr is streamed."
        image = self.action("Save warped image…", tip, self._save_image)
        tip = "Write a .laglddmm file, which can be applied to other data later."
        transform = self.action("Save transform…", tip, self._save_transform)
        tip = "Write a displacement field, or a matrix if nothing bends, for ITK, ANTs and Slicer."
        self._for_itk = self.action("Export for ITK…", tip, self._export)
        self._of_result = column(image, row(transform, self._for_itk))
        of_settings = row(
            self.action("Save settings…", "Write the settings as JSON.", self._save_settings),
            self.action("Load settings…", "Read settings from JSON.", self._load_settings),
        )
        tip = "Put the call that does what Register would on the clipboard."
        copy = self.action("Copy Python call", tip, self._copy)
        stack_in(self, self._of_result, of_settings, copy, spacing=4)

    def refresh(self) -> None:
        has_result = bool(self.state.run or self.state.shown_series)
        self._of_result.setEnabled(has_result and not self.controller.is_solving)
        self._for_itk.setEnabled(self.state.run is not None)

    def _write(
        self,
        title: str,
        suggestion: str,
        endings: Collection[str],
        write: Callable[[Result, Path, JobContext], object],
    ) -> None:
        run = self.state.run
        if run and (path := dialogs.ask_to_save(self, title, suggestion, endings)):
            files.save(self.controller, path, partial(write, without_pictures(run.result), path))

    def _save_transform(self) -> None:
        if past := self.state.shown_series:
            if path := dialogs.ask_to_save(
                self, "Save the series", "series.laglddmm", [".laglddmm"]
            ):
                files.save(self.controller, path, lambda _: past.result.save(path))
            return
        self._write(
            "Save the transform",
            "transform.laglddmm",
            [".laglddmm"],
            lambda result, path, _: result.transform.save(path),
        )

    def _export(self) -> None:
        assert self.state.run is not None
        bends = self.state.run.result.transform.matrix is None
        self._write(
            "Export a displacement field" if bends else "Export a matrix",
            "field.nii.gz" if bends else "matrix.tfm",
            FIELD_SUFFIXES if bends else MATRIX_SUFFIXES + FIELD_SUFFIXES,
            lambda result, path, _: result.transform.export_itk(path),
        )

    def _save_image(self) -> None:
        if past := self.state.shown_series:
            if path := dialogs.ask_to_save(
                self, "Save the warped frames", "warped.ome.tif", WRITABLE
            ):
                files.save(self.controller, path, partial(save_warped, past.result, path))
            return
        assert self.state.run is not None
        result = self.state.run.result
        is_volume = result.transform.geometry.target.grid.ndim == 3 and not result.template.rgb
        ending = "ome.zarr" if exceeds_budget(result) else "nii.gz" if is_volume else "tif"
        self._write(
            "Save the warped image",
            f"warped.{ending}",
            WRITABLE,
            lambda result, path, context: save_image(warped_for_disk(result), path, context),
        )

    def _save_settings(self) -> None:
        settings = self.state.settings.checked()
        if path := dialogs.ask_to_save(self, "Save the settings", "settings.json", [".json"]):
            files.save(self.controller, path, lambda _: save_settings(settings, path))

    def _load_settings(self) -> None:
        if path := dialogs.ask_to_open(self, "Load settings", "Settings (*.json)"):
            self.state.settings.load(load_settings(path), "default")
            self.controller.say(f"Loaded {path}")

    def _copy(self) -> None:
        QApplication.clipboard().setText(files.python_call(self.controller.request()))
        self.controller.say("The Python call is on the clipboard.")
