"""What all reading and writing shares: whole files or none, and one-line errors."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_laglddmm.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose contents move into `folder` if the block ends well."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        yield new
        entries = sorted(new.iterdir())
        for entry in entries:
            _flush(entry)
        for entry in entries:
            target = folder / entry.name
            if entry.is_dir() and target.is_dir():
                # A folder cannot be renamed over another.
                shutil.rmtree(old, ignore_errors=True)
                target.replace(old)
            entry.replace(target)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name, which replaces `path` if the block ends well."""
    target = Path(path)
    with staging(target.parent) as scratch:
        yield scratch / target.name


def _flush(path: Path) -> None:
    """Force the file to disk: some file systems report a full disk only then."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Yield the path, and turn whatever a library raises over its contents into one line."""
    source = Path(path)
    if not source.exists():
        raise InputError(f"{source} does not exist.")
    try:
        yield source
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{source} may not be read: permission denied.") from None
    except Exception as error:
        raise InputError(f"{source} is damaged or is not {kind}: {one_line(error)}") from error


def one_line(error: BaseException) -> str:
    """Return the gist of an exception."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    # ITK puts its source file first and the cause last.
    gist = lines[-1] if lines and "SimpleITK" in lines[0] else " ".join(lines)
    return gist[:400] or type(error).__name__
