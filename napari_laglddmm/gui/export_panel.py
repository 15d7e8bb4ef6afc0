"""Taking a result, or its settings, out of the viewer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication, QVBoxLayout, QWidget

from napari_laglddmm.gui.controls import ask_to_open, ask_to_save, button, column, row
from napari_laglddmm.gui.progress_panel import ProgressPanel
from napari_laglddmm.gui.runs import Request, RunEntry, without_pictures
from napari_laglddmm.gui.session import Session
from napari_laglddmm.gui.settings_form import SettingsForm
from napari_laglddmm.gui.tasks import Task
from napari_laglddmm.gui.tuning_panel import changed_settings
from napari_laglddmm.io.images import save_image
from napari_laglddmm.io.settings_file import load_settings, save_settings
from napari_laglddmm.jobs.pair import warped_for_disk
from napari_laglddmm.registration.result import Result, exceeds_budget
from napari_laglddmm.registration.work import Work


class ExportPanel(QWidget):
    def __init__(
        self,
        session: Session,
        form: SettingsForm,
        progress: ProgressPanel,
        request: Callable[[], Request],
    ) -> None:
        super().__init__()
        self._session, self._form, self._progress, self._request = session, form, progress, request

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
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        layout.addWidget(self._of_result)
        layout.addWidget(
            row(
                action("Save settings…", "Write the settings as JSON.", self._save_settings),
                action("Load settings…", "Read settings from JSON.", self._load_settings),
            )
        )
        layout.addWidget(
            action(
                "Copy Python call",
                "Put the call that does what Register would on the clipboard.",
                self._copy,
            )
        )
        session.shown.connect(self._on_shown)

    def _on_shown(self, _: RunEntry) -> None:
        self._of_result.setEnabled(True)

    def _write(
        self, title: str, suggestion: str, write: Callable[[Result[Any], Path, Work], None]
    ) -> None:
        entry, path = self._session.entry, ask_to_save(self, title, suggestion)
        if entry is None or path is None:
            return

        def run(task: Task) -> None:
            task.status = f"Writing {path.name}"
            write(without_pictures(entry.result), path, task.work)
            task.deliver(partial(self._progress.say, f"Saved {path}"))

        self._session.runner.start(run)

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
        is_large = self._session.entry is not None and exceeds_budget(self._session.entry.result)
        suggestion = "warped.ome.zarr" if is_large else "warped.tif"
        self._write(
            "Save the warped image",
            suggestion,
            lambda result, path, work: save_image(warped_for_disk(result), path, work),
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


def python_call(request: Request) -> str:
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
