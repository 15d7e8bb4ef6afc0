"""Numbers and arrays that write machine code as they are used.

The body of a `@vector_kernel` is plain Python that runs once, when the kernel is compiled. Its
arguments are these symbols. Python's own loops, over axes or corners, leave straight code, so one
definition serves 2D and 3D. The loops that remain in the kernel are those of `control`.
"""

import operator
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from functools import partialmethod, reduce
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

LANES = 4
"""Points are rows of so many numbers, of which the first d are used."""
WIDEST = 16
"""No run has more lanes."""
INT32, INT64, DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
# NaN and infinity keep their meaning, so a diverged step is seen and refused.
_FLAGS = ("contract", "nsz")


class Code(NamedTuple):
    """The kernel that is being written, its type of float, and how many fill a register."""

    builder: Any
    precision: Any
    width: int
    is_avx512: bool
    """Then masks cost nothing, and one shuffle can mix all the lanes of two registers."""


code: ContextVar[Code] = ContextVar("code")


def call_llvm(name: str, result: Any, *values: Any) -> Any:
    builder, signature = code.get().builder, ir.FunctionType(result, [v.type for v in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def type_name(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


class Run(NamedTuple):
    """A register's worth of neighbouring indices. Only the first `used` of them may be touched."""

    width: int
    used: "Index"

    def mask(self, repeats: int = 1) -> Any:
        numbers = [lane // repeats for lane in range(self.width * repeats)]
        lanes = Lanes(ir.Constant(ir.VectorType(INT32, len(numbers)), numbers))
        return code.get().builder.icmp_signed("<", lanes.value, lanes.like(self.used))


class Index:
    """An integer, or with a `run` the first of several. A comparison gives 0 or 1."""

    def __init__(self, value: Any, run: Run | None = None) -> None:
        self.value, self.run = value, run

    @staticmethod
    def of(number: "Index | int") -> "Index":
        return number if isinstance(number, Index) else Index(INT64(number))

    def _apply(self, name: str, other: "Index | int") -> "Index":
        right = Index.of(other)
        value = getattr(code.get().builder, name)(self.value, right.value)
        return Index(value, self.run or right.run)

    def _compare(self, sign: str, other: "Index | int") -> "Index":
        builder = code.get().builder
        return Index(
            builder.zext(builder.icmp_signed(sign, self.value, Index.of(other).value), INT64)
        )

    __add__ = __radd__ = partialmethod(_apply, "add")
    __mul__ = __rmul__ = partialmethod(_apply, "mul")
    __sub__, __and__ = partialmethod(_apply, "sub"), partialmethod(_apply, "and_")
    __floordiv__, __mod__ = partialmethod(_apply, "udiv"), partialmethod(_apply, "urem")
    __lt__, __gt__ = partialmethod(_compare, "<"), partialmethod(_compare, ">")
    __le__, __ge__ = partialmethod(_compare, "<="), partialmethod(_compare, ">=")

    def __bool__(self) -> bool:
        raise TypeError("This is not known until the kernel runs. Use `when` or `choose`.")

    def choose(self, yes: "Index | int", no: "Index | int") -> "Index":
        """Return `yes` unless this is 0."""
        builder = code.get().builder
        is_set = builder.icmp_signed("!=", self.value, INT64(0))
        return Index(builder.select(is_set, Index.of(yes).value, Index.of(no).value))

    def minimum(self, other: "Index | int") -> "Index":
        return self._compare("<", other).choose(self, other)

    def maximum(self, other: "Index | int") -> "Index":
        return self._compare(">", other).choose(self, other)

    def as_float(self) -> "Lanes":
        """Return this number, or all those of its run."""
        first = Lanes.single(code.get().builder.sitofp(self.value, code.get().precision))
        return first + constant(range(self.run.width)) if self.run else first


class Lanes:
    """Numbers side by side in a register. A single one is repeated to meet a wider operand."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @staticmethod
    def single(scalar: Any) -> "Lanes":
        empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
        return Lanes(code.get().builder.insert_element(empty, scalar, INT32(0)))

    def __len__(self) -> int:
        return int(self.value.type.count)

    def like(self, other: "Operand | Index") -> Any:
        """Return `other` at this vector's width and in its type."""
        if isinstance(other, Index):
            other = Lanes.single(code.get().builder.trunc(other.value, INT32))
        if not isinstance(other, Lanes):
            return ir.Constant(self.value.type, [other] * len(self))
        return other.pick([lane % len(other) for lane in range(len(self))]).value

    def pick(self, lanes: Sequence[int], other: "Lanes | None" = None) -> "Lanes":
        """Return the given lanes of this vector followed by `other`."""
        if list(lanes) == list(range(len(self))):
            return self
        order = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
        second = self.value if other is None else other.value
        return Lanes(code.get().builder.shuffle_vector(self.value, second, order))

    def _apply(self, name: str, other: "Operand | Index") -> "Lanes":
        left, right = _matched(self, other)
        if left.type.element == INT32:
            return Lanes(getattr(code.get().builder, name)(left, right))
        return Lanes(getattr(code.get().builder, f"f{name}")(left, right, flags=_FLAGS))

    __add__ = __radd__ = partialmethod(_apply, "add")
    __mul__ = __rmul__ = partialmethod(_apply, "mul")
    __sub__, __truediv__ = partialmethod(_apply, "sub"), partialmethod(_apply, "div")

    def __rsub__(self, other: float) -> "Lanes":
        return Lanes(self.like(other))._apply("sub", self)

    def __rtruediv__(self, other: float) -> "Lanes":
        return Lanes(self.like(other))._apply("div", self)

    def __neg__(self) -> "Lanes":
        return 0 - self

    def _function(self, name: str) -> "Lanes":
        vector = self.value.type
        return Lanes(call_llvm(f"llvm.{name}.{type_name(vector)}", vector, self.value))

    __abs__, sqrt = partialmethod(_function, "fabs"), partialmethod(_function, "sqrt")

    def where_less(self, other: "Operand", yes: "Operand", no: "Operand") -> "Lanes":
        """Return `yes` in the lanes below `other`, and `no` in the rest, NaN among them."""
        builder, (left, right, first, second) = code.get().builder, _matched(self, other, yes, no)
        return Lanes(builder.select(builder.fcmp_ordered("<", left, right), first, second))

    def minimum(self, other: "Operand") -> "Lanes":
        """Return the lower of the two, or `other` where either is NaN."""
        return self.where_less(other, self, other)

    def maximum(self, other: "Operand") -> "Lanes":
        """Return the higher of the two, or `other` where either is NaN."""
        return Lanes(_matched(self, other)[1]).where_less(self, self, other)

    def split(self) -> tuple["Lanes", "Lanes"]:
        """Return the whole part, as integers and as floats."""
        builder = code.get().builder
        whole = builder.fptosi(self.value, ir.VectorType(INT32, len(self)))
        return Lanes(whole), Lanes(builder.sitofp(whole, self.value.type))

    def to(self, element: Any) -> "Lanes":
        """Return these floats in another precision."""
        builder, vector = code.get().builder, ir.VectorType(element, len(self))
        convert = builder.fpext if element == DOUBLE else builder.fptrunc
        return self if vector == self.value.type else Lanes(convert(self.value, vector))

    def folded(self, combine: Any = operator.add, width: int = 1) -> "Lanes":
        """Combine the two halves, again and again, until so many lanes are left."""
        if (half := len(self) // 2) < width:
            return self
        both: Lanes = combine(self.pick(range(half)), self.pick(range(half, 2 * half)))
        return both.folded(combine, width)

    def is_positive(self) -> Index:
        """Tell whether the first lane is above 0."""
        builder = code.get().builder
        first = builder.extract_element(self.value, INT32(0))
        return Index(builder.zext(builder.fcmp_ordered(">", first, first.type(0)), INT64))


Operand = Lanes | float


def _matched(*operands: "Operand | Index") -> list[Any]:
    widest = max((each for each in operands if isinstance(each, Lanes)), key=len)
    return [widest.like(each) for each in operands]


def constant(values: Sequence[float]) -> Lanes:
    vector = ir.VectorType(code.get().precision, len(values))
    return Lanes(ir.Constant(vector, [float(value) for value in values]))


def joined(parts: Sequence[Lanes]) -> Lanes:
    """Put vectors of one width end to end. Their count is a power of two."""
    if len(parts) == 1:
        return parts[0]
    low, high = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
    return low.pick(range(2 * len(low)), high)


def summed(values: Iterable[Lanes]) -> Lanes:
    return reduce(operator.add, values)


def weighted_sum(weights: Sequence[Any], values: Sequence[Any]) -> Any:
    return summed(w * value for w, value in zip(weights, values, strict=True))
