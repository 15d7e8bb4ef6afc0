"""Short vectors for numba kernels.

A point, a velocity or a row of spline weights is one register of four lanes. LLVM does not find
that in scalar code that gathers, so the kernels say it. The vectors are LLVM's own and portable.

`@unrolled` functions run once, at compile time, on `Lanes` that record arithmetic. Their Python
loops over axes and corners leave straight-line code, so one definition serves 2D and 3D.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

LANES = 4
GROUP = 4
_CACHE_LINE = 64
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FLAGS = ("contract",)


def aligned_rows(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return (count, 4) zeros that start on a cache line, so that no group straddles two."""
    flat = np.zeros((count + GROUP) * LANES, dtype)
    first = -flat.__array_interface__["data"][0] % _CACHE_LINE // flat.itemsize
    return flat[first : first + count * LANES].reshape(count, LANES)


class VectorType(types.Type):
    """numba's type for floats in a register."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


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

    def where_less(
        self, other: "Lanes | float", yes: "Lanes | float", no: "Lanes | float"
    ) -> "Lanes":
        """Return `yes` in the lanes below `other`, and `no` in the rest, NaN among them."""
        less = self.builder.fcmp_ordered("<", self.value, self._spread(other))
        return Lanes(self.builder, self.builder.select(less, self._spread(yes), self._spread(no)))

    def minimum(self, other: "Lanes") -> "Lanes":
        """Return the lane-wise minimum."""
        return self.where_less(other, self, other)

    def _spread(self, other: "Lanes | float") -> Any:
        """Repeat a number or a shorter vector to this one's width."""
        if not isinstance(other, Lanes):
            return self.constant([other] * len(self)).value
        return other.pick([i % len(other) for i in range(len(self))]).value

    def _apply(self, name: str, other: "Lanes | float") -> "Lanes":
        operation = getattr(self.builder, name)
        return Lanes(self.builder, operation(self.value, self._spread(other), flags=_FLAGS))


Group = Annotated[Lanes, GROUP]
"""Four points side by side."""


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

    def numbers(self, row: Index, count: int) -> list[Lanes]:
        """Read the first lanes of a row one by one, which spares a shuffle to spread them."""
        return [self.load(row * LANES + lane, 1) for lane in range(count)]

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
    return _single(builder, context.cast(builder, value, kind, dtype))


def _single(builder: Any, scalar: Any) -> Lanes:
    empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
    return Lanes(builder, builder.insert_element(empty, scalar, _INT32(0)))


def unrolled(function: Callable[..., Lanes | None]) -> Any:
    """Make `function` callable from kernels. Its first argument sets the precision."""
    width = {None: 0, Lanes: LANES, Group: GROUP * LANES}[function.__annotations__["return"]]

    def typer(typing_context: Any, *kinds: Any) -> Any:
        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
            return None
        dtype = kinds[0].dtype

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            result = function(*(_symbol(context, builder, *pair, dtype) for pair in pairs))
            return context.get_dummy_value() if result is None else result.value

        return (VectorType(dtype, width) if width else types.none)(*kinds), generate

    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = [first, *inspect.signature(function).parameters.values()]
    typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    typer.__name__ = function.__name__
    return intrinsic(typer)


def _define_arithmetic(operation: Any) -> None:
    def result_type(left: Any, right: Any) -> Any:
        is_ours = isinstance(left, VectorType) and isinstance(right, VectorType | types.Float)
        return left if is_ours else None

    type_callable(operation)(lambda _: result_type)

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
    """Write one row of an (n, 4) array, or four."""
    rows.store(row * LANES, values)


@unrolled
def store_rounded(rows: Memory, row: Index, values: Lanes) -> None:
    """Write one row of an (n, 4) array, whose precision may be lower."""
    rounded = values.builder.fptrunc(values.value, ir.VectorType(rows.element, LANES))
    rows.store(row * LANES, Lanes(values.builder, rounded))


@unrolled
def lower(first: Lanes, second: Lanes) -> Lanes:
    """Return the lane-wise minimum, or `first` where `second` is NaN."""
    return second.where_less(first, second, first)


@unrolled
def higher(first: Lanes, second: Lanes) -> Lanes:
    """Return the lane-wise maximum, or `first` where `second` is NaN."""
    return first.where_less(second, second, first)


@unrolled
def linear(columns: Memory, first: Index, vector: Lanes) -> Lanes:
    """Multiply `vector` by the matrix whose three columns start at row `first`."""
    a, b, c = (columns.load((first + axis) * LANES) * vector[axis] for axis in range(3))
    return a + b + c


@unrolled
def load_group(rows: Memory, row: Index) -> Group:
    """Read four rows."""
    return rows.load(row * LANES, GROUP * LANES)


@unrolled
def inside(points: Lanes, last: Lanes) -> Group:
    """Return 1 in the lanes of four points that lie in [0, last), and 0 in the rest."""
    return points.where_less(0.0, 0.0, points.where_less(last, 1.0, 0.0))


@unrolled
def locate(
    fractions: Memory, cells: Memory, row: Index, points: Lanes, last: Lanes, strides: list[Index]
) -> None:
    """Clamp four points to [0, last], and store each one's cell and its position within that.

    NaN is clamped to 0, so the cell is always safe to read.
    """
    builder = points.builder
    clamped = points.constant([0.0] * len(points)).where_less(points, points, 0.0).minimum(last)
    whole = builder.fptosi(clamped.minimum(last - 1.0).value, ir.VectorType(_INT32, len(points)))
    fractions.store(row * LANES, clamped - Lanes(builder, builder.sitofp(whole, points.value.type)))
    *outer, offsets = (
        Lanes(builder, whole).pick(range(axis, len(points), LANES)).value
        for axis in range(len(strides))
    )
    for indices, stride in zip(outer, strides, strict=False):
        spread = _single(builder, builder.trunc(stride.value, _INT32)).pick([0] * GROUP)
        offsets = builder.add(offsets, builder.mul(indices, spread.value))
    cells.store(row, Lanes(builder, offsets))
