"""gzip, through the faster isal where that can be installed."""

import gzip
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_gzip: Any = import_module("isal.igzip") if find_spec("isal") else gzip


def open_packed(path: Path, mode: str) -> Any:
    """Open a file, through gzip if its name says so."""
    is_packed = path.suffix.lower() in (".gz", ".mgz")
    return _gzip.open(path, mode, compresslevel=1) if is_packed else path.open(mode)
