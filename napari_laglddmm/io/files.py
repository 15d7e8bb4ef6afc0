"""What all reading shares: one-line errors, and telling whether files have changed."""

import hashlib
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_laglddmm.errors import InputError

PathLike = str | os.PathLike[str]

# How the libraries say that a file ends early or fails its checksum.
_SIGNS_OF_DAMAGE = re.compile(
    r"truncated|expected \d+ bytes|failed to read \d+|\bCRC\b|corrupt|size of the data does not"
    r"|greater than file size|broken data|premature end",
    re.IGNORECASE,
)


class Damaged(Exception):
    """Raised within `reading`, on evidence that a file is not as it was written."""


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Yield the path, and turn whatever a library raises over its contents into one line."""
    source = Path(path)
    if not source.exists():
        raise InputError(f"{source} does not exist.")
    try:
        yield source
    except (InputError, MemoryError, Warning):
        raise
    except PermissionError:
        raise InputError(f"{source} may not be read: permission denied.") from None
    except FileNotFoundError as error:
        missing = error.filename or one_line(error)
        raise InputError(f"{source} needs a file that is missing: {missing}") from None
    except Exception as error:
        if source.is_file() and not source.stat().st_size:
            raise InputError(f"{source} is damaged: it is empty.") from error
        cause = one_line(error)
        if isinstance(error, Damaged | EOFError | zlib.error) or _SIGNS_OF_DAMAGE.search(
            cause.replace(source.name, "").replace(str(source.parent), "")
        ):
            raise InputError(f"{source} is damaged: {cause}") from error
        raise InputError(f"{source} is not {kind} that can be read: {cause}") from error


def one_line(error: BaseException) -> str:
    """Return the gist of an exception."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    # ITK puts its source file first and the cause last.
    gist = lines[-1] if lines and "SimpleITK" in lines[0] else " ".join(lines)
    return gist[:400] or type(error).__name__


def files_under(path: Path) -> Iterator[Path]:
    """Yield the file, or all those in the folder, in a fixed order."""
    if path.is_file():
        yield path
    for folder, subfolders, names in os.walk(path):
        subfolders.sort()
        yield from (Path(folder, name) for name in sorted(names))


def stamp(path: Path) -> tuple[int, int] | None:
    """Return the size and the time of the last change, if there is such a file."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_size, status.st_mtime_ns


def digest(paths: Iterable[Path]) -> str:
    """Digest the contents of files and folders, wherever they lie and whenever they were made."""
    total = hashlib.sha256()
    for path in paths:
        for file in filter(Path.is_file, files_under(path)):
            with file.open("rb") as stream:
                total.update(os.fsencode(file.relative_to(path).as_posix()))
                total.update(hashlib.file_digest(stream, "sha256").digest())
    return total.hexdigest()
