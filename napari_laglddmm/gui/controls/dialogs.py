"""Asking for files. Each dialog starts in the folder of the last."""

from collections.abc import Collection
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from napari_laglddmm.gui.actions.keeping.project_file import ENDING
from napari_laglddmm.gui.contributions import ZARR_FILES
from napari_laglddmm.io.images import READABLE
from napari_laglddmm.transforms.itk import FIELD_SUFFIXES, TRANSFORM_SUFFIXES

_IMAGES = " ".join([*(f"*{ending}" for ending in (*READABLE, ".dcm", ".ima")), *ZARR_FILES])
_last = {"folder": Path()}


def ask_to_open(parent: QWidget, title: str, pattern: str = f"Images ({_IMAGES})") -> Path | None:
    options = QFileDialog.Option.HideNameFilterDetails
    name, _ = QFileDialog.getOpenFileName(
        parent, title, str(_last["folder"]), f"{pattern};;All files (*)", options=options
    )
    return _noted(name)


def ask_to_open_several(parent: QWidget, title: str) -> list[Path]:
    patterns, options = (
        f"Images ({_IMAGES});;All files (*)",
        QFileDialog.Option.HideNameFilterDetails,
    )
    names, _ = QFileDialog.getOpenFileNames(
        parent, title, str(_last["folder"]), patterns, options=options
    )
    return [*filter(None, map(_noted, names))]


def ask_for_project(parent: QWidget) -> Path | None:
    return ask_to_open(parent, "Open a project", f"Projects (*{ENDING})")


def ask_for_transform(parent: QWidget) -> Path | None:
    endings = " ".join(f"*{each}" for each in (".laglddmm", *TRANSFORM_SUFFIXES, *FIELD_SUFFIXES))
    return ask_to_open(parent, "Open a transform", f"Transforms ({endings})")


def ask_to_save(
    parent: QWidget, title: str, suggestion: str, endings: Collection[str]
) -> Path | None:
    """A name without one of the `endings` gets the suggestion's."""
    path = _noted(QFileDialog.getSaveFileName(parent, title, str(_last["folder"] / suggestion))[0])
    if path is None or path.name.lower().endswith(tuple(endings)):
        return path
    path = path.with_name(path.name.rstrip(".") + suggestion[suggestion.index(".") :])
    return path if not path.exists() or _may_replace(parent, path.name) else None


def ask_for_folder(parent: QWidget | None, title: str, pattern: str = "") -> Path | None:
    """Ask before files that match the pattern are replaced."""
    folder = _noted(QFileDialog.getExistingDirectory(parent, title, str(_last["folder"])))
    if folder is None or not (pattern and any(folder.glob(pattern))):
        return folder
    return folder if _may_replace(parent, f"{folder.name}/{pattern}") else None


def _noted(name: str) -> Path | None:
    if not name:
        return None
    _last["folder"] = Path(name).parent
    return Path(name)


def _may_replace(parent: QWidget | None, name: str) -> bool:
    answers = QMessageBox.StandardButton
    text = f"{name} exists already. Replace it?"
    box = QMessageBox(QMessageBox.Icon.Warning, "Replace?", text, answers.Yes | answers.No, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(answers.No)
    return bool(box.exec() == answers.Yes)
