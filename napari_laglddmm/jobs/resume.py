"""Ties the finished parts in a folder to the job that made them."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import dask
import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_image, is_lazy
from napari_laglddmm.io.files import digest, is_litter, reading
from napari_laglddmm.io.images import image_number, members
from napari_laglddmm.io.outputs import atomic, finish_moves, written_in
from napari_laglddmm.io.ownership import SCRATCH_PREFIX
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.own_parts.probes import fingerprint
from napari_laglddmm.settings import Settings, own_parts, stored_settings

T = TypeVar("T")
RECORD = "outputs.json"
_MARKER = "job.txt"
_BY_CONTENTS = "contents-"
_PARTS = re.compile(
    r"(step|detour|mean\d|others\d|tie\d|link_\d+_\d+)_\d+\.(laglddmm|verdict\.npz)|movie_\d+\.npz"
    r"|block_[\d_]+\.(npy|json|\d+\.partial)"
)


@dataclass(frozen=True)
class Job:
    """Names a job by the contents of its inputs and by its choices."""

    name: str
    former_name: str | None = None
    """Its name in folders written by version 0.1, whose output may be replaced but not reused."""

    @classmethod
    def of_files(cls, *parts: Any) -> Self:
        """`parts` are JSON values and paths."""
        name = _digest_of(parts, _contents)
        return cls(_BY_CONTENTS + name, _digest_of(parts, _sizes_and_times))

    @classmethod
    def of_arrays(cls, *parts: Any) -> Self:
        """`parts` are JSON values, images and arrays. A lazy one is read once, in chunks."""
        return cls(_BY_CONTENTS + _digest_of(parts, _values))

    def own_outputs(self, folder: Path, name: Any, record: Any, outputs: list[Path]) -> list[Path]:
        """Return the outputs that are this job's, by the `name` and `record` of the last run."""
        if name == self.name:
            return unchanged(folder, record)
        return outputs if name is not None and name == self.former_name else []


def named_settings(settings: Settings, ndim: int = 2) -> dict[str, Any]:
    """Return what names a job. Newer settings count only if set, so that older work is known."""
    named = {n: v for n, v in stored_settings(settings).items() if v or n != "mirror"}
    return named | {name: fingerprint(part, ndim) for name, part in own_parts(settings).items()}


def _digest_of(parts: Any, describe: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=describe, sort_keys=True).encode()).hexdigest()


def _contents(path: Path) -> str:
    """One file may hold several images, as in "wells.tif/1"."""
    number = image_number(path)
    return digest(members(path)) + (f"/{number}" if number else "")


def _sizes_and_times(path: Path) -> list[Any]:
    files = filter(Path.is_file, sorted(path.rglob("*")) if path.is_dir() else [path])
    stamps = ((file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files)
    return [str(path.resolve()), *stamps]


def _values(part: Any) -> list[Any]:
    if isinstance(part, Image):
        return [part.data, part.affine, part.unit, part.rgb]
    data: Any = as_image(part).data if hasattr(part, "chunks") else np.asarray(part)
    if not is_lazy(data):
        return [data.shape, _block_digest(data)]
    blocks = map(dask.delayed(_block_digest), data.to_delayed().flat)
    return [data.shape, *dask.compute(*blocks)]


def _block_digest(block: Any) -> str:
    values = np.asarray(block, order="C")
    raw = repr(values.tolist()).encode() if values.dtype.hasobject else values.data
    return values.dtype.str + hashlib.sha256(raw).hexdigest()


def record_of(scratch: Path) -> dict[str, str]:
    """Return the digest of each output, by which a later run knows it as ours."""
    return {path.relative_to(scratch).as_posix(): digest([path]) for path in written_in(scratch)}


def unchanged(folder: Path, record: Any) -> list[Path]:
    """Return the outputs in a record that are still as they were written."""
    known: Iterable[tuple[str, str]] = record.items() if isinstance(record, Mapping) else ()
    return [
        folder / name
        for name, contents in known
        if (folder / name).exists() and digest([folder / name]) == contents
    ]


def read_record(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or nothing if it is missing or is something else."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return document if isinstance(document, dict) else {}


def saved_part(path: Path | None, load: Callable[[Path], T]) -> T | None:
    """Return a finished part, or None if it is to be made: also where its file is damaged."""
    if path is None or not path.exists():
        return None
    try:
        with reading(path, "a finished part"):
            return load(path)
    except InputError:
        return None


def kept_arrays(
    path: Path | None, make: Callable[[Checkpoint], dict[str, Array]], checkpoint: Checkpoint
) -> dict[str, Array]:
    """Return the arrays at `path`, or make them and keep them there."""
    if arrays := saved_part(path, _arrays_in):
        return arrays
    arrays = make(checkpoint)
    if path:
        with atomic(path) as scratch:
            np.savez(scratch, **arrays)  # type: ignore[arg-type]
    return arrays


def _arrays_in(path: Path) -> dict[str, Array]:
    with path.open("rb") as file, np.load(file) as stored:
        return dict(stored)


def claimed_by(folder: Path) -> str | None:
    """Return the name of the job whose parts the folder holds."""
    marker = folder / _MARKER
    name = marker.read_text(errors="replace") if marker.is_file() else ""
    return name if re.fullmatch(f"({_BY_CONTENTS})?[0-9a-f]{{32,64}}", name) else None


def claim(folder: Path, job: Job, force: bool = False) -> Path:
    """Return the folder, ready for this job's parts. Only `force` discards those of another."""
    finish_moves(folder)
    earlier = claimed_by(folder)
    if earlier == job.name:
        return folder
    names = (entry.name for entry in folder.glob("*"))
    held = {name for name in names if not (name.startswith(SCRATCH_PREFIX) or is_litter(name))}
    # A job that finished no part has nothing to lose.
    if held and not (earlier and held == {_MARKER}):
        # Version 0.1 did not name a job by its contents, so its parts may be stale.
        if earlier is None or (earlier.startswith(_BY_CONTENTS) and not force):
            raise InputError(
                f"{folder} holds other files, or work on other inputs or "
                "settings. Remove it, or choose another folder."
            )
        _discard_parts(folder)
    with atomic(folder / _MARKER) as scratch:
        scratch.write_text(job.name)
    return folder


def release(folder: Path) -> None:
    """Remove a finished job's parts, and the folder too unless it holds something else."""
    _discard_parts(folder)
    (folder / _MARKER).unlink()
    if not any(folder.iterdir()):
        folder.rmdir()


def _discard_parts(folder: Path) -> None:
    for entry in list(folder.iterdir()):
        if _PARTS.fullmatch(entry.name):
            entry.unlink()
