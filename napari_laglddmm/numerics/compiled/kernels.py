"""Compiles kernels with numba, and caches them until a source file of `numerics` changes."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # NaN and infinity keep their meaning, so a diverged step is seen and refused.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: F) -> F:
    """Compile `function` without the GIL, cached on disk. It may not allocate.

    Reference counting is off: threads that share an array would contend for its counter.
    """
    compiled = numba.njit(_nrt=False, **_OPTIONS)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # No folder may be written, so each process compiles for itself.
        return cast(F, compiled)
    # numba's own stamp covers the kernel's file alone, and not the code that is inlined into it.
    compiled._cache._cache_file._source_stamp = _source_digest()
    return cast(F, compiled)


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
