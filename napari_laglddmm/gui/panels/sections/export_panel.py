"""Taking work out of the viewer: the project, the result's files, pictures, and the call."""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication, QPushButton

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.actions.keeping import pictures, saving
from napari_laglddmm.gui.actions.keeping.project_file import ENDING
from napari_laglddmm.gui.actions.keeping.project_opening import open_project
from napari_laglddmm.gui.actions.keeping.project_saving import save_project
from napari_laglddmm.gui.actions.keeping.scripts import copy_call
from napari_laglddmm.gui.controls import dialogs
from napari_laglddmm.gui.controls.basics import column, row, stack_in
from napari_laglddmm.gui.controls.panel import Panel
from napari_laglddmm.io.images import WRITABLE
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.result import TRANSFORM_NAMES, save_transforms
from napari_laglddmm.solver.result import exceeds_budget
from napari_laglddmm.transforms.itk import FIELD_SUFFIXES, MATRIX_SUFFIXES

Write = Callable[[Any, Path, JobContext], object]


class ExportPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        tip = "Write one file with the inputs' paths, the masks, settings and results."
        project = row(
            self._saver(
                "project", f"work{ENDING}", [ENDING], tip, partial(save_project, controller)
            ),
            self.action("Open project…", "Add a saved project to this viewer.", self._open_project),
        )
        tip = "Write it at full resolution with its geometry. OME-Zarr is streamed."
        image = self.action("Save warped image…", tip, self._save_image)
        tip = "Write a .laglddmm file, which can be applied to other data later."
        transform = self._writer("transform", "transform.laglddmm", tip, saving.write_transform)
        tip = "Write a page with the verdict, and the images before and after."
        report = self._writer("report", "report.png", tip, saving.write_report_page)
        tip = "Write what the canvas shows at 300 dpi, with its legend and a scale bar."
        save_figure = partial(pictures.save_figure, controller)
        figure = self._saver("figure", "figure.png", pictures.FIGURE_ENDINGS, tip, save_figure)
        tip = "Write a displacement field, or a matrix if nothing bends, for ITK, ANTs and Slicer."
        movies = (
            self._saver(
                f"{name} movie",
                f"{name}.gif",
                pictures.MOVIE_ENDINGS,
                f"Write the {name} as a GIF or WebP movie, as the canvas shows them.",
                partial(pictures.save_movie, controller, of_flow=name == "flow"),
            )
            for name in ("flow", "iterations")
        )
        self._of_a_pair = column(row(*movies), self.action("Export for ITK…", tip, self._export))
        tip = "Write each frame's shift, angle and grade."
        self._of_a_series = row(
            self._writer("motion table", "motion.csv", tip, saving.write_motion),
            self.action("Save transforms…", "Write a file for each frame.", self._save_each),
        )
        self._of_result = column(
            row(image, transform), row(report, figure), self._of_a_pair, self._of_a_series
        )
        copies = (
            self.action(
                f"Copy as {name}",
                f"Put the {name} that does what Register would on the clipboard.",
                partial(copy_call, controller, name == "command", _to_clipboard),
            )
            for name in ("script", "command")
        )
        stack_in(self, project, self._of_result, row(*copies), spacing=4)

    def refresh(self) -> None:
        self._of_result.setVisible(self.state.result is not None)
        self._of_result.setEnabled(self.state.result is not None and not self.controller.is_solving)
        self._of_a_pair.setVisible(self.state.run is not None)
        self._of_a_series.setVisible(self.state.shown_series is not None)

    def _saver(
        self, what: str, name: str, endings: Collection[str], tip: str, act: Callable[[Path], None]
    ) -> QPushButton:
        def ask() -> None:
            if path := dialogs.ask_to_save(self, f"Save the {what}", name, endings):
                act(path)

        return self.action(f"Save {what}…", tip, ask)

    def _writer(self, what: str, name: str, tip: str, write: Write) -> QPushButton:
        endings = [Path(name).suffix, *[".tsv"] * name.endswith(".csv")]
        return self._saver(what, name, endings, tip, partial(self._write, write))

    def _write(self, write: Write, path: Path | None) -> None:
        if path:
            saving.save(self.controller, path, partial(write, self.state.result, path))

    def _open_project(self) -> None:
        if path := dialogs.ask_for_project(self):
            open_project(self.controller, path)

    def _export(self) -> None:
        assert self.state.run is not None
        bends = self.state.run.result.transform.matrix is None
        path = dialogs.ask_to_save(
            self,
            "Export a displacement field" if bends else "Export a matrix",
            "field.nii.gz" if bends else "matrix.tfm",
            FIELD_SUFFIXES if bends else MATRIX_SUFFIXES + FIELD_SUFFIXES,
        )
        self._write(lambda run, path, _: run.result.transform.export_itk(path), path)

    def _save_image(self) -> None:
        ending = "ome.tif"
        if run := self.state.run:
            is_volume = run.request.target.grid.ndim == 3 and not run.result.template.rgb
            ending = "ome.zarr" if exceeds_budget(run.result) else "nii.gz" if is_volume else "tif"
        path = dialogs.ask_to_save(self, "Save the warped image", f"warped.{ending}", WRITABLE)
        self._write(saving.write_warped, path)

    def _save_each(self) -> None:
        folder = dialogs.ask_for_folder(self, "Save the transforms", TRANSFORM_NAMES)
        self._write(lambda past, path, _: save_transforms(past.result, path), folder)


def _to_clipboard(text: str) -> None:
    QApplication.clipboard().setText(text)
