"""Registers pairs of sections on request, and scores each on the one measure."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from napari_laglddmm.images.image import Image, grid_of, with_data
from napari_laglddmm.images.pyramids import at_most, small_copy
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.jobs.series.steps import Step, run_steps
from napari_laglddmm.numerics.agreement.directions import between
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine, to_lanes, within_box
from napari_laglddmm.numerics.interpolation.resampling import slopes_of
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.agreement.local import BLANK_ENERGY
from napari_laglddmm.solver.agreement.measure import SCALES, PyramidPair
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.plan import align
from napari_laglddmm.solver.preparation import prepare
from napari_laglddmm.transforms.maps import AffineMap, FlowMap, Map
from napari_laglddmm.transforms.verdict import Verdict

# What cutting does is smooth, so neither the images nor the velocity need be finer than this.
_MOST_CELLS, _VELOCITY_CELLS = 2**19, 48
_GLANCE_CELLS = 2**14
_LOCAL_SCALE = 128
# A section is linked to those so many places away.
GAPS = (1, 2)
Pair = tuple[int, int, bool]
"""An earlier section, a later one, and whether one is mirrored against the other."""


@dataclass(frozen=True, eq=False)
class Link:
    """`maps` lead from the earlier section, in which the fields lie on `grid`, to the later."""

    maps: tuple[Map, ...]
    verdict: Verdict
    score: float
    grid: Grid
    local_scores: Array
    tissue: Array
    """From 0 to 1: how much structure the two show there."""
    residuals: Array
    """The mean square of their difference, with each at a variance of 1."""

    @property
    def strength(self) -> float:
        """The score on Fisher's scale, where ratios mean the same for close matches and loose."""
        return float(np.arctanh(min(self.score, 0.999)))

    @cached_property
    def strains(self) -> Array:
        """By what share the flow stretches or shears each place."""
        centres, shape = self.grid.centres(), self.grid.shape
        flows = (each for each in self.maps if isinstance(each, FlowMap))
        moves = next((each.move(centres) for each in flows), centres) - centres
        cells = (moves @ self.grid.to_index[:-1, :-1].T).T.reshape(2, *shape)
        (yy, yx), (xy, xx) = map(slopes_of, cells)
        return np.asarray(np.sqrt(yy**2 + xx**2 + (yx + xy) ** 2 / 2), np.float32)

    def at(self, field: Array, points: Array) -> Array:
        """Return a field at world points of the earlier section, and 0 beyond the overlap."""
        cells = to_lanes(apply_affine(self.grid.to_index, points), field.dtype)
        return within_box(cells, field.shape) * sample_linear(field, cells)


def pair_of(first: int, second: int, mirrored: set[int]) -> Pair:
    return min(first, second), max(first, second), (first in mirrored) != (second in mirrored)


def neighbours(order: Sequence[int], mirrored: set[int], gaps: Sequence[int] = GAPS) -> list[Pair]:
    return [
        pair_of(*two, mirrored) for gap in gaps for two in zip(order, order[gap:], strict=False)
    ]


def mirror_of(grid: Grid) -> Array:
    """Return the matrix that reverses the grid's last axis, in the world."""
    flip = affine_matrix([1, -1], [0, grid.shape[-1] - 1])
    return np.asarray(grid.to_world @ flip @ grid.to_index)


class Links(dict[Pair, Link]):
    """The links so far. Those that `make` adds run as tasks, and are kept if the job can resume."""

    def __init__(self, request: SeriesRequest, context: JobContext) -> None:
        self._frames, self._mask, self._context = request.frames, request.mask, context
        self.settings = request.settings.replace(mirror=False)
        self._distances = defaultdict[int, set[str]](set)
        if self.settings.velocity_shrink == Settings().velocity_shrink:
            sizes = [at_most(grid_of(frame), _MOST_CELLS).size for frame in self._frames]
            cell = max(round(np.median(sizes) ** 0.5 / _VELOCITY_CELLS), 2)
            self.settings = self.settings.replace(velocity_shrink=cell)

    def make(self, pairs: Iterable[Pair]) -> None:
        inputs = {pair: self._inputs(pair, _MOST_CELLS) for pair in pairs if pair not in self}
        steps: dict[Pair, Step] = {}
        for distance, group in groupby(sorted(inputs, key=self._distance), self._distance):
            settings = (
                self.settings if distance == "auto" else self.settings.replace(distance=distance)
            )
            steps |= run_steps(
                {p: inputs[p] for p in group}, "link", settings, self._context, False
            )
        steps = dict(sorted(steps.items()))
        if not self and self.settings.distance == "auto":
            for pair, (transform, _) in steps.items():
                for section in pair[:2]:
                    self._distances[section].add(transform.settings.distance)
        jobs = [
            partial(_scored, inputs[pair], self.settings, transform.geometry.maps)
            for pair, (transform, _) in steps.items()
        ]
        for (pair, step), scored in zip(steps.items(), self._context.run(jobs), strict=True):
            mirror = [AffineMap(mirror_of(grid_of(self._frames[pair[1]])))] * pair[2]
            self[pair] = Link((*step[0].geometry.maps, *mirror), step[1], *scored)

    def glance(self, pairs: Sequence[Pair]) -> list[float]:
        """Return how well coarse copies agree under a matrix, which is quick."""
        inputs = (self._inputs(pair, _GLANCE_CELLS) for pair in pairs)
        return self._context.run([partial(_glance, each, self.settings) for each in inputs])

    def _distance(self, pair: Pair) -> str:
        """Trying the distances takes long. If both sections' first links took one, it stands."""
        first, *others = self._distances[pair[0]] | self._distances[pair[1]] or ["auto"]
        return "auto" if others else first

    def _inputs(self, pair: Pair, cells: int) -> "partial[Inputs]":
        earlier, later = self._frames[pair[0]], self._frames[pair[1]]
        return partial(_inputs, earlier, later, pair[2], self._mask, cells)


def _inputs(earlier: Image, later: Image, flips: bool, mask: Image | None, cells: int) -> Inputs:
    template = small_copy(later, cells)
    if flips:
        affine = mirror_of(grid_of(later)) @ template.affine
        template = with_data(template, template.data, affine=affine)
    return Inputs(template, small_copy(earlier, cells), reference_mask=mask)


def _scored(
    inputs: "partial[Inputs]", settings: Settings, maps: tuple[Map, ...], checkpoint: Checkpoint
) -> tuple[float, Grid, Array, Array, Array]:
    pair, (*flows, last) = prepare(inputs(), settings, checkpoint), maps
    flow = next((each for each in flows if isinstance(each, FlowMap)), None)
    assert isinstance(last, AffineMap)
    pyramids, matrix = PyramidPair.of(pair.template, pair.reference), last.matrix
    scores = [
        each.agreement(matrix, flow).score for each in pyramids.overlays(matrix, SCALES[2][1:])
    ]
    (overlay,) = pyramids.overlays(matrix, [_LOCAL_SCALE], np.inf)
    values, weight = overlay.warped(matrix, flow)
    local, energy = overlay.local(values, weight)
    tissue = (energy / BLANK_ENERGY).clip(0, 1) * overlay.window_means(weight)
    residuals = overlay.window_means(_squared_differences(values, overlay.values, weight))
    fields = local.astype(np.float32), tissue.astype(np.float32), residuals
    return float(np.mean(scores)), overlay.grid.resized(local.shape), *fields


def _squared_differences(first: Array, second: Array, weight: Array) -> Array:
    """Compare two images' standardised values. One may be the negative of the other."""
    weight, both = weight + 1e-9, [between(each, 2) for each in (first, second)]
    both = [each - np.average(each, weights=weight) for each in both]
    own, other = (each / (np.average(each**2, weights=weight) ** 0.5 + 1e-9) for each in both)
    return np.asarray(weight * (own - np.sign((weight * own * other).sum()) * other) ** 2)


def _glance(inputs: "partial[Inputs]", settings: Settings, checkpoint: Checkpoint) -> float:
    settings = settings.replace(motion="deformable", prealign="affine")
    return align(prepare(inputs(), settings, checkpoint), settings, checkpoint).score or 0.0
