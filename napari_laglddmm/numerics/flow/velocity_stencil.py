"""Linear interpolation of a velocity at one point: its value, its tangent, its transpose.

A field is a C-ordered array of nodes, four lanes each. `node` is the first corner of the point's
cell and `strides` are counted in nodes. Row `row` of `fractions` is the position within the cell.
"""

from itertools import product

from napari_laglddmm.numerics.compiled.simd import LANES, Index, Lanes, Memory, lane_sums, unrolled


def _pair_offsets(node: Index, strides: list[Index]) -> list[Index]:
    """Return where each pair of neighbours along the last axis starts."""
    offsets = []
    for steps in product((0, 1), repeat=len(strides) - 1):
        corner = node
        for step, stride in zip(steps, strides, strict=False):
            corner = corner + stride * step
        offsets.append(corner * LANES)
    return offsets


def _corners(field: Memory, node: Index, strides: list[Index]) -> list[Lanes]:
    return [field.load(offset, 2 * LANES) for offset in _pair_offsets(node, strides)]


def _halves(values: list[Lanes]) -> list[tuple[Lanes, Lanes]]:
    """Pair the corners that differ along the first axis not yet interpolated."""
    if len(values) == 1:
        return [(values[0].pick(range(LANES)), values[0].pick(range(LANES, 2 * LANES)))]
    return list(zip(values[: len(values) // 2], values[len(values) // 2 :], strict=True))


def _differences(values: list[Lanes]) -> list[Lanes]:
    return [high - low for low, high in _halves(values)]


def _blend(values: list[Lanes], fraction: Lanes) -> list[Lanes]:
    return [low + (high - low) * fraction for low, high in _halves(values)]


@unrolled
def velocity_at(
    field: Memory, node: Index, strides: list[Index], fractions: Memory, row: Index
) -> Lanes:
    """Return `v(y)`."""
    values = _corners(field, node, strides)
    for fraction in fractions.numbers(row, len(strides)):
        values = _blend(values, fraction)
    return values[0]


@unrolled
def velocity_change(
    field: Memory,
    direction: Memory,
    node: Index,
    strides: list[Index],
    fractions: Memory,
    row: Index,
    moves: Memory,
    move_row: Index,
) -> Lanes:
    """Return `direction(y) + grad v(y) @ move`."""
    values, changes = _corners(field, node, strides), _corners(direction, node, strides)
    ndim = len(strides)
    for fraction, move in zip(
        fractions.numbers(row, ndim), moves.numbers(move_row, ndim), strict=True
    ):
        slopes = zip(_blend(changes, fraction), _differences(values), strict=True)
        changes, values = (
            [change + slope * move for change, slope in slopes],
            _blend(values, fraction),
        )
    return changes[0]


@unrolled
def gradient_transposed(
    field: Memory, node: Index, strides: list[Index], fractions: Memory, row: Index, force: Lanes
) -> Lanes:
    """Return `grad v(y).T @ force`."""
    values = _corners(field, node, strides)
    partials: list[list[Lanes]] = []
    for fraction in fractions.numbers(row, len(strides)):
        partials = [*(_blend(partial, fraction) for partial in partials), _differences(values)]
        values = _blend(values, fraction)
    return lane_sums([partial[0] * force for partial in partials])


@unrolled
def spread_force(
    gradient: Memory, node: Index, strides: list[Index], fractions: Memory, row: Index, force: Lanes
) -> None:
    """Share `force` among the cell's corners: the transpose of `velocity_at`."""
    *outer, inner = fractions.numbers(row, len(strides))
    upper = force * inner
    shares = [(force - upper).pick(range(2 * LANES), upper)]
    for fraction in outer:
        shares = [part for share in shares for part in (share - share * fraction, share * fraction)]
    for offset, share in zip(_pair_offsets(node, strides), shares, strict=True):
        gradient.add(offset, share)
