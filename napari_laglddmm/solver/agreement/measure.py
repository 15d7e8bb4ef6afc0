"""How well two images agree under a map: a score, its standard error, and a local map.

The reference is cut into small patches. In each, the gradient directions of both images are
centred and multiplied. Pooled over the patches, that gives one correlation of the signed
directions, and one of the orientations, which holds across contrasts too. The score is their
root mean square. Its standard error comes from leaving out one patch at a time (the jackknife).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_laglddmm.numerics.agreement.directions import Directions, between
from napari_laglddmm.numerics.agreement.patches import PatchSums
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine, lattices, move_points
from napari_laglddmm.numerics.interpolation.resampling import coarsen, gaussian
from napari_laglddmm.solver.agreement.pyramid import Pyramid
from napari_laglddmm.solver.prepared import PreparedImage
from napari_laglddmm.transforms.maps import FlowMap

_PATCH_SIDE, _WINDOW = {2: 6, 3: 4}, {2: 3, 3: 1}
MOST_CELLS = 2**16
# How many cells lie across the smaller image, on the scales at which maps are compared.
SCALES = {2: (32, 64, 128, 256), 3: (13, 26)}
# Unlike modalities may share only finer detail, which in a volume is slow to compare.
FINE_SCALES = {2: SCALES[2], 3: (*SCALES[3], 52)}
# A richer map is borne out if it raises the score by this many standard errors.
STANDARD_ERRORS = 3.0
# Near a score of 1 the evidence grows without limit, and rounding would decide.
_CLOSEST = 0.97


@dataclass(frozen=True, eq=False)
class Agreement:
    """`sums` has the axes (product, template's energy, reference's), (signed, orientation), patch.

    The patches are a `share` of all that the overlap has.
    """

    sums: Array
    share: float

    @cached_property
    def correlations(self) -> Array:
        """That of the signed directions, negative for inverted contrast, and of orientations."""
        return _correlations(self.sums.sum(-1))

    @property
    def score(self) -> float:
        """From 0 for unrelated images to 1 for equal ones."""
        return float(_score(self.correlations))

    def within(self, patches: Array) -> "Agreement":
        return Agreement(self.sums[..., patches], self.share)

    @cached_property
    def influences(self) -> Array:
        """How much each patch adds to the score."""
        without = _score(_correlations(self.sums.sum(-1, keepdims=True) - self.sums))
        return without.mean() - without

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.influences))

    @property
    def evidence(self) -> float:
        """The log-likelihood ratio against no relation, which is fair to a small overlap."""
        cells = np.sqrt(self.sums[1:].sum((1, 2)).prod()) / self.share
        return float(-cells * math.log1p(-_CLOSEST * self.score**2))


def _correlations(sums: Array) -> Array:
    return sums[0] / (np.sqrt(np.abs(sums[1] * sums[2])) + 1e-6)


def _score(correlations: Array) -> Array:
    return np.sqrt((correlations[0] ** 2 + np.maximum(correlations[1], 0) ** 2) / 2)


def significance(before: Sequence[Agreement], after: Sequence[Agreement]) -> float:
    """Return by how many standard errors the scores rose, on the same patches of each scale."""
    gain = variance = 0.0
    for old, new in zip(before, after, strict=True):
        # As in the evidence, a scale counts by its size and its score.
        weight = len(new.influences) * (old.score + new.score)
        gain += weight * (new.score - old.score)
        variance += weight**2 * float(((new.influences - old.influences) ** 2).sum())
    return gain / (math.sqrt(variance) + 1e-6)


def is_borne_out(simpler: Sequence[Agreement], richer: Sequence[Agreement]) -> bool:
    """The one test of a richer map: a translation, a rotation, a stretch, or a finer flow."""
    return bool(significance(simpler, richer) > STANDARD_ERRORS)


def scale_of(matrix: Array) -> float:
    return abs(float(np.linalg.det(matrix))) ** (1 / (len(matrix) - 1))


class Overlay:
    """Patches of the reference with cells of this length, where `matrix` puts the template.

    Maps go from the reference to the template. Of more than `most_cells`, a sample is taken,
    within the box that has structure.
    """

    def __init__(
        self, pair: "PyramidPair", matrix: Array, cell: float, most_cells: float = MOST_CELLS
    ) -> None:
        template, reference = pair.template, pair.reference
        self.fixed = fixed = reference.at(cell)
        self.moving = template.at(cell * scale_of(matrix))
        box = reference.content if most_cells < math.inf else reference.grid
        box = fixed.grid.cropped(fixed.grid.region_under(box))
        self.grid: Grid = box.cropped(box.region_under(template.grid.moved(np.linalg.inv(matrix))))
        ndim, gaps = box.ndim, np.array(self.grid.shape) - 1
        sides = np.minimum(_PATCH_SIDE[ndim], gaps)
        self.counts = counts = -(-gaps // sides)
        chosen, rng = np.arange(counts.prod()), np.random.default_rng(0)
        if (wanted := most_cells / sides.prod()) < len(chosen):
            chosen = np.sort(rng.choice(len(chosen), int(wanted), False))
        self._share = len(chosen) / counts.prod()
        corners = np.transpose(np.unravel_index(chosen, counts)) * (gaps - sides)
        # Interpolation blurs noise least on whole cells, so a sample lies between them at random.
        jitter = rng.uniform(-0.5, 0.5, corners.shape) * (most_cells < math.inf)
        corners = corners // np.maximum(counts - 1, 1) + jitter
        self.centres = apply_affine(self.grid.to_world, corners + sides / 2)
        self._shape = (*(sides + 1), len(chosen))
        placed = affine_matrix(np.ones(ndim), corners)
        self.indices = lattices(placed, self._shape[:-1], fixed.image.values.dtype)
        own = self._carried(fixed.grid.to_index)
        self._own_weight = fixed.weights(own).reshape(self._shape)
        self.values = values = fixed.values(own).reshape(self._shape)
        self._fixed = self.directions(values, between(self._own_weight, ndim))

    def _carried(self, matrix: Array) -> Array:
        return move_points(matrix @ self.grid.to_world, self.indices, np.empty_like(self.indices))

    def positions(self, matrix: Array, flow: FlowMap | None = None) -> Array:
        """Return the patches' points as indices of the template's level."""
        to_template = self.moving.grid.to_index @ matrix
        if flow is None:
            return self._carried(to_template)
        traced = flow.trace(self._carried(flow.grid.to_index))
        return move_points(to_template @ flow.grid.to_world, traced)

    def weight(self, positions: Array) -> Array:
        """Return how much each gradient counts: not at all outside either image or its mask."""
        both = self._own_weight * self.moving.weights(positions).reshape(self._shape)
        return between(both, self.grid.ndim) ** 2

    def directions(self, values: Array, weight: Array, edge: float | None = None) -> Directions:
        return Directions(values.reshape(self._shape), self.grid.spacing, weight, edge)

    def compare(self, moving: Directions, weight: Array) -> tuple[Agreement, PatchSums]:
        """Return the agreement of some directions with the reference's, and the sums behind it."""
        found = PatchSums(moving.normals, self._fixed.normals, weight)
        return Agreement(found.sums, self._share), found

    def local(self, values: Array, weight: Array) -> tuple[Array, Array]:
        """Return images of the score around each gradient, and of the energy that it rests on.

        It is that of the orientations or, if higher, of both kinds as they correlate overall.
        """
        agreement, sums = self.compare(self.directions(values, weight), weight)
        overall = agreement.correlations
        shares = np.array([np.maximum(overall, [-1, 0]) / (np.abs(overall).sum() + 1e-6), [0, 1]])
        products, energies = (
            np.array([self.window_means(each) for each in np.einsum("sk,k...->s...", w, terms)])
            for w, terms in zip(np.array([shares, abs(shares)], "f4"), sums.terms(), strict=True)
        )
        return (products / (energies + 1e-6)).max(0), energies[0]

    def window_means(self, values: Array) -> Array:
        """Lay the patches side by side, and average in a Gaussian window. None may be left out."""
        sides, ndim = np.subtract(self._shape[:-1], 1), self.grid.ndim
        order = np.roll(np.arange(2 * ndim), ndim).reshape(2, -1).T.ravel()
        image = values.reshape(*sides, *self.counts).transpose(order).reshape(sides * self.counts)
        both = gaussian(np.array([image, np.ones_like(image)], "f4"), np.full(ndim, _WINDOW[ndim]))
        return coarsen(both[0] / both[1], tuple(-(-n // _WINDOW[ndim]) for n in image.shape))

    def warped(self, matrix: Array, flow: FlowMap | None = None) -> tuple[Array, Array]:
        """Return the template's values under `flow` followed by `matrix`, and the weights."""
        positions = self.positions(matrix, flow)
        weight = self.weight(positions)
        return self.moving.values(positions).reshape(self._shape), weight

    def agreement(self, matrix: Array, flow: FlowMap | None = None) -> Agreement:
        values, weight = self.warped(matrix, flow)
        return self.compare(self.directions(values, weight), weight)[0]


@dataclass(frozen=True)
class PyramidPair:
    """Both images at any scale."""

    template: Pyramid
    reference: Pyramid
    is_fine: bool = False

    @classmethod
    def of(cls, template: PreparedImage, reference: PreparedImage) -> "PyramidPair":
        return cls(Pyramid(template), Pyramid(reference))

    def showing(self, template: PreparedImage, reference: PreparedImage) -> "PyramidPair":
        """Return a pair with other values on the same cells, whose overlays have these patches."""
        other = PyramidPair.of(template, reference)
        other.template.content = self.template.content
        other.reference.content = self.reference.content
        return other

    @property
    def ndim(self) -> int:
        return self.reference.grid.ndim

    @property
    def scales(self) -> tuple[int, ...]:
        """Those on which poses are compared."""
        return (FINE_SCALES if self.is_fine else SCALES)[self.ndim]

    def cell(self, scale: float, cells: float) -> float:
        """Return the length that puts `cells` across the smaller image, or the finest they share.

        `scale` is how much larger things are in the template.
        """
        finest = max(self.reference.grid.spacing.min(), self.template.grid.spacing.min() / scale)
        return max(min(self.reference.size, self.template.size / scale) / cells, finest)

    def overlays(
        self, matrix: Array, scales: Sequence[float], most_cells: float = MOST_CELLS
    ) -> list[Overlay]:
        """Return an overlay for each count of cells across. A small image has fewer."""
        cells = dict.fromkeys(self.cell(scale_of(matrix), count) for count in scales)
        return [Overlay(self, matrix, cell, most_cells) for cell in cells]
