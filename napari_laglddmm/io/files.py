"""What all reading shares: one-line errors, names, and telling whether files have changed."""

import hashlib
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import filterfalse
from pathlib import Path

from napari_laglddmm.errors import InputError

PathLike = str | os.PathLike[str]

# How the libraries say that a file ends early or fails its checksum.
_SIGNS_OF_DAMAGE = re.compile(
    r"truncated|expected \d+ bytes|failed to read \d+|\bCRC\b|corrupt|size of the data does not"
    r"|greater than file size|broken data|premature end",
    re.IGNORECASE,
)
# What file managers and servers leave in any folder.
_LITTER = re.compile(
    r"\._.*|\.DS_Store|\.directory|Icon\r|(eh)?thumbs\.db|desktop\.ini|@eaDir", re.IGNORECASE
)
_FORBIDDEN = re.compile(r'[\\/:*?"<>|\x00-\x1f]|^\.')
# Windows drops dots and spaces at the end of a name, and keeps some names for devices.
_FORBIDDEN_ON_WINDOWS = re.compile(
    r"[. ]$|^(?=(con|prn|aux|nul|(com|lpt)[1-9¹²³]) *(\.|$))", re.IGNORECASE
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
    """Yield the file, or all those in the folder, in a fixed order and without litter."""
    if path.is_file():
        yield path
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = sorted(filterfalse(is_litter, subfolders))
        yield from (Path(folder, name) for name in sorted(filterfalse(is_litter, names)))


def is_litter(name: str) -> bool:
    return _LITTER.fullmatch(name) is not None


def file_name_for(text: str) -> str:
    """Return a user's text with `_` for whatever this system cannot have in a file's name."""
    name = _FORBIDDEN.sub("_", text)
    return _FORBIDDEN_ON_WINDOWS.sub("_", name) if sys.platform == "win32" else name


def folded(name: str) -> str:
    """Return the same for any two names that Windows or macOS take for one."""
    return unicodedata.normalize("NFD", name).casefold()


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Return the names, each with its number if any two would be one file."""
    are_distinct = len(set(map(folded, names))) == len(names)
    return tuple(names if are_distinct else (f"{name}_{i}" for i, name in enumerate(names)))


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
