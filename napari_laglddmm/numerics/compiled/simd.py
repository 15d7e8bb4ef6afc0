"""Compiles vector kernels: functions that work on as many points at once as a register holds.

That is 16 single floats with AVX-512, 8 with AVX2, and 4 with NEON or plain x86. LLVM does not find
such code in loops that gather or are short, so the kernels say it, in the terms of `symbols`.
"""

import hashlib
import math
import threading
from collections.abc import Callable
from functools import cache, lru_cache, wraps
from types import FunctionType
from typing import Any, TypeVar, get_args

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from napari_laglddmm.numerics.compiled.kernels import Array, kernel
from napari_laglddmm.numerics.compiled.memory import Memory
from napari_laglddmm.numerics.compiled.symbols import DOUBLE, INT32, LANES, Code, Index, Lanes, code

T = TypeVar("T")
_CACHE_LINE, _KEPT_SCRATCH = 64, 64
_body: Any = None


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros that start on a cache line, so that no register's worth straddles two."""
    flat = np.zeros((size := math.prod(shape)) + _CACHE_LINE, dtype)
    first = -flat.ctypes.data % _CACHE_LINE // flat.itemsize
    return flat[first : first + size].reshape(shape)


def per_thread(make: Callable[..., T]) -> Callable[..., T]:
    """Keep the scratch that `make` returns, for the next call from the same thread."""
    kept = lru_cache(_KEPT_SCRATCH)(lambda _, *arguments: make(*arguments))
    return wraps(make)(lambda *arguments: kept(threading.get_ident(), *arguments))


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`, in the precision of its first array of floats.

    It takes arrays, numbers and tuples of them, and may return single `Lanes`. Its keyword
    arguments stay Python values, and it is compiled once for each set of them.
    """

    @cache
    def compiled(**constants: Any) -> Any:
        # numba caches what has a file and a name, and no closure.
        entry = FunctionType(_entry.__code__, {**globals(), "_body": _written(function, constants)})
        variant = hashlib.sha256(repr(constants).encode()).hexdigest()[:8]
        module = function.__module__.rpartition(".")[2]
        entry.__qualname__ = entry.__name__ = f"{module}_{function.__name__}_{variant}"
        return kernel(entry)

    @wraps(function)
    def call(*arguments: Any, **constants: Any) -> Any:
        return compiled(**constants)(arguments)

    call.compiled = compiled  # type: ignore[attr-defined]
    return call


def _entry(arguments: tuple[Any, ...]) -> Any:
    return _body(arguments)


def _written(function: Callable[..., Any], constants: dict[str, Any]) -> Any:
    returned = function.__annotations__["return"]
    result = types.UniTuple(types.float64, len(get_args(returned)))
    result = types.none if returned is None else types.float64 if returned is Lanes else result

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dtype, features = (
            _precision(signature.args[0]),
            context.codegen().magic_tuple()[2].split(","),
        )
        bits = 512 if "+avx512vl" in features else 256 if "+avx2" in features else 128
        width = max(bits // dtype.bitwidth, LANES)
        builder.function.attributes.add("noinline")  # Or numba's wrapper compiles it again.
        token = code.set(Code(builder, context.get_value_type(dtype), width, bits == 512))
        try:
            found = function(*_symbol(context, values[0], signature.args[0], dtype), **constants)
            if found is None:
                return context.get_dummy_value()
            lanes = [found] if returned is Lanes else found
            numbers = [builder.extract_element(each.to(DOUBLE).value, INT32(0)) for each in lanes]
            return numbers[0] if returned is Lanes else context.make_tuple(builder, result, numbers)
        finally:
            code.reset(token)

    return intrinsic(lambda typing_context, arguments: (result(arguments), write))


def _precision(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return next(filter(None, map(_precision, kind)), None)
    is_floats = isinstance(kind, types.Array) and isinstance(kind.dtype, types.Float)
    return kind.dtype if is_floats else None


def _symbol(context: Any, value: Any, kind: Any, dtype: Any) -> Any:
    builder = code.get().builder
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("A vector kernel takes only arrays in C order.")
        array = context.make_array(kind)(context, builder, value)
        shape = [Index(builder.extract_value(array.shape, axis)) for axis in range(kind.ndim)]
        return Memory(array.data, context.get_data_type(kind.dtype), shape)
    if isinstance(kind, types.BaseTuple):
        items = enumerate(kind)
        return [_symbol(context, builder.extract_value(value, i), item, dtype) for i, item in items]
    if isinstance(kind, types.Integer | types.Boolean):
        return Index(context.cast(builder, value, kind, types.int64))
    return Lanes.single(context.cast(builder, value, kind, dtype))
