"""All that is measured on a finished run. Each part is worked out once, when first needed."""

from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.images.intensities import is_plain
from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_tasks
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.numerics.interpolation.resampling import interpolate
from napari_laglddmm.quality.verdict.doubt import LocalMatch, match_locally, overlaid
from napari_laglddmm.quality.verdict.placement import Placement
from napari_laglddmm.quality.verdict.round_trip import ReverseRun, run_in_reverse
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.evidence.agreement import detail_of, overlaps, small_copies
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.multilevel import SolverState
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair
from napari_laglddmm.solver.survey.first_look import SURE_SCORE, Survey, border_shade
from napari_laglddmm.transforms.maps import AffineMap, Map

_LEAST_POINTS = 8
_ROUND_TRIP_CELLS = 2**13


@dataclass(frozen=True)
class Evidence:
    """`settings` are those that were asked for, with their "auto"s."""

    pair: PreparedPair
    survey: Survey
    state: SolverState
    settings: Settings
    checkpoint: Checkpoint

    @property
    def ndim(self) -> int:
        return self.pair.reference.grid.ndim

    @property
    def landmarks(self) -> tuple[Array, Array] | None:
        """Those on the reference, and those on the template."""
        start, end = self.pair.reference.landmarks, self.pair.template.landmarks
        return None if start is None or end is None else (start, end)

    @cached_property
    def images(self) -> list[PreparedImage]:
        """Small copies of the template and the reference, with values up to 1.

        They start at 0, unless they are densities, whose zero has a meaning.
        """
        copies = []
        for image in small_copies(self.pair.template, self.pair.reference):
            low = 0.0 if model_of(self.settings).keeps_total else float(image.values.min())
            span = float(image.values.max()) - low or 1.0
            values = (image.values - low) / span
            copies.append(replace(image, values=values, noise=image.noise / span**2))
        return copies

    @cached_property
    def is_plain(self) -> bool:
        """Whether both are silhouettes, whose insides say nothing of the map."""
        return self.survey.kind != "different contrasts" and all(
            is_plain(image.counted_values) for image in (self.pair.template, self.pair.reference)
        )

    @cached_property
    def placement(self) -> Placement:
        return Placement(detail_of(self.images), self.state, self.checkpoint)

    @cached_property
    def overlap(self) -> float:
        """The larger of the shares of each image that lie on the other."""
        return max(overlaps(self.images[0], self.images[1], self.state.matrix))

    @cached_property
    def reverse(self) -> ReverseRun | None:
        """The run the other way. There is none for silhouettes, or without an overlap."""
        # Many maps carry one density onto another, so two such runs need the same start.
        is_refined = self.placement.proof > 1 and not model_of(self.settings).keeps_total
        start = self.placement.witness if is_refined else self.state.matrix
        met = self.images[0].weight_in_world(apply_affine(start, self.placement.points))
        if self.is_plain or (met == 1).sum() < _LEAST_POINTS:
            return None
        is_sure = self.placement.own.score > SURE_SCORE[self.ndim]
        survey = Survey(start, kind=self.survey.kind, is_sure=is_sure)
        return run_in_reverse(self.images, survey, self.settings.model, self.checkpoint)

    def look_ahead(self) -> None:
        """Work out, side by side, the dear parts that nearly every verdict needs."""
        placement = self.placement
        placement.own  # noqa: B018  Both sides need it.
        run_tasks([lambda: self.reverse, lambda: (self.local, placement.mirrored)])

    def move(self, points: Array) -> Array:
        """Map the reference's points to the template, as the result does."""
        for part in self._maps:
            points = part.move(points)
        return points

    def round_trip_misses(self, points: Array) -> Array:
        """Return how far points end from home, in the reverse run's cells."""
        if self.reverse is None:
            return np.zeros(len(points))
        back = self.reverse.move(self.move(points))
        return np.linalg.norm(back - points, axis=1) / self.reverse.cell

    @cached_property
    def shared_points(self) -> Array:
        """A sample of the reference's points that have structure and a place on the template."""
        points = self.placement.points
        return points[self.images[0].weight_in_world(self.move(points)) > 0.5]

    @cached_property
    def overlay(self) -> tuple[PreparedImage, PreparedImage]:
        return overlaid(self.images, self._maps, self.state.matrix)

    @cached_property
    def local(self) -> LocalMatch:
        return match_locally(*self.overlay, signed=self.survey.kind != "different contrasts")

    @property
    def silhouette_dice(self) -> float:
        """The overlap of the two objects. The background is the shade of the border."""
        shapes = [(image.values > 0.5) ^ (border_shade(image) > 0.5) for image in self.overlay]
        first, second = (shape & (self.overlay[1].full_weight > 0.5) for shape in shapes)
        return float(2 * (first & second).sum() / max(first.sum() + second.sum(), 1))

    def in_world(self, point: Array) -> Array:
        """Return a point of the solver's reference as the user's world has it."""
        return self.pair.plane.lift_point(point) if self.pair.plane else point

    def round_trip_field(self) -> Array:
        """Return `round_trip_misses` on the cells of `local`."""
        grid = self.local.grid
        coarse = at_most(grid, _ROUND_TRIP_CELLS)
        points = coarse.points(np.eye(grid.ndim + 1), np.float64)[:, : grid.ndim]
        misses = self.round_trip_misses(points).astype(np.float32)
        return interpolate(misses.reshape(coarse.shape), grid.shape)

    @property
    def _maps(self) -> list[Map]:
        return [*filter(None, [self.state.flow]), AffineMap(self.state.matrix)]
