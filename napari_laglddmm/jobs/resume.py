"""Ties the finished parts in a folder to the job that made them."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import atomic
from napari_laglddmm.settings import Settings

_MARKER = "job.txt"


def fingerprint(*parts: Any) -> str:
    """Digest JSON values. A path stands for the names, sizes and times of its files."""
    return hashlib.sha256(json.dumps(parts, default=_describe, sort_keys=True).encode()).hexdigest()


def named_settings(settings: Settings) -> dict[str, Any]:
    """Return what names a job. Newer settings count only if set, so that older work resumes."""
    return settings.model_dump(exclude=None if settings.mirror else {"mirror"})


def _describe(path: Path) -> list[Any]:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [
        str(path.resolve()),
        *(
            (file.name, file.stat().st_size, file.stat().st_mtime_ns)
            for file in files
            if file.is_file()
        ),
    ]


def is_claimed(folder: Path, job: str) -> bool:
    """Tell whether the folder holds parts of this very job."""
    return (folder / _MARKER).is_file() and (folder / _MARKER).read_text() == job


def claim(folder: Path, job: str, force: bool = False) -> Path:
    """Return the folder, ready for this job's parts. Only `force` discards those of another."""
    if is_claimed(folder, job):
        return folder
    if folder.exists() and any(
        not entry.name.startswith(".partial-") for entry in folder.iterdir()
    ):
        if not (force and (folder / _MARKER).is_file()):
            raise InputError(
                f"{folder} holds other files, or work on other inputs or "
                "settings. Remove it, or choose another folder."
            )
        shutil.rmtree(folder)
    with atomic(folder / _MARKER) as scratch:
        scratch.write_text(job)
    return folder


def refuse_overwrite(outputs: list[Path], inputs: list[Path], force: bool) -> None:
    """Refuse to replace an input ever, and an earlier output without `force`."""
    for output in filter(Path.exists, outputs):
        if any(source.exists() and output.samefile(source) for source in inputs):
            raise InputError(f"{output} is one of the inputs. Choose another place for the output.")
        if not force:
            raise InputError(f"{output} exists. Add --force to replace it.")
