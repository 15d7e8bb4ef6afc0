"""The loops, branches and variables of a vector kernel.

Python passes through the body of each just once, to write it. So a Python name cannot carry a
value from one turn to the next, or out of a branch. A `Variable` can.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from napari_laglddmm.numerics.compiled.symbols import (
    DOUBLE,
    INT64,
    WIDEST,
    Index,
    Lanes,
    Operand,
    Run,
    code,
    constant,
)

_loop_numbers = count()


def steps(start: Index | int, stop: Index | int, step: Index | int = 1) -> Iterator[Index]:
    """Loop as over a `range` that goes upward."""
    builder = code.get().builder
    ends = (Index.of(each).value for each in (start, stop, step))
    with cgutils.for_range_slice(builder, *ends) as (index, _):
        yield Index(index)
        last = builder.block
    # The code is as wide as it should be. Unrolling it would only take time to compile.
    module = builder.module
    loop = ir.MDValue(module, [], f"9{next(_loop_numbers):07}")
    loop.operands = (
        loop,
        *(
            module.add_metadata([name])
            for name in ("llvm.loop.unroll.disable", "llvm.loop.disable_nonforced")
        ),
    )
    last.terminator.set_metadata("llvm.loop", loop)


def runs(
    start: Index | int, stop: Index | int, widest: int = WIDEST, is_padded: bool = False
) -> Iterator[Index]:
    """Loop over a range, a register at a time. The last run is cut short, unless `is_padded`."""
    width = min(code.get().width, widest)
    for first in steps(start, stop, width):
        whole = Index(first.value, Run(width, Index.of(width)))
        yield whole if is_padded else cut_short(whole, stop)


def cut_short(at: Index, stop: Index | int) -> Index:
    """Return the part of a run that lies below `stop`."""
    assert at.run is not None
    left = Index.of(stop) - Index(at.value)
    return Index(at.value, Run(at.run.width, left.minimum(at.run.width)))


@contextmanager
def when(condition: Index) -> Iterator[None]:
    builder = code.get().builder
    with builder.if_then(builder.icmp_signed("!=", condition.value, INT64(0))):
        yield


def in_run(at: Index, values: Lanes, otherwise: Operand = 0.0) -> Lanes:
    """Return `values`, with `otherwise` in the lanes beyond the end of a short run."""
    assert at.run is not None
    return Lanes(code.get().builder.select(at.run.mask(), values.value, values.like(otherwise)))


def filled(value: float) -> Lanes:
    """Return a number in every lane of a register."""
    return constant([value] * code.get().width)


class Variable:
    """Holds an `Index`, or `Lanes` of one width."""

    def __init__(self, first: Index | Lanes) -> None:
        self._kind, self._place = (
            type(first),
            cgutils.alloca_once(code.get().builder, first.value.type),
        )
        self.value = first

    @property
    def value(self) -> Any:
        return self._kind(code.get().builder.load(self._place))

    @value.setter
    def value(self, new: Any) -> None:
        code.get().builder.store(new.value, self._place)


def double_total() -> Variable:
    """Return a sum in double precision, to which `add_lanes` adds."""
    return Variable(constant([0]).to(DOUBLE))


def add_lanes(total: Variable, values: Lanes) -> None:
    total.value += values.to(DOUBLE).folded()
