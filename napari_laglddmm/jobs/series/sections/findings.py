"""What is wrong with some sections, and the verdicts that say so."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from scipy.cluster.hierarchy import DisjointSet

from napari_laglddmm.images.space import Space
from napari_laglddmm.jobs.series.sections.links import Link, Pair, pair_of
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.verdict import GRADES, Verdict, uniform_verdict

_BRIDGED = "It is not bent, and the others are matched across it."
_REASONS = {
    "blank-frame": "It is constant or holds only noise. The others are matched across it.",
    "mirror-image": "It is a mirror image of the others, as if it lay face down, and was flipped.",
    "misplaced": f"It fits much better {{}}. Check the order. {_BRIDGED}",
    "damaged": "Around ({}) it matches none of its neighbours, though they match each other, as at "
    f"a tear or a fold. {_BRIDGED}",
    "no-match": f"It matches none of its neighbours, and lies unrotated in the middle. {_BRIDGED}",
    "weak-match": "Even its best match, with section {}, is in doubt. Look at it beside that one.",
    "cut": "No match joins it to most of the sections, so its position among those is unknown.",
}


@dataclass(eq=False)
class Findings:
    blank: set[int]
    mirrored: set[int] = field(default_factory=set)
    misplaced: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    """The one or two sections beside which each belongs."""
    damaged: Mapping[int, Array] = field(default_factory=dict)
    """Where each is damaged."""

    def best_link(self, links: Mapping[Pair, Link], section: int, others: set[int]) -> Pair | None:
        own = [p for i in others if (p := pair_of(section, i, self.mirrored)) in links]
        return min(own, key=lambda p: (_rank(links[p]), -links[p].score), default=None)

    def verdicts(
        self, links: Mapping[Pair, Link], used: Mapping[Pair, Link], canvas: Space, count: int
    ) -> list[Verdict]:
        """`used` are the links among the sections that were not bridged."""
        groups = DisjointSet(i for pair in used for i in pair[:2])
        partners: dict[int, set[int]] = {i: set() for i in groups}
        for (a, b, _), link in used.items():
            partners[a].add(b)
            partners[b].add(a)
            if link.verdict.grade != "failed":
                groups.merge(a, b)
        largest = max(groups.subsets(), key=len)

        def verdict(section: int) -> Verdict:
            best = self.best_link(links, section, partners.get(section) or set(partners))
            rank, words = _rank(links[best]) if best else 2, dict[str, object]()
            if section in self.mirrored:
                words["mirror-image"] = None
            if section in self.blank:
                words["blank-frame"] = None
            elif place := self.misplaced.get(section):
                between = f"between sections {place[0]} and {place[-1]}"
                words["misplaced"] = between if place[1:] else f"beside section {place[0]}"
            elif section in self.damaged and rank < 2:
                words["damaged"] = ", ".join(f"{each:.4g}" for each in self.damaged[section])
            elif rank == 2:
                words["no-match"] = None
            elif best and (rank or section not in partners):
                words["weak-match"] = sum(best[:2]) - section
            elif section not in largest:
                words["cut"] = None
            grade = "failed" if "no-match" in words else GRADES[bool(words)]
            reasons = {code: _REASONS[code].format(detail) for code, detail in words.items()}
            return uniform_verdict(grade, reasons, canvas)

        return [*map(verdict, range(count))]


def _rank(link: Link) -> int:
    return GRADES.index(link.verdict.grade)
