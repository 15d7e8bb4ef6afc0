"""Whether an ITK transform's file has its end. ITK would take another transform from the rest."""

import re
import struct
from pathlib import Path

_FIELD = re.compile(rb"^\s*(#Transform|Transform|Parameters|FixedParameters)\b(.*)", re.MULTILINE)
_MATLAB_HEADER = 20


def is_complete(path: Path) -> bool:
    """HDF5 notices a cut by itself."""
    suffix = path.suffix.lower()
    if suffix in (".h5", ".hdf5"):
        return True
    return (_has_all_arrays if suffix == ".mat" else _has_all_lines)(path.read_bytes())


def _has_all_lines(text: bytes) -> bool:
    """Each transform has parameters and fixed parameters, and the last of those ends its line."""
    fields = _FIELD.findall(text)
    names = [name for name, value in fields if b"CompositeTransform" not in value]
    counts = {names.count(name) for name in (b"Transform", b"Parameters", b"FixedParameters")}
    last = text.rpartition(b"\n")[2]
    # People who type a file leave out the last line's end, but give no centre either.
    has_end = re.fullmatch(rb"\s*(FixedParameters:( +0){2,3} *)?", last) or (
        last.strip() == b"FixedParameters:" and b"TranslationTransform" in text
    )
    return bool(has_end and len(counts) == 1 and 0 not in counts and names[-1] != b"#Transform")


def _has_all_arrays(raw: bytes) -> bool:
    """MATLAB's format 4 has a header before each array, and a transform has two of those."""
    start, count = 0, 0
    while start + _MATLAB_HEADER <= len(raw):
        order = ">" if raw[start + 3] else "<"
        kind, rows, columns, _, name = struct.unpack_from(f"{order}5I", raw, start)
        if kind % 1000 not in (0, 10):
            raise ValueError("it is not in MATLAB's format 4, with floats, as ITK writes it")
        start += _MATLAB_HEADER + name + rows * columns * (4 if kind % 1000 else 8)
        count += 1
    return start == len(raw) and count > 0 and count % 2 == 0
