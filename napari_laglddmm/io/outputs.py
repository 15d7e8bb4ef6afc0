"""How every writer writes: all its files, whole, or none."""

import ctypes
import io
import json
import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import PathLike, is_litter, one_line
from napari_laglddmm.io.ownership import (
    SCRATCH_PREFIX,
    ZARR_HEAD,
    Version,
    check_outputs,
    check_replaceable,
    reserved,
    version_of,
)

_OUR_SCRATCH = f"{SCRATCH_PREFIX}laglddmm-"
_NEW, _OLD, _PLAN, _LOCK = "new", ".old", "plan.json", "lock"
_CURRENT_FOLDER, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
# Windows' virus scanner holds each new file open for a moment.
_PAUSES = (0.05, 0.2, 0.5) if sys.platform == "win32" else ()
Undo = list[Callable[[], object]]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name, which replaces `path` if the block ends well."""
    target = Path(path)
    check_replaceable(target)
    try:
        with staging(target.parent) as scratch:
            yield scratch / target.name
    except OSError as error:
        cause = error.strerror or one_line(error)
        if cause.startswith(f"{target.name} could not be"):
            raise
        raise OSError(error.errno, f"{target.name} could not be written: {cause}") from error


@contextmanager
def guarded(path: Path, inputs: Iterable[Path], force: bool) -> Iterator[Path]:
    """Do as `atomic`, for the one output of a command. It replaces only what it is told to."""
    with reserved(path.parent, path.name):
        versions = check_outputs([path], inputs, force)
        with staging(path.parent, versions=versions) as scratch:
            yield scratch / path.name


@contextmanager
def staging(
    folder: Path, outdated: Iterable[Path] = (), versions: Mapping[Path, Version] | None = None
) -> Iterator[Path]:
    """Yield a scratch folder whose contents move into `folder` if the block ends well.

    The `outdated` files go at the same time, and `versions` are from `check_outputs`. The moves
    are planned on disk first, so that those which a kill cuts short are finished by the next write.
    """
    folder.mkdir(parents=True, exist_ok=True)
    finish_moves(folder)
    # On Windows, mkdtemp tries for ever where it may not write, and its files stay private.
    scratch = folder.absolute() / f"{_OUR_SCRATCH}{uuid.uuid4().hex[:8]}"
    try:
        scratch.mkdir()
    except OSError as error:
        raise OSError(error.errno, f"{folder} takes no new files: {error.strerror}") from None
    try:
        with ExitStack() as held:
            with suppress(NotImplementedError, OSError):  # Not every file system has locks.
                held.enter_context(FileLock(scratch / _LOCK))
            (scratch / _NEW).mkdir()
            yield scratch / _NEW
            _plan(scratch, outdated, versions or {})
            _move_all_or_none(scratch)
    finally:
        if not (scratch / _PLAN).exists():
            shutil.rmtree(scratch, ignore_errors=True)


class _PlainWriter(io.BufferedWriter):
    def fileno(self) -> int:
        raise io.UnsupportedOperation


def new_file(path: Path) -> BinaryIO:
    """Open a file for NumPy or Pillow. Given its descriptor, they would miss a full disk."""
    return _PlainWriter(io.FileIO(os.fspath(path), "w"))


def finish_moves(folder: Path) -> None:
    """Finish the moves of a writer that was killed, or clear away its unfinished files."""
    for scratch in folder.glob(f"{_OUR_SCRATCH}*"):
        # A writer that lives holds the lock, and trying for it raises a kind of OSError.
        with suppress(NotImplementedError, OSError):
            if (scratch / _NEW).is_dir():
                with FileLock(scratch / _LOCK, timeout=0):
                    if (scratch / _PLAN).exists():
                        _move(scratch, [])
                shutil.rmtree(scratch, ignore_errors=True)


def written_in(scratch: Path) -> list[Path]:
    """Return the outputs in a scratch folder: files, and zarr stores as wholes."""
    found = []
    for entry in sorted(each for each in scratch.iterdir() if not is_litter(each.name)):
        is_plain_folder = entry.is_dir() and not (entry / ZARR_HEAD).exists()
        found += written_in(entry) if is_plain_folder else [entry]
    return found


def _plan(scratch: Path, outdated: Iterable[Path], versions: Mapping[Path, Version]) -> None:
    """Note what each move will replace, so that no later file is taken for it."""
    folder, new = scratch.parent, scratch / _NEW
    names = [entry.relative_to(new) for entry in written_in(new)]
    for name in names:
        _flush(new / name)
        check_replaceable(folder / name)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    if changed := [path for path, was in versions.items() if version_of(path) not in (None, was)]:
        raise InputError(
            f"{changed[0]} was made or changed while this job ran, so nothing was written. Add "
            "--force to replace it."
        )
    names += [path.absolute().relative_to(folder) for path in outdated]
    draft = scratch / f"draft-{_PLAN}"
    draft.write_text(json.dumps({str(name): version_of(folder / name) for name in names}))
    _flush(draft)
    draft.replace(scratch / _PLAN)


def _move_all_or_none(scratch: Path) -> None:
    undo: Undo = []
    try:
        try:
            _move(scratch, undo)
        except KeyboardInterrupt:
            _move(scratch, undo)
            raise
    except OSError:
        for step in reversed(undo):
            step()
        (scratch / _PLAN).unlink()
        raise


def _move(scratch: Path, undo: Undo) -> None:
    """Make the planned moves that are not made yet, and add to `undo` what takes them back."""
    plan = json.loads((scratch / _PLAN).read_text())
    for number, (name, replaced) in enumerate(plan.items(), 1):
        new, target = scratch / _NEW / name, scratch.parent / name
        present, aside = version_of(target), scratch / _NEW / f"{_OLD}-{number}"
        if present not in (None, replaced) or ".." in Path(name).parts or Path(name).is_absolute():
            continue
        if present and new.is_dir() and _exchange(new, target):
            undo.append(partial(_exchange, new, target))
            continue
        # The last move is never taken back. A folder cannot be renamed over another.
        is_direct = number == len(plan) and new.is_file() and not target.is_dir()
        steps = [(target, aside)] * bool(present and not is_direct) + [(new, target)] * new.exists()
        for source, destination in steps:
            _rename(source, destination, name)
            undo.append(partial(_rename, destination, source, name))
    (scratch / _PLAN).unlink()


def _rename(source: Path, destination: Path, name: str) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(destination)
            return
        time.sleep(pause)
    try:
        source.replace(destination)
    except PermissionError as error:
        raise PermissionError(
            error.errno,
            f"{name} could not be replaced, so nothing was written. Close it in any program that "
            "has it open, and check that it is not read-only.",
        ) from None


def _exchange(first: Path, second: Path) -> bool:
    """Swap two entries in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here = _CURRENT_FOLDER
    return rename is not None and not rename(here, bytes(first), here, bytes(second), _EXCHANGE)


def _flush(path: Path) -> None:
    """Force the file to disk: some file systems report a full disk only then."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())
