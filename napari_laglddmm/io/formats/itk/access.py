"""Lets SimpleITK reach a file of any name, without noise, and write it whole."""

import os
import shutil
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import SimpleITK

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import one_line, reading

sitk: Any = SimpleITK
# Windows' own temporary folder lies in the user's home, whose name may be anything.
_SHARED_FOLDERS = ("PUBLIC", "PROGRAMDATA")
_stderr_lock = threading.RLock()


class _Listener(sitk.LoggerBase):
    def __init__(self) -> None:
        super().__init__()
        self.heard: list[str] = []

    def DisplayText(self, text: str) -> None:
        self.heard.append(text)


@contextmanager
def quiet() -> Iterator[list[str]]:
    """Silence ITK's C code, which prints pages of its own before it raises. Yield its warnings."""
    with _stderr_lock, _without_stderr():
        listener = _Listener()
        before = listener.SetAsGlobalITKLogger()
        try:
            yield listener.heard
        finally:
            before.SetAsGlobalITKLogger()


@contextmanager
def _without_stderr() -> Iterator[None]:
    if sys.__stderr__ is None:
        yield
        return
    with Path(os.devnull).open("wb") as nowhere:
        saved = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def is_plain(path: Path) -> bool:
    """Tell whether ITK's libraries can open this name. On Windows they know only short ASCII."""
    name = str(path.absolute())
    if sys.platform == "win32":
        return name.isascii() and len(name) < 250
    return name.encode(errors="replace").decode() == name


@contextmanager
def plain_folder() -> Iterator[Path]:
    """Yield a temporary folder that ITK can reach."""
    parents = gettempdir(), *filter(None, map(os.environ.get, _SHARED_FOLDERS))
    for folder in filter(
        is_plain, (Path(each, f"laglddmm-{uuid.uuid4().hex}") for each in parents)
    ):
        try:
            folder.mkdir(0o700)
        except OSError:
            continue
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
        return
    raise InputError("ITK needs a temporary folder whose path is plain ASCII. Set TMP to one.")


@contextmanager
def reachable(path: Path, members: Sequence[Path] = ()) -> Iterator[str]:
    """Yield a name under which ITK can read the file, and with it its other `members`."""
    others = [each for each in members if each != path]
    if all(map(is_plain, (path, *others))):
        yield str(path)
        return
    with plain_folder() as folder:
        for source in (path, *others):
            copy = folder / plain_name(source)
            with suppress(OSError):
                os.link(source, copy)
            if not copy.exists():
                shutil.copyfile(source, copy)
        yield str(folder / plain_name(path))


def plain_name(path: Path) -> str:
    """Spell the name in ASCII. Files of one stem keep one stem."""
    return "".join(each if each.isascii() else f"{ord(each):x}" for each in path.name)[-100:]


@contextmanager
def writable(path: Path, suffix: str) -> Iterator[str]:
    """Yield a name to which ITK can write. It picks its writer by a `suffix` in lower case."""
    beside = path.with_name(f"image{suffix}")
    with nullcontext(path.parent) if is_plain(beside) else plain_folder() as folder:
        try:
            with quiet():
                yield str(folder / beside.name)
        except RuntimeError as error:
            raise OSError(f"is the disk full? {one_line(error)}") from None
        if (folder / beside.name) != path:
            shutil.move(folder / beside.name, path, shutil.copyfile)


def write_itk(file: Any, path: Path, suffix: str, read: Callable[[Path], object]) -> None:
    """ITK's writers do not always notice a full disk, so the file is `read` again."""
    with writable(path, suffix) as name:
        sitk.WriteImage(file, name)
        try:
            with reading(name, "a file"):
                read(Path(name))
        except InputError:
            raise RuntimeError("Its end is missing.") from None
