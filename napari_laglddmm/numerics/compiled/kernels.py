"""Compiles kernels with numba, and caches them until a source file of `numerics` changes."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # NaN and infinity keep their meaning, so a diverged step is seen and refused.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}
# These only save time. With reference counts, threads that share an array contend for its counter.
_SHORT_CUTS = {"_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile `function` without the GIL, cached on disk. It may not allocate."""
    # numba names the cache after the function, and watches only its file: not the inlined code.
    function.__qualname__ += f"_{_source_digest()[:8]}"
    compiled = numba.njit(**_OPTIONS, **_known(_SHORT_CUTS))(function)
    with suppress(RuntimeError):  # No folder may be written, so each process compiles for itself.
        compiled.enable_caching()
        compiled.compile = partial(_compile_on_any_disk, compiled.compile)
    return cast(F, compiled)


def _compile_on_any_disk(compile_and_save: Callable[[Any], Any], signature: Any) -> Any:
    try:
        return compile_and_save(signature)
    except OSError:  # The cache's disk is full. The code is in memory by now.
        return compile_and_save(signature)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Return those of numba's undocumented options that this version has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
