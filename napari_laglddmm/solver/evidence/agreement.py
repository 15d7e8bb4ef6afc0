"""How well two images' detail agrees under an affine map, whatever their contrasts.

It does not depend on the distance, and it compares maps whose overlaps differ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_tasks
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine, move_points
from napari_laglddmm.numerics.motions import exponential, generators, normal_equations
from napari_laglddmm.solver.evidence.detail import Detail, DetailPyramid
from napari_laglddmm.solver.prepared import PreparedImage

# How many cells lie across the smaller image: in the search, and then when maps are judged.
SEARCH_CELLS = {2: 36, 3: 13}
JUDGED_CELLS = {2: (36, 72, 144), 3: (28,)}
MIDDLE_CELLS = {2: 72, 3: 28}
_MOST_CELLS = {2: 2**20, 3: 2**19}
# Near 1, a correlation's evidence grows without limit, and rounding would decide.
_CLOSEST = 0.97
_ITERATIONS, _SETTLED_CELLS = 8, 0.03
# Each turn and strain is damped by this share of a shift's curvature, or round objects would spin.
_DAMPING = 0.05
_OVERLAP_POINTS = 2000
# A slab's thickness is at most this share of its width. Two are parallel above this cosine.
_SLAB, _PARALLEL = 0.15, 0.95


class Agreement(NamedTuple):
    """The correlations of the two channels, over `cells` with structure in both images."""

    intensity: float
    edges: float
    cells: float

    @property
    def correlation(self) -> float:
        return max(abs(self.intensity), self.edges)

    @property
    def evidence(self) -> float:
        """Twice the log-likelihood ratio against no relation, were the cells independent."""
        correlations = np.array([self.intensity, max(self.edges, 0)])
        return float(-self.cells * np.log1p(-_CLOSEST * correlations**2).mean())


@dataclass(frozen=True)
class DetailPair:
    """The detail of both images. Maps go from the reference to the template."""

    template: DetailPyramid
    reference: DetailPyramid

    @property
    def ndim(self) -> int:
        return self.reference.image.grid.ndim

    def part_and_whole(self, scale: float, cells: float) -> tuple[Detail, Detail, bool]:
        """Return the smaller image's detail, the larger's, and whether the smaller is the template.

        `scale` is how much larger things are in the template.
        """
        cell = max(
            min(self.reference.size, self.template.size / scale) / cells,
            self.reference.image.grid.spacing.min(),
            self.template.image.grid.spacing.min() / scale,
        )
        wanted = (self.reference, cell), (self.template, cell * scale)
        tasks = [partial(pyramid.at, length) for pyramid, length in wanted]
        is_new = not any(pyramid.has(length) for pyramid, length in wanted)
        details = run_tasks(tasks) if is_new else [task() for task in tasks]
        swapped = bool(self.template.size / scale < 0.9 * self.reference.size)
        return details[swapped], details[not swapped], swapped

    def agreement(self, matrix: Array, cells: float) -> Agreement:
        part, whole, swapped = self.part_and_whole(scale_of(matrix), cells)
        return DetailOverlay(part, whole).compare(np.linalg.inv(matrix) if swapped else matrix)[0]

    def score(self, matrix: Array) -> float:
        """Return the root of the evidence for a map, summed over the scales that judge."""
        return math.sqrt(sum(self.agreement(matrix, n).evidence for n in JUDGED_CELLS[self.ndim]))

    def overlap_kept(self, matrix: Array, earlier: Array) -> float:
        """Return the lesser of the images' shares on each other, over that under an earlier map."""
        images = self.template.image, self.reference.image
        now, before = (min(overlaps(*images, way)) for way in (matrix, earlier))
        return min(now / before, 1.0) if before else 1.0

    def may_meet(self, turn: Array) -> bool:
        """Tell whether the images could match at a turn. Two thin slabs must lie flat together."""
        normals = []
        for grid in (self.template.image.grid, self.reference.image.grid):
            axis = grid.extent.argmin()
            if self.ndim == 2 or grid.extent[axis] > _SLAB * np.median(grid.extent):
                return True
            normals.append(grid.to_world[:-1, axis] / grid.spacing[axis])
        return bool(abs(normals[0] @ turn @ normals[1]) > _PARALLEL)

    def refined(self, matrix: Array, motion: str, cells: float) -> tuple[Array, Agreement]:
        """Improve a map by Gauss-Newton steps. It never ends with less evidence than it had."""
        part, whole, swapped = self.part_and_whole(scale_of(matrix), cells)
        found, agreement = DetailOverlay(part, whole).fit(
            np.linalg.inv(matrix) if swapped else matrix, motion
        )
        return np.linalg.inv(found) if swapped else found, agreement


def scale_of(matrix: Array) -> float:
    return abs(float(np.linalg.det(matrix))) ** (1 / (len(matrix) - 1))


class DetailOverlay:
    """A sample of the part's cells, laid on the whole."""

    def __init__(self, part: Detail, whole: Detail) -> None:
        self._part, self._whole = part, whole
        self._cells, self._values, self._weight, self._share = part.sample_of_cells

    def compare(self, matrix: Array) -> tuple[Agreement, Array, Array, Array]:
        """Return the agreement, both images' channels on the overlap, and the whole's slopes."""
        to_whole = self._whole.grid.to_index @ matrix @ self._part.grid.to_world
        places = move_points(to_whole, self._cells.copy())
        values, slopes = zip(*(self._whole.sample(c, places) for c in (0, 1)), strict=True)
        fixed, moving = self._values * self._whole.sample(2, places)[0], self._weight * values
        norms = np.sqrt(np.vecdot(fixed, fixed) * np.vecdot(moving, moving))
        intensity, edges = np.vecdot(fixed, moving) / (norms + 1.0)
        cells = float(norms[0] + norms[1]) / 2 / max(self._share, 1e-9)
        return Agreement(float(intensity), float(edges), cells), fixed, moving, np.array(slopes)

    def fit(self, matrix: Array, motion: str) -> tuple[Array, Agreement]:
        grid = self._part.grid
        motions = generators(grid, motion)
        # About the centre, so that single precision holds the points of a far origin.
        centred = affine_matrix(np.ones(grid.ndim), grid.centre)
        points = move_points(np.linalg.inv(centred) @ grid.to_world, self._cells.copy())
        best: tuple[Array, Agreement] | None = None
        for _ in range(_ITERATIONS):
            agreement, fixed, moving, slopes = self.compare(matrix)
            if best is not None and agreement.evidence <= best[1].evidence:
                break
            best = matrix, agreement
            gains = np.array([[agreement.intensity], [max(agreement.edges, 0)]], np.float32)
            moves = self._whole.grid.to_index @ matrix @ motions @ centred
            moves = moves[:, :-1].reshape(len(motions), -1)
            products, pull = normal_equations(
                slopes, gains * self._weight, fixed - gains * moving, points[:, : grid.ndim]
            )
            hessian = moves @ products @ moves.T
            curvature = hessian.diagonal()[: grid.ndim].mean()
            damping = (
                np.where(np.arange(len(motions)) < grid.ndim, 1e-3, _DAMPING) * curvature + 1e-9
            )
            step = np.linalg.solve(hessian + np.diag(damping), moves @ pull)
            if np.abs(step).max() < _SETTLED_CELLS:
                break
            matrix = matrix @ exponential(
                np.einsum("p,pij->ij", step / max(np.abs(step).max(), 1), motions)
            )
        assert best is not None
        return best


def small_copies(template: PreparedImage, reference: PreparedImage) -> list[PreparedImage]:
    """Return both images, with the smaller one just fine enough for its detail to be judged."""
    ndim = reference.grid.ndim
    smallest = min(image.grid.size * image.grid.cell_volume for image in (template, reference))
    cell = (smallest / _MOST_CELLS[ndim]) ** (1 / ndim)
    return [image.with_cells_of(cell) for image in (template, reference)]


def overlaps(template: PreparedImage, reference: PreparedImage, matrix: Array) -> list[float]:
    """Return the share of each image that lies on the other."""
    shares = []
    for own, other, way in (
        (template, reference, np.linalg.inv(matrix)),
        (reference, template, matrix),
    ):
        points = own.grid.sample_points(_OVERLAP_POINTS)
        counted = own.weight_in_world(points)
        shared = counted * other.weight_in_world(apply_affine(way, points))
        shares.append(float(shared.sum() / (counted.sum() + 1e-6)))
    return shares


def detail_of(images: Sequence[PreparedImage]) -> DetailPair:
    return DetailPair(*run_tasks([partial(DetailPyramid, image) for image in images]))
