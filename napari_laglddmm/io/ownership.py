"""What may be replaced, and by whom.

A file that the caller names may be replaced, unless it is an input. A folder is replaced only if
it is one OME-Zarr image that we wrote, and holds nothing else. Any other is added to.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from filelock import FileLock, Timeout

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import folded, is_litter

SCRATCH_PREFIX = ".partial-"
OUR_ZARR_KEY = "laglddmm_geometry"
ZARR_HEAD = "zarr.json"
Version = list[int] | None
"""Tells one state of a file from another. None is no file."""


def check_outputs(
    outputs: Iterable[Path], inputs: Iterable[Path], force: bool, own: Collection[Path] = ()
) -> dict[Path, Version]:
    """Refuse to replace an input ever, and without `force` anything but this job's `own` output.

    Return the outputs that must stay as they are until the job has written them.
    """
    versions, is_input = {output: version_of(output) for output in outputs}, InputTest(inputs)
    for output in filter(Path.exists, versions):
        if is_input(output):
            raise InputError(
                f"{output} is, holds or lies in one of the inputs. Choose another place to write."
            )
        check_replaceable(output)
        if not force and output not in own:
            raise InputError(f"{output} exists. Add --force to replace it.")
    return {} if force else versions


class InputTest:
    """Tells whether a path is an input by any name, holds one, or lies in one."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        sources = {source.resolve() for source in inputs if source.exists()}
        self._themselves = set(map(_identity, sources))
        self._around = set(map(_identity, {up for source in sources for up in source.parents}))

    def __call__(self, path: Path) -> bool:
        own = _identity(path)
        upward = {own, *map(_identity, path.resolve().parents)}
        return own in self._around or not upward.isdisjoint(self._themselves)


def check_replaceable(path: Path) -> None:
    """Refuse a folder that holds anything that we did not write."""
    if path.is_dir() and (others := _entries(path) - _our_zarr_entries(path)):
        raise InputError(
            f"{path} is a folder that holds other files, such as {min(others)}. It is never "
            "replaced: choose another name."
        )


def version_of(path: Path) -> Version:
    if not os.path.lexists(path):
        return None
    status = path.lstat()
    return [status.st_ino, status.st_size, status.st_mtime_ns]


@contextmanager
def reserved(folder: Path, name: str = "") -> Iterator[None]:
    """Keep other jobs from a folder, or from one name in it. An empty new folder does not stay."""
    new = list(takewhile(lambda each: not each.exists(), [folder, *folder.parents]))
    folder.mkdir(parents=True, exist_ok=True)
    key = hashlib.sha256(os.fsencode(folded(name))).hexdigest()[:8]
    path = folder.absolute() / f"{SCRATCH_PREFIX}{key}.lock"
    with ExitStack() as held:
        for each in reversed(new):
            held.callback(_remove, each)
        try:
            held.enter_context(_lock(path))
        except Timeout:
            raise InputError(
                f"Another job is writing to {folder / name}. Wait for it, or choose another place."
            ) from None
        except (NotImplementedError, OSError):  # Not every file system has locks.
            held.callback(_remove, path)
        yield


@contextmanager
def _lock(path: Path) -> Iterator[None]:
    """Only its holder may remove the file. Windows allows that once nobody has it open."""
    with FileLock(path, timeout=0):
        try:
            yield
        finally:
            _remove(path)
    if os.name == "nt":
        _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        (path.rmdir if path.is_dir() else path.unlink)()


def _identity(path: Path) -> object:
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _entries(folder: Path) -> set[str]:
    """Return what lies in a folder, two deep."""
    found = (each.relative_to(folder) for each in (*folder.glob("*"), *folder.glob("*/*")))
    return {each.as_posix() for each in found if not any(map(is_litter, each.parts))}


def _our_zarr_entries(folder: Path) -> set[str]:
    try:
        attributes = json.loads((folder / ZARR_HEAD).read_bytes())["attributes"]
        levels = [each["path"] for each in attributes["ome"]["multiscales"][0]["datasets"]]
    except (OSError, ValueError, LookupError, TypeError):
        return set()
    parts = {level + part for level in levels for part in ("", "/c", f"/{ZARR_HEAD}")}
    return {ZARR_HEAD, *parts} if OUR_ZARR_KEY in attributes else set()
