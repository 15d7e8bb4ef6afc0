"""The rule for every writer: whole files or none, and nothing replaced but our own output.

A file that the caller names may be replaced, unless it is an input. A folder is replaced only if
it is one OME-Zarr image that we wrote, and holds nothing else. Any other is added to.
"""

import ctypes
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import PathLike

SCRATCH_PREFIX = ".partial-"
_OUR_SCRATCH = f"{SCRATCH_PREFIX}laglddmm-"
OUR_ZARR_KEY = "laglddmm_geometry"
_ZARR_HEAD = "zarr.json"
_LITTER = {".DS_Store", "Thumbs.db"}
_NEW, _OLD, _PLAN, _LOCK = "new", ".old", "plan.json", "lock"
_CURRENT_FOLDER, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE


def check_outputs(
    outputs: Iterable[Path], inputs: Iterable[Path], force: bool, own: Collection[Path] = ()
) -> None:
    """Refuse to replace an input ever, and without `force` anything but this job's `own` output."""
    sources = {source.resolve() for source in inputs if source.exists()}
    themselves = set(map(_identity, sources))
    around = set(map(_identity, {parent for source in sources for parent in source.parents}))
    for output in filter(Path.exists, outputs):
        if (
            _identity(output) in themselves | around
            or set(map(_identity, output.resolve().parents)) & themselves
        ):
            what = "holds" if _identity(output) in around - themselves else "is, or is part of,"
            raise InputError(f"{output} {what} one of the inputs. Choose another place to write.")
        check_replaceable(output)
        if not force and output not in own:
            raise InputError(f"{output} exists. Add --force to replace it.")


def check_replaceable(path: Path) -> None:
    """Refuse a folder that holds anything that we did not write."""
    if path.is_dir() and (others := _entries(path) - _our_zarr_entries(path)):
        raise InputError(
            f"{path} is a folder that holds other files, such as {min(others)}. It is never "
            "replaced: choose another name."
        )


def _identity(path: Path) -> object:
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _entries(folder: Path) -> set[str]:
    """Return what lies in a folder, two deep."""
    found = [*folder.glob("*"), *folder.glob("*/*")]
    return {each.relative_to(folder).as_posix() for each in found if each.name not in _LITTER}


def _our_zarr_entries(folder: Path) -> set[str]:
    try:
        attributes = json.loads((folder / _ZARR_HEAD).read_bytes())["attributes"]
        levels = [each["path"] for each in attributes["ome"]["multiscales"][0]["datasets"]]
    except (OSError, ValueError, LookupError, TypeError):
        return set()
    parts = {level + part for level in levels for part in ("", "/c", f"/{_ZARR_HEAD}")}
    return {_ZARR_HEAD, *parts} if OUR_ZARR_KEY in attributes else set()


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name, which replaces `path` if the block ends well."""
    target = Path(path)
    check_replaceable(target)
    with staging(target.parent) as scratch:
        yield scratch / target.name


@contextmanager
def staging(folder: Path, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose contents move into `folder` if the block ends well.

    The `outdated` files go at the same time. The moves are planned on disk first, so that those
    which a kill cuts short are finished by the next write to the folder.
    """
    folder.mkdir(parents=True, exist_ok=True)
    finish_moves(folder)
    scratch = Path(tempfile.mkdtemp(prefix=_OUR_SCRATCH, dir=folder.absolute()))
    try:
        with ExitStack() as held:
            with suppress(NotImplementedError, OSError):  # Not every file system has locks.
                held.enter_context(FileLock(scratch / _LOCK))
            (scratch / _NEW).mkdir()
            yield scratch / _NEW
            _plan(scratch, outdated)
            try:
                _move(scratch)
            except KeyboardInterrupt:
                _move(scratch)
                raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def finish_moves(folder: Path) -> None:
    """Finish the moves of a writer that was killed, or clear away its unfinished files."""
    for scratch in folder.glob(f"{_OUR_SCRATCH}*"):
        # A writer that lives holds the lock, and trying for it raises a kind of OSError.
        with suppress(NotImplementedError, OSError):
            if (scratch / _NEW).is_dir():
                with FileLock(scratch / _LOCK, timeout=0):
                    if (scratch / _PLAN).exists():
                        _move(scratch)
                shutil.rmtree(scratch, ignore_errors=True)


def written_in(scratch: Path) -> list[Path]:
    """Return the outputs in a scratch folder: files, and zarr stores as wholes."""
    found = []
    for entry in sorted(scratch.iterdir()):
        is_plain_folder = entry.is_dir() and not (entry / _ZARR_HEAD).exists()
        found += written_in(entry) if is_plain_folder else [entry]
    return found


def _plan(scratch: Path, outdated: Iterable[Path]) -> None:
    """Note what each move will replace, so that no later file is taken for it."""
    folder, new = scratch.parent, scratch / _NEW
    names = [entry.relative_to(new) for entry in written_in(new)]
    for name in names:
        _flush(new / name)
        check_replaceable(folder / name)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    names += [path.absolute().relative_to(folder) for path in outdated]
    draft = scratch / f"draft-{_PLAN}"
    draft.write_text(json.dumps({str(name): _version(folder / name) for name in names}))
    _flush(draft)
    draft.replace(scratch / _PLAN)


def _version(path: Path) -> list[int] | None:
    if not os.path.lexists(path):
        return None
    status = path.lstat()
    return [status.st_ino, status.st_size, status.st_mtime_ns]


def _move(scratch: Path) -> None:
    """Make the planned moves that are not made yet."""
    plan = json.loads((scratch / _PLAN).read_text())
    for number, (name, replaced) in enumerate(plan.items()):
        new, target = scratch / _NEW / name, scratch.parent / name
        present = _version(target)
        if present not in (None, replaced) or ".." in Path(name).parts or Path(name).is_absolute():
            continue
        if not new.exists():
            target.unlink(missing_ok=True)
        elif present is None or not (new.is_dir() or target.is_dir()):
            new.replace(target)
        elif not _exchange(new, target):
            # A folder cannot be renamed over another.
            aside = target.replace(scratch / _NEW / f"{_OLD}-{number}")
            try:
                new.replace(target)
            except BaseException:
                aside.replace(target)
                raise
    (scratch / _PLAN).unlink()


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
