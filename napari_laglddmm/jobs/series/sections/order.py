"""Finds the sections that lie face down, and those that belong elsewhere in the order."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from napari_laglddmm.jobs.series.sections.links import Links, Pair, neighbours, pair_of

_AROUND = 4
# Factors between strengths. Under the first a link is looked into, and the second is a clear lead.
_WEAK, _CLEAR = 0.9, 1.2
# Factors between scores. Close matches differ by chance, which strengths would magnify.
_MUCH_BETTER, _BELONGS = 1.3, 0.8
_MOST_SOUGHT = 8


def weak_links(links: Links, order: Sequence[int], mirrored: set[int]) -> list[Pair]:
    """Return those between next neighbours that are in doubt, or weaker than those around them."""
    pairs = neighbours(order, mirrored, [1])
    strengths = [links[pair].strength for pair in pairs]
    return [
        pair
        for i, pair in enumerate(pairs)
        if links[pair].verdict.grade != "good"
        or strengths[i] < _WEAK * np.quantile(strengths[max(i - _AROUND, 0) : i + _AROUND + 1], 0.6)
    ]


def mirrored_sections(links: Links, order: Sequence[int], reference: int) -> set[int]:
    """Return the fewer of the two sides. The strongest links that join all sections decide."""
    links.make((a, b, True) for a, b, _ in weak_links(links, order, set()))

    def merit(pair: Pair) -> float:
        is_idle = pair[2] and links[pair].verdict.grade == "failed"
        return 0 if is_idle else links[pair].strength / _CLEAR ** pair[2]

    # Each section has two faces, and a link joins those that show the same.
    faces = DisjointSet((i, is_back) for i in order for is_back in (False, True))
    for a, b, flips in sorted(links, key=merit, reverse=True):
        if not faces.connected((a, False), (b, not flips)):
            faces.merge((a, False), (b, flips))
            faces.merge((a, True), (b, not flips))
    others = {i for i in order if faces.connected((i, True), (reference, False))}
    return others if 2 * len(others) <= len(order) else set(order) - others


def misplaced_sections(
    links: Links, order: Sequence[int], mirrored: set[int]
) -> dict[int, tuple[int, ...]]:
    """Return for each the one or two sections beside which it fits clearly better."""

    def score(first: int, second: int) -> float:
        link = links.get(pair_of(first, second, mirrored))
        return link.score if link else 0.0

    def closing(first: int, second: int) -> float:
        """Only a sure match speaks against a section: beside a stranger, all scores are chance."""
        link = links.get(pair_of(first, second, mirrored))
        return link.score if link and link.verdict.grade == "good" else 0.0

    def to_gain(section: int, left: list[int]) -> tuple[float, float]:
        """Return how well it fits where it is, and how well those beside it do without it."""
        at = left.index(section)
        if 0 < at < len(left) - 1:
            before, after = left[at - 1], left[at + 1]
            return min(score(section, before), score(section, after)), closing(before, after)
        # At an end, its one neighbour may be the bad one.
        _, first, second, third = left[:: -1 if at else 1][:4]
        own = max(score(section, first), score(section, second))
        return own, max(closing(first, second), closing(second, third))

    def best_place(
        section: int, left: list[int], linked: set[int]
    ) -> tuple[float, tuple[int, ...]]:
        (own, without), others = to_gain(section, left), left.copy()
        others.remove(section)
        gaps = {others.index(i) + side for i in linked for side in (0, 1)}
        places = [tuple(others[max(i - 1, 0) : i + 1]) for i in gaps]
        fit, place = max((min(score(section, i) for i in each), each) for each in places)
        # Where it belongs, it fits about as well as the sections there fit each other.
        there = place if place[1:] else others[:2] if place[0] == others[0] else others[-2:]
        belongs = fit > _BELONGS * score(*there)
        return belongs * min(fit, without) / (own + 1e-6), place

    weak = weak_links(links, order, mirrored) if len(order) > 3 else []
    ends = [i for pair in weak for i in pair[:2]]
    gains = {i: to_gain(i, list(order)) for i in ends}
    # One that is far from its place has no strong link, and is sought among all the others.
    lone = [i for i in gains if ends.count(i) + (i in (order[0], order[-1])) == 2]
    lone = [i for i in lone if gains[i][1] > _MUCH_BETTER * gains[i][0]]
    for section in sorted(lone, key=gains.__getitem__)[:_MOST_SOUGHT]:
        others = [i for i in order if i != section]
        scores = links.glance([pair_of(section, i, mirrored) for i in others[::2]])
        best = 2 * int(np.argmax(scores))
        links.make([pair_of(section, others[best], mirrored)])
        if score(section, others[best]) > gains[section][0]:
            links.make(pair_of(section, i, mirrored) for i in others[max(best - 2, 0) : best + 3])
    left, found = list(order), dict[int, tuple[int, ...]]()
    while suspects := sorted(set(ends) - set(found)) if len(left) > 3 else ():
        linked = defaultdict[int, set[int]](set)
        for first, second, _ in links:
            if first not in found and second not in found:
                linked[first].add(second)
                linked[second].add(first)
        (lead, place), section = max((best_place(i, left, linked[i]), i) for i in suspects)
        if lead < _MUCH_BETTER:
            break
        found[section] = place
        left.remove(section)
        links.make(neighbours(left, mirrored))
    return found
