"""Linear interpolation of a velocity at one point: its value, its derivatives, its transpose.

A field is a C-ordered array of nodes, four lanes each. `strides` are counted in nodes, `first` is
the node at which the wanted time starts, and `last` holds the largest index along each axis.
Beyond the outer nodes the velocity stays constant.
"""

from itertools import product

from napari_laglddmm.numerics.simd import LANES, Index, Lanes, Memory, lane_sums, unrolled


def _locate(first: Index, strides: list[Index], last: Lanes, point: Lanes) -> tuple[list[Index], Lanes]:
    """Return where each pair of neighbours along the last axis starts, and the place in the cell."""
    inside = point.clamp(last)
    corner, offset = inside.minimum(last - 1.0).floor_and_offset(strides)
    pairs = []
    for steps in product((0, 1), repeat=len(strides) - 1):
        node = first + offset
        for step, stride in zip(steps, strides, strict=False):
            node = node + stride * step
        pairs.append(node * LANES)
    return pairs, inside - corner


def _halves(values: list[Lanes]) -> list[tuple[Lanes, Lanes]]:
    """Pair the corners that differ along the first axis not yet interpolated."""
    if len(values) == 1:
        return [(values[0].pick(range(LANES)), values[0].pick(range(LANES, 2 * LANES)))]
    return list(zip(values[: len(values) // 2], values[len(values) // 2 :], strict=True))


def _blend(values: list[Lanes], fraction: Lanes) -> list[Lanes]:
    return [low + (high - low) * fraction for low, high in _halves(values)]


def _partials(
    field: Memory, first: Index, strides: list[Index], last: Lanes, point: Lanes
) -> tuple[list[Lanes], Lanes]:
    """Return the derivative along each axis, and 1 in the lanes of axes along which it holds."""
    pairs, fraction = _locate(first, strides, last, point)
    values = [field.load(pair, 2 * LANES) for pair in pairs]
    partials: list[list[Lanes]] = []
    for axis in range(len(strides)):
        partials = [_blend(partial, fraction[axis]) for partial in partials]
        partials.append([high - low for low, high in _halves(values)])
        values = _blend(values, fraction[axis])
    unclamped = point.where_less(0.0, 0.0, point.where_less(last, 1.0, 0.0))
    return [partial[0] for partial in partials], unclamped


@unrolled
def velocity_at(field: Memory, first: Index, strides: list[Index], last: Lanes, point: Lanes) -> Lanes:
    """Return `v(point)`."""
    pairs, fraction = _locate(first, strides, last, point)
    values = [field.load(pair, 2 * LANES) for pair in pairs]
    for axis in range(len(strides)):
        values = _blend(values, fraction[axis])
    return values[0]


@unrolled
def velocity_change(
    field: Memory, first: Index, strides: list[Index], last: Lanes, point: Lanes, move: Lanes
) -> Lanes:
    """Return `grad v(point) @ move`."""
    partials, unclamped = _partials(field, first, strides, last, point)
    move = move * unclamped
    change = partials[0] * move[0]
    for axis in range(1, len(strides)):
        change = change + partials[axis] * move[axis]
    return change


@unrolled
def pull_and_spread(
    field: Memory,
    first: Index,
    strides: list[Index],
    last: Lanes,
    point: Lanes,
    force: Lanes,
    gradient: Memory,
    gradient_first: Index,
) -> Lanes:
    """Share `force` among the nodes of `gradient`, and return `grad v(point).T @ force`."""
    partials, unclamped = _partials(field, first, strides, last, point)
    pairs, fraction = _locate(gradient_first, strides, last, point)
    shares = [force]
    for axis in range(len(strides)):
        uppers = [share * fraction[axis] for share in shares]
        shares = [part for whole, upper in zip(shares, uppers, strict=True) for part in (whole - upper, upper)]
    # One node at a time: a wide store that half overlaps the next particle's load would stall it.
    for i, share in enumerate(shares):
        gradient.add(pairs[i // 2] + LANES * (i % 2), share)
    return lane_sums([partial * force for partial in partials]) * unclamped
