"""Short vectors for numba kernels.

A point, a velocity or a row of spline weights is one register of four lanes. LLVM does not find
that in scalar code that gathers, so the kernels say it. The vectors are LLVM's own and portable.

`@unrolled` functions run once, at compile time, on `Lanes` that record arithmetic. Their Python
loops over axes and corners leave straight-line code, so one definition serves 2D and 3D.

numba's disk cache only notices edits to a kernel's own file: delete `__pycache__` after editing
this file or an `@unrolled` function.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, models, register_model

LANES = 4
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FLAGS = ("contract",)


class VectorType(types.Type):
    """numba's type for four floats in a register."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


class Lanes:
    """A vector of floats in the code being generated."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __len__(self) -> int:
        return int(self.value.type.count)

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fadd", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fsub", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._apply("fmul", other)

    def __getitem__(self, lane: int) -> "Lanes":
        """Return one lane, which arithmetic spreads to any width."""
        return self.pick([lane])

    def pick(self, lanes: Sequence[int], other: "Lanes | None" = None) -> "Lanes":
        """Return the given lanes of this vector followed by `other`."""
        order = ir.Constant(ir.VectorType(_INT32, len(lanes)), list(lanes))
        second = self.value if other is None else other.value
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, second, order))

    def constant(self, values: Sequence[float]) -> "Lanes":
        """Return `values` in this vector's precision."""
        vector = ir.VectorType(self.value.type.element, len(values))
        return Lanes(self.builder, ir.Constant(vector, [float(value) for value in values]))

    def where_less(self, other: "Lanes | float", yes: "Lanes | float", no: "Lanes | float") -> "Lanes":
        """Return `yes` in the lanes below `other`, and `no` in the rest, NaN among them."""
        less = self.builder.fcmp_ordered("<", self.value, self._spread(other))
        return Lanes(self.builder, self.builder.select(less, self._spread(yes), self._spread(no)))

    def minimum(self, other: "Lanes") -> "Lanes":
        """Return the lane-wise minimum."""
        return self.where_less(other, self, other)

    def clamp(self, upper: "Lanes") -> "Lanes":
        """Limit each lane to [0, upper]. NaN becomes 0, so an index made from it is safe."""
        return self.constant([0.0] * len(self)).where_less(self, self, 0.0).minimum(upper)

    def floor_and_offset(self, strides: Sequence["Index"]) -> tuple["Lanes", "Index"]:
        """Round non-negative coordinates down, and give their offset in a C-ordered array."""
        builder = self.builder
        whole = builder.fptosi(self.value, ir.VectorType(_INT32, len(self)))
        *outer, offset = (
            Index(builder, builder.zext(builder.extract_element(whole, _INT32(axis)), _INT64))
            for axis in range(len(strides))
        )
        for index, stride in zip(outer, strides, strict=False):
            offset = offset + index * stride
        return Lanes(builder, builder.sitofp(whole, self.value.type)), offset

    def _spread(self, other: "Lanes | float") -> Any:
        if not isinstance(other, Lanes):
            return self.constant([other] * len(self)).value
        return other.value if len(other) == len(self) else other.pick([0] * len(self)).value

    def _apply(self, name: str, other: "Lanes | float") -> "Lanes":
        left = self.value
        if isinstance(other, Lanes) and len(other) > len(self):
            left, right = other._spread(self), other.value
        else:
            right = self._spread(other)
        return Lanes(self.builder, getattr(self.builder, name)(left, right, flags=_FLAGS))


class Index:
    """An integer in the code being generated."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __add__(self, other: "Index | int") -> "Index":
        right = other.value if isinstance(other, Index) else _INT64(other)
        return Index(self.builder, self.builder.add(self.value, right))

    def __mul__(self, other: "Index | int") -> "Index":
        right = other.value if isinstance(other, Index) else _INT64(other)
        return Index(self.builder, self.builder.mul(self.value, right))


class Memory:
    """A C-contiguous array in the code being generated, addressed by element, unchecked."""

    def __init__(self, builder: Any, data: Any, element: Any) -> None:
        self.builder, self.data, self.element = builder, data, element

    def load(self, offset: Index, width: int = LANES) -> Lanes:
        """Read `width` neighbouring elements."""
        return Lanes(self.builder, self.builder.load(self._pointer(offset, width), align=4))

    def store(self, offset: Index, values: Lanes) -> None:
        """Overwrite neighbouring elements."""
        self.builder.store(values.value, self._pointer(offset, len(values)), align=4)

    def add(self, offset: Index, values: Lanes) -> None:
        """Add to neighbouring elements."""
        self.store(offset, self.load(offset, len(values)) + values)

    def _pointer(self, offset: Index, width: int) -> Any:
        address = self.builder.gep(self.data, [offset.value])
        return self.builder.bitcast(address, ir.VectorType(self.element, width).as_pointer())


def lane_sums(vectors: Sequence[Lanes]) -> Lanes:
    """Return the vector whose lane `i` is the sum of `vectors[i]`, or zero past the last."""
    a, b, c, d = [*vectors, *[vectors[0].constant([0.0] * LANES)] * (LANES - len(vectors))]
    ab = a.pick([0, 4, 1, 5], b) + a.pick([2, 6, 3, 7], b)
    cd = c.pick([0, 4, 1, 5], d) + c.pick([2, 6, 3, 7], d)
    return ab.pick([0, 1, 4, 5], cd) + ab.pick([2, 3, 6, 7], cd)


def _symbol(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    if isinstance(kind, VectorType):
        return Lanes(builder, value)
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, value).data
        return Memory(builder, data, context.get_value_type(kind.dtype))
    if isinstance(kind, types.BaseTuple):
        return [
            _symbol(context, builder, builder.extract_value(value, i), item, dtype)
            for i, item in enumerate(kind)
        ]
    if isinstance(kind, types.Integer):
        return Index(builder, context.cast(builder, value, kind, types.int64))
    scalar = context.cast(builder, value, kind, dtype)
    empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
    return Lanes(builder, builder.insert_element(empty, scalar, _INT32(0)))


def unrolled(function: Callable[..., Lanes | None]) -> Any:
    """Make `function` callable from kernels. Its first argument sets the precision."""
    returns_vector = function.__annotations__["return"] is not None

    def typer(typing_context: Any, *kinds: Any) -> Any:
        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
            return None
        dtype = kinds[0].dtype

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            result = function(*(_symbol(context, builder, *pair, dtype) for pair in pairs))
            return context.get_dummy_value() if result is None else result.value

        return (VectorType(dtype) if returns_vector else types.none)(*kinds), generate

    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = [first, *inspect.signature(function).parameters.values()]
    typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    typer.__name__ = function.__name__
    return intrinsic(typer)


def _define_arithmetic(operation: Any) -> None:
    @infer_global(operation)
    class _Typing(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            if isinstance(kinds[0], VectorType) and isinstance(kinds[1], VectorType | types.Float):
                return kinds[0](*kinds)
            return None

    @lower_builtin(operation, VectorType, VectorType)
    @lower_builtin(operation, VectorType, types.Float)
    def _generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        dtype = signature.return_type.dtype
        return operation(*(_symbol(context, builder, *pair, dtype) for pair in pairs)).value


for _operation in (operator.add, operator.sub, operator.mul):
    _define_arithmetic(_operation)


@intrinsic
def lane(typing_context: Any, vector: Any, index: Any) -> Any:
    """Return one lane of a vector as a number."""
    return vector.dtype(vector, index), lambda _, builder, __, v: builder.extract_element(*v)


@unrolled
def load(rows: Memory, row: Index) -> Lanes:
    """Read a row of an (n, 4) array."""
    return rows.load(row * LANES)


@unrolled
def store(rows: Memory, row: Index, values: Lanes) -> None:
    """Write a row of an (n, 4) array."""
    rows.store(row * LANES, values)


@unrolled
def linear(columns: Memory, first: Index, vector: Lanes) -> Lanes:
    """Multiply `vector` by the matrix whose three columns start at row `first`."""
    a, b, c = (columns.load((first + axis) * LANES) * vector[axis] for axis in range(3))
    return a + b + c
