"""From the links between frames to each frame's way from the reference."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_laglddmm.images.image import Image, grid_of, with_data
from napari_laglddmm.images.pyramids import small_copy
from napari_laglddmm.images.space import Space
from napari_laglddmm.jobs.series.totals import covered
from napari_laglddmm.numerics.interpolation.resampling import blur
from napari_laglddmm.transforms.maps import AffineMap, Map
from napari_laglddmm.transforms.series.composing import Composed
from napari_laglddmm.transforms.series.ties import Ties, partners, tie_weights, tied
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import GRADES, Verdict, with_finding

_STRIDES = (4, 16, 64)
_TRUST = {"good": 1.0, "check": 0.1, "failed": 1e-3}
_COMPARED_CELLS, _LEAST_LIKENESS = 2**16, 0.1
# Above these shares of distorted places, a composed map is to be checked, and has failed.
_DISTORTED = (0.05, 0.25)
_DISTORTION = (
    "The chain's links add up to a map that distorts {:.0%} of the image more than fourfold, so "
    'shapes are lost. To remove only drift, use motion="translation" or "rigid".'
)


class Link(NamedTuple):
    """One frame's registration to its partner."""

    partner: int
    transform: Transform
    verdict: Verdict

    @property
    def has_failed(self) -> bool:
        return self.verdict.grade == "failed"


def far_partners(sides: list[list[int]]) -> list[dict[int, int]]:
    """Return each frame's second partner, then its third, and so on. A side runs outward."""
    rounds: list[dict[int, int]] = [{} for _ in _STRIDES]
    for side in sides:
        for position, frame in enumerate(side):
            for own, partner in zip(rounds, partners(position, _STRIDES)[1:], strict=False):
                own[frame] = side[partner]
    return [own for own in rounds if own]


def tied_maps(
    side: list[int], rounds: list[dict[int, Link]], frames: Sequence[Image]
) -> dict[int, tuple[Map, ...]]:
    """Return the matrices that agree best with all the links of one side."""
    positions = {frame: position for position, frame in enumerate(side)}

    @lru_cache(4 * len(_STRIDES))
    def small(frame: int) -> Image:
        image = small_copy(frames[frame], _COMPARED_CELLS)
        return with_data(image, blur(image.data, 1 / 4))

    def row(frame: int, link: Link) -> tuple[object, ...]:
        fixed = small(link.partner)
        likeness = _likeness(covered(link.transform, small(frame), like=fixed), fixed)
        weight = _TRUST[link.verdict.grade] * tie_weights(max(likeness, _LEAST_LIKENESS))
        return positions[link.partner], positions[frame], link.transform.inverse.matrix, weight

    rows = [
        row(i, links[i])
        for i in side
        for links in rounds
        if i in links and links[i].partner in positions
    ]
    if not rows:
        return {}
    matrices = tied(len(side), Ties(*map(np.array, zip(*rows, strict=True))), grid_of(frames[0]))
    return {i: (AffineMap(matrix),) for i, matrix in zip(side[1:], matrices[1:], strict=True)}


def _likeness(first: Image, second: Image) -> float:
    """Return the correlation of two images' slopes, where both have values."""
    both = np.array([first.data, second.data], float)
    slopes = np.concatenate([np.diff(both, axis=i).reshape(2, -1) for i in range(1, both.ndim)], 1)
    own, other = slopes[:, np.isfinite(slopes).all(0)]
    return float((own * other).sum() / np.sqrt((own**2).sum() * (other**2).sum() + 1e-300))


def composed_maps(
    side: list[int], links: dict[int, Link], verdicts: dict[int, Verdict], space: Space
) -> dict[int, tuple[Map, ...]]:
    """Return each frame's way from the reference, and add to its verdict if that is distorted."""
    own = {i: links[i].transform.geometry.maps for i in side[1:]}
    chains, maps = {side[0]: Composed.at_rest(space.grid, list(own.values()))}, {}
    last_use = {links[i].partner: i for i in own}
    for i, link in own.items():
        partner = links[i].partner
        chain = (chains.pop(partner) if last_use[partner] == i else chains[partner]).then(link)
        maps[i] = chain.maps()
        if i in last_use:
            chains[i] = chain
        # A single link has had its verdict.
        share = 0.0 if partner == side[0] else chain.distorted_share()
        if severity := bisect_left(_DISTORTED, share):
            verdicts[i] = with_finding(
                verdicts[i], GRADES[severity], "chain-distorted", _DISTORTION.format(share)
            )
    return maps
