"""Taking a result, or its settings, out of the viewer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QApplication, QWidget

from napari_laglddmm.gui.panels.controls import (
    ask_to_open,
    ask_to_save,
    button,
    column,
    row,
    stack_in,
)
from napari_laglddmm.gui.panels.progress_panel import ProgressPanel
from napari_laglddmm.gui.panels.settings_form import SettingsForm
from napari_laglddmm.gui.panels.tuning_panel import changed_settings
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.controller import RegistrationController
from napari_laglddmm.gui.state.past_runs import PastRun, RegistrationRequest, without_pictures
from napari_laglddmm.io.images import save_image
from napari_laglddmm.io.settings_file import load_settings, save_settings
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.pair_files import warped_for_disk
from napari_laglddmm.solver.result import Result, exceeds_budget


class ExportPanel(QWidget):
    def __init__(
        self,
        controller: RegistrationController,
        form: SettingsForm,
        progress: ProgressPanel,
        request: Callable[[], RegistrationRequest],
    ) -> None:
        super().__init__()
        self._controller, self._form = controller, form
        self._progress, self._request = progress, request

        def action(text: str, tip: str, method: Callable[[], None]) -> QWidget:
            return button(text, tip, partial(progress.attempt, method))

        self._of_result = column(
            row(
                action(
                    "Save transform…",
                    "Write a .laglddmm file, which can be applied to other data later.",
                    self._save_transform,
                ),
                action(
                    "Export for ITK…",
                    "Write a displacement field for ITK, ANTs and 3D Slicer.",
                    self._export,
                ),
            ),
            action(
                "Save warped image…",
                "Write it at full resolution with its geometry. OME-Zarr is streamed.",
                self._save_image,
            ),
        )
        self._of_result.setEnabled(False)
        of_settings = row(
            action("Save settings…", "Write the settings as JSON.", self._save_settings),
            action("Load settings…", "Read settings from JSON.", self._load_settings),
        )
        tip = "Put the call that does what Register would on the clipboard."
        copy = action("Copy Python call", tip, self._copy)
        stack_in(self, self._of_result, of_settings, copy, spacing=4)
        controller.run_shown.connect(self._on_shown)

    def _on_shown(self, _: PastRun) -> None:
        self._of_result.setEnabled(True)

    def _write(
        self, title: str, suggestion: str, write: Callable[[Result, Path, JobContext], None]
    ) -> None:
        entry, path = self._controller.entry, ask_to_save(self, title, suggestion)
        if entry is None or path is None:
            return

        def run(task: BackgroundTask) -> None:
            task.status = f"Writing {path.name}"
            write(without_pictures(entry.result), path, task.context)
            task.deliver(self._progress.say, f"Saved {path}")

        self._controller.runner.start(run)

    def _save_transform(self) -> None:
        self._write(
            "Save the transform",
            "transform.laglddmm",
            lambda result, path, _: result.transform.save(path),
        )

    def _export(self) -> None:
        self._write(
            "Export a displacement field",
            "field.nii.gz",
            lambda result, path, _: result.transform.export_itk(path),
        )

    def _save_image(self) -> None:
        is_large = self._controller.entry is not None and exceeds_budget(
            self._controller.entry.result
        )
        suggestion = "warped.ome.zarr" if is_large else "warped.tif"
        self._write(
            "Save the warped image",
            suggestion,
            lambda result, path, context: save_image(warped_for_disk(result), path, context),
        )

    def _save_settings(self) -> None:
        settings = self._form.settings()
        if path := ask_to_save(self, "Save the settings", "settings.json"):
            save_settings(settings, path)
            self._progress.say(f"Saved {path}")

    def _load_settings(self) -> None:
        if path := ask_to_open(self, "Load settings", "Settings (*.json)"):
            self._form.load(load_settings(path))

    def _copy(self) -> None:
        QApplication.clipboard().setText(python_call(self._request()))
        self._progress.say("The Python call is on the clipboard.")


def python_call(request: RegistrationRequest) -> str:
    """Return code that repeats the request in napari's console."""
    arguments = [f"preset={request.preset!r}"] * (request.preset != "default")
    arguments += [f"{name}={value!r}" for name, value in changed_settings(request).items()]
    lines = ["from napari_laglddmm import Image, register", ""]
    for name, value in vars(request.inputs).items():
        if value is None:
            continue
        if name.endswith("landmarks"):
            lines.append(f"{name} = {value.tolist()!r}")
        else:
            geometry = f"affine={value.affine.tolist()!r}, unit={value.unit!r}, rgb={value.rgb}"
            lines.append(f"{name} = Image({request.sources[name]}, {geometry})")
        if "_" in name:
            arguments.append(f"{name}={name}")
    return "\n".join(
        [*lines, f"result = register({', '.join(['template', 'reference', *arguments])})", ""]
    )
