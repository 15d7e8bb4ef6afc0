"""Finds tears and folds: places where a section fits no neighbour, though those fit each other."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from napari_laglddmm.jobs.series.sections.links import Link, Pair
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine

_AROUND = 3
# A place is damaged if two of these are so much worse there than usual: score, residual, strain.
_EXCESS = np.array([0.15, 0.5, 0.15])
_SMALLEST_SHARE, _OVER_USUAL = 0.01, 5


def damaged_sections(
    links: Mapping[Pair, Link], order: Sequence[int], matrices: Mapping[int, Array]
) -> dict[int, Array]:
    """Return where the damage lies in each, in its world. `matrices` lead there from the canvas."""
    found, by_start = {}, {section: list[Pair]() for section in order}
    for pair in links:
        by_start[pair[0]].append(pair)
    for at, section in enumerate(order):
        near = [p for i in order[max(at - _AROUND, 0) : at + _AROUND] for p in by_start[i]]
        own, others = (
            [(links[p], matrices[p[0]]) for p in near if (section in p[:2]) == is_own]
            for is_own in (True, False)
        )
        if others and (part := _damage(own, others)):
            # At an end, what begins there is in no neighbour either.
            found[section] = part[0] / (1 + (at in (0, len(order) - 1))), part[1]
    # Where all sections differ much from their neighbours, small parts do so by chance.
    usual = np.median([share for share, _ in found.values()] or [0])
    least = max(_SMALLEST_SHARE, _OVER_USUAL * usual)
    return {i: apply_affine(matrices[i], at) for i, (share, at) in found.items() if share > least}


def _damage(
    own: list[tuple[Link, Array]], others: list[tuple[Link, Array]]
) -> tuple[float, Array] | None:
    """Return the largest damaged part's share of the tissue, and its middle on the canvas."""
    link, matrix = max(own, key=lambda each: each[0].score)
    grid = link.grid.moved(np.linalg.inv(matrix))
    points = grid.centres()
    (seen, faults), (tissue, usual) = _sampled(own, points), _sampled(others, points)
    counts = (np.median(tissue, 0) > 0.9) & (seen.max(0) > 0.5)
    if not counts.any():
        return None
    least = np.where(seen[:, None] > 0.5, faults, np.inf).min(0)
    excess = (least - np.median(usual, 0))[:, counts]
    # Another stain fits worse everywhere, and a next neighbour better than a far one.
    excess -= np.median(excess, 1, keepdims=True)
    is_damaged = np.zeros(grid.size, bool)
    is_damaged[counts] = (excess > _EXCESS[:, None]).sum(0) > 1
    parts = ndimage.label(is_damaged.reshape(grid.shape))[0].ravel()
    sizes = np.bincount(parts, is_damaged)
    return float(sizes.max() / counts.sum()), points[parts == sizes.argmax()].mean(0)


def _sampled(links: list[tuple[Link, Array]], points: Array) -> tuple[Array, Array]:
    """Return each link's tissue at points of the canvas, and its three faults there."""
    values = np.array(
        [
            [
                link.at(field, apply_affine(matrix, points))
                for field in (link.tissue, 1 - link.local_scores, link.residuals, link.strains)
            ]
            for link, matrix in links
        ]
    )
    return values[:, 0], values[:, 1:]
