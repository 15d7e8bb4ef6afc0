"""Arrays inside a vector kernel. Nothing checks their bounds."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from napari_laglddmm.numerics.compiled.symbols import (
    INT32,
    INT64,
    LANES,
    Index,
    Lanes,
    Run,
    call_llvm,
    code,
    joined,
    type_name,
)

Key = Index | int | tuple[Index | int, ...]


class Memory:
    """A C-ordered array. An index from `runs` reads or writes a whole register."""

    def __init__(self, data: Any, element: Any, shape: Sequence[Index]) -> None:
        self._data, self.element, self.shape = data, element, list(shape)

    def __getitem__(self, key: Key) -> Any:
        """Return a part of the array, some `Lanes`, or from an array of integers one `Index`."""
        offset, rest = self._locate(key)
        if rest:
            return Memory(code.get().builder.gep(self._data, [offset.value]), self.element, rest)
        if offset.run is not None:
            return self._load_run(offset, offset.run)
        if not isinstance(self.element, ir.IntType):
            return self.load(offset, 1)
        builder = code.get().builder
        return Index(builder.zext(builder.load(builder.gep(self._data, [offset.value])), INT64))

    def __setitem__(self, key: Key, values: Lanes | Index | float) -> None:
        offset, builder = self._locate(key)[0], code.get().builder
        if isinstance(values, Index):
            pointer = builder.gep(self._data, [offset.value])
            builder.store(builder.trunc(values.value, self.element), pointer)
            return
        width = 1 if offset.run is None else offset.run.width
        lanes = Lanes(Lanes(ir.Constant(ir.VectorType(self.element, width), None)).like(values))
        if offset.run is None:
            self.store(offset, lanes)
        else:
            self._store_run(offset, offset.run, lanes)

    @property
    def size(self) -> Any:
        return math.prod(self.shape)

    @property
    def flat(self) -> "Memory":
        return Memory(self._data, self.element, [self.size])

    def after(self, offset: Index | int) -> "Memory":
        """Return the elements from `offset` on. Outside a loop, this takes a sum out of it."""
        return Memory(
            code.get().builder.gep(self._data, [Index.of(offset).value]), self.element, []
        )

    def or_else(self, condition: Index, other: "Memory") -> "Memory":
        """Return this array if `condition` is 0, and otherwise another of its shape."""
        builder = code.get().builder
        data = builder.select(
            builder.icmp_signed("==", condition.value, INT64(0)), self._data, other._data
        )
        return Memory(data, self.element, self.shape)

    def load(self, offset: Index | int, width: int = LANES) -> Lanes:
        """Read neighbouring elements, counted from the array's first."""
        return Lanes(code.get().builder.load(self._pointer(offset, width), align=4))

    def store(self, offset: Index | int, values: Lanes) -> None:
        code.get().builder.store(values.value, self._pointer(offset, len(values)), align=4)

    def add(self, offset: Index, values: Lanes) -> None:
        self.store(offset, self.load(offset, len(values)) + values)

    def points(self, at: Index, count: int) -> list[Lanes]:
        """Return the first columns of a run of rows of an (n, 4) array."""
        assert at.run is not None
        if _is_whole(at.run) and not code.get().is_avx512:
            first = self.after(at * LANES)
            return _columns([first.load(row * LANES) for row in range(at.run.width)])[:count]
        rows = self._load_run(at * LANES, at.run, LANES)
        if code.get().is_avx512:
            return [rows.pick(range(column, len(rows), LANES)) for column in range(count)]
        parts = [rows.pick(range(first, first + LANES)) for first in range(0, len(rows), LANES)]
        return _columns(parts)[:count]

    def set_points(self, at: Index, columns: Sequence[Lanes]) -> None:
        """Write a run of rows of an (n, 4) array. Its other columns become 0."""
        assert at.run is not None
        zeros, width = Lanes(columns[0].like(0)), at.run.width
        parts = [part.to(self.element) for part in [*columns, *[zeros] * LANES][:LANES]]
        if code.get().is_avx512:
            rows = joined(parts).pick(
                [c * width + row for row in range(width) for c in range(LANES)]
            )
        else:
            fours = [range(first, first + LANES) for first in range(0, width, LANES)]
            rows = joined([each.pick(four) for four, each in product(fours, _transposed(*parts))])
        self._store_run(at * LANES, at.run, rows, LANES)

    def each(self, at: Index) -> list[Index]:
        """Return the integers of a whole run one by one, as `gather` takes them."""
        assert at.run is not None
        return [self[Index(at.value) + lane] for lane in range(at.run.width)]

    def prefetch(self, key: Key) -> None:
        """Start to bring an element into the cache. It may lie outside the array."""
        pointer = code.get().builder.bitcast(
            self._pointer(self._locate(key)[0], 1), cgutils.voidptr_t
        )
        call_llvm("llvm.prefetch.p0", ir.VoidType(), pointer, INT32(0), INT32(3), INT32(1))

    def gather(self, first: Index | int, offsets: Sequence[Index]) -> list[Lanes]:
        """Return four vectors. In each lane, they are the neighbours from that lane's offset on.

        Short loads and a transposition are faster than a processor's own gather, and portable.
        """
        start = self.after(first)
        return _columns([start.load(at) for at in offsets])

    def _locate(self, key: Key) -> tuple[Index, list[Index]]:
        first, *others = key if isinstance(key, tuple) else (key,)
        offset, rest = Index.of(first), self.shape[1 + len(others) :]
        for index, length in zip(others, self.shape[1:], strict=False):
            offset = offset * length + index
        return (offset * math.prod(rest) if rest else offset), rest

    def _pointer(self, offset: Index | int, width: int) -> Any:
        builder = code.get().builder
        address = builder.gep(self._data, [Index.of(offset).value])
        return builder.bitcast(address, ir.VectorType(self.element, width).as_pointer())

    def _load_run(self, offset: Index, run: Run, repeats: int = 1) -> Lanes:
        width, builder = run.width * repeats, code.get().builder
        vector = ir.VectorType(self.element, width)

        def masked() -> Any:
            arguments = self._pointer(offset, width), INT32(4), run.mask(repeats), vector(None)
            return call_llvm(f"llvm.masked.load.{type_name(vector)}.p0", vector, *arguments)

        if _is_whole(run) or code.get().is_avx512:
            return self.load(offset, width) if _is_whole(run) else Lanes(masked())
        # Without masks in hardware, the rare short run is read lane by lane.
        with builder.if_else(_is_full(run), likely=True) as (full, short):
            with full:
                first = self.load(offset, width).value, builder.block
            with short:
                second = masked(), builder.block
        either = builder.phi(vector)
        either.add_incoming(*first)
        either.add_incoming(*second)
        return Lanes(either)

    def _store_run(self, offset: Index, run: Run, values: Lanes, repeats: int = 1) -> None:
        def masked() -> None:
            arguments = (
                values.value,
                self._pointer(offset, len(values)),
                INT32(4),
                run.mask(repeats),
            )
            call_llvm(
                f"llvm.masked.store.{type_name(values.value.type)}.p0", ir.VoidType(), *arguments
            )

        if _is_whole(run):
            self.store(offset, values)
        elif code.get().is_avx512:
            masked()
        else:
            with code.get().builder.if_else(_is_full(run), likely=True) as (full, short):
                with full:
                    self.store(offset, values)
                with short:
                    masked()


def _is_whole(run: Run) -> bool:
    return isinstance(run.used.value, ir.Constant)


def _is_full(run: Run) -> Any:
    return code.get().builder.icmp_signed("==", run.used.value, INT64(run.width))


def _columns(rows: Sequence[Lanes]) -> list[Lanes]:
    """Turn rows of four into four vectors, with a lane for each row."""
    return _transposed(*(joined(rows[first::LANES]) for first in range(LANES)))


def _transposed(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> list[Lanes]:
    """Transpose each four lanes of four vectors. Before AVX-512, wider shuffles are slow."""
    (ab_low, ab_high), (cd_low, cd_high) = _zipped(a, b, 1), _zipped(c, d, 1)
    return [*_zipped(ab_low, cd_low, 2), *_zipped(ab_high, cd_high, 2)]


def _zipped(a: Lanes, b: Lanes, size: int) -> list[Lanes]:
    """Alternate pieces of two vectors, from the lower and the upper half of each four lanes."""
    pattern = [0, len(a), 1, len(a) + 1] if size == 1 else [0, 1, len(a), len(a) + 1]
    groups = range(0, len(a), LANES)
    return [a.pick([group + half + n for group in groups for n in pattern], b) for half in (0, 2)]
