"""mode="sections", from the request to the result."""

from collections.abc import Container

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.jobs.series.result import SeriesResult, with_notes
from napari_laglddmm.jobs.series.sections import placing
from napari_laglddmm.jobs.series.sections.damage import damaged_sections
from napari_laglddmm.jobs.series.sections.findings import Findings
from napari_laglddmm.jobs.series.sections.links import Link, Links, Pair, mirror_of, neighbours
from napari_laglddmm.jobs.series.sections.order import mirrored_sections, misplaced_sections
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.solver.alignment.landmark_fit import fit_landmarks
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import AffineMap, Map, inverted, move_along
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.series.lists import grid_around
from napari_laglddmm.transforms.transform import Transform

_POINTS_A_SIDE = 129
_CHOICE = "Each was matched to its two nearest on either side, and all were placed together."


def check_sections(request: SeriesRequest) -> None:
    """Refuse what this mode cannot do."""
    settings = request.settings
    limits = {
        f"regularizer={INCOMPRESSIBLE!r}": settings.regularizer == INCOMPRESSIBLE,
        "along": settings.along != "any",
        "blockwise": settings.blockwise,
        "reference='mean'": request.reference == "mean",
    }
    request.refuse(limits, "'fixed'")
    if (grid := request.space.grid).ndim != 2:
        raise InputError(f"Sections are 2D, but these have the shape {grid.shape}.")


def register_sections(request: SeriesRequest, blank: set[int], context: JobContext) -> SeriesResult:
    stack = _Stack(request, blank, context)
    stack.examine()
    maps, grids, unit = stack.places(), stack.grids, request.space.unit
    outlines = np.concatenate(
        [move_along(inverted(own), _rim(grid)) for grid, own in zip(grids, maps, strict=True)]
    )
    cell = min(grid.spacing.min() for grid in grids)
    canvas = Space(grid_around(outlines, grids[stack.reference], cell), unit)
    transforms = tuple(
        Transform(Geometry(Space.of(frame), canvas, own, unit), stack.links.settings)
        for frame, own in zip(request.frames, maps, strict=True)
    )
    verdicts = stack.findings.verdicts(stack.links, stack.near(), canvas, len(request))
    facts = Facts(None, frozenset(blank), choice=_CHOICE, are_sections=True)
    return with_notes(request, transforms, verdicts, facts)


class _Stack:
    """`order` has the sections that are sound. The others are bridged, and then only follow."""

    def __init__(self, request: SeriesRequest, blank: set[int], context: JobContext) -> None:
        self.links, self.findings = Links(request, context), Findings(blank)
        self.grids = [grid_of(frame) for frame in request.frames]
        self.order = [i for i in range(len(request)) if i not in blank]
        self._wanted, self._motion = int(request.reference), request.settings.motion

    @property
    def reference(self) -> int:
        return self._nearest(self._wanted)

    def near(self) -> dict[Pair, Link]:
        """Return the links among the sound sections, and make those that are missing."""
        pairs = neighbours(self.order, self.findings.mirrored)
        self.links.make(pairs)
        return {pair: self.links[pair] for pair in pairs}

    def examine(self) -> None:
        found = self.findings
        self.links.make(neighbours(self.order, set(), [1]))
        self.near()
        found.mirrored = mirrored_sections(self.links, self.order, self.reference)
        self.near()
        found.misplaced = misplaced_sections(self.links, self.order, found.mirrored)
        self._bridge(found.misplaced)
        found.damaged = damaged_sections(self.near(), self.order, self._rigid())
        self._bridge(found.damaged)
        matched = {
            i for p, link in self.near().items() if link.verdict.grade == "good" for i in p[:2]
        }
        if 2 * len(matched) > len(self.order):
            self._bridge(set(self.order) - matched)

    def places(self) -> list[tuple[Map, ...]]:
        """Return each section's way from the canvas."""
        matrices, reference = self._rigid(), self.grids[self.reference]
        maps: dict[int, tuple[Map, ...]] = {i: (AffineMap(m),) for i, m in matrices.items()}
        if self._motion in ("deformable", "affine"):
            maps = placing.bent_places(self.near(), matrices, self.grids, reference)
        if self._motion == "affine":
            maps = {i: (_nearest_affine(self.grids[i], own),) for i, own in maps.items()}
        return [maps.get(i) or self._following(i, matrices) for i in range(len(self.grids))]

    def _bridge(self, sections: Container[int]) -> None:
        if len(left := [i for i in self.order if i not in sections]) > 1:
            self.order = left

    def _nearest(self, section: int) -> int:
        return min(self.order, key=lambda other: abs(other - section))

    def _at_rest(self, section: int, centre: Array) -> Array:
        """Return the matrix that puts a section's centre there, face up."""
        grid = self.grids[section]
        shift = affine_matrix([1, 1], grid.centre - centre)
        return mirror_of(grid) @ shift if section in self.findings.mirrored else shift

    def _rigid(self) -> dict[int, Array]:
        grid = self.grids[self.reference]
        at_rest = {i: self._at_rest(i, grid.centre) for i in self.order}
        found = placing.rigid_places(self.near(), at_rest, grid, self._motion != "translation")
        anchor = np.linalg.inv(found[self.reference]) @ at_rest[self.reference]
        return {section: matrix @ anchor for section, matrix in found.items()}

    def _following(self, section: int, matrices: dict[int, Array]) -> tuple[Map, ...]:
        """Place a bridged section by its best link, or else in the middle of its neighbour."""
        pair = self.findings.best_link(self.links, section, set(self.order))
        if pair is None or self.links[pair].verdict.grade == "failed":
            other = self._nearest(section)
            centre = apply_affine(np.linalg.inv(matrices[other]), self.grids[other].centre)
            return (AffineMap(self._at_rest(section, centre)),)
        matrix = placing.rigid_part(self.links[pair], self._motion != "translation")
        if pair[0] == section:
            return (AffineMap(np.linalg.inv(matrix) @ matrices[pair[1]]),)
        return (AffineMap(matrix @ matrices[pair[0]]),)


def _rim(grid: Grid) -> Array:
    ring, shares = grid.corners[[0, 1, 3, 2, 0]], np.linspace(0, 4, 4 * _POINTS_A_SIDE - 3)
    return np.transpose([np.interp(shares, range(5), each) for each in ring.T])


def _nearest_affine(grid: Grid, maps: tuple[Map, ...]) -> AffineMap:
    points = grid.resized([8, 8]).centres()
    return AffineMap(fit_landmarks(move_along(inverted(maps), points), points, "affine"))
