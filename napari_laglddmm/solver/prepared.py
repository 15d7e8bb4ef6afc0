"""The clean arrays that the solver works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_laglddmm.images.intensities import IntensityScale, is_binary
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine, to_lanes, within_box
from napari_laglddmm.numerics.interpolation.resampling import coarsen
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.numerics.regions import Region, grown
from napari_laglddmm.numerics.support import Support
from napari_laglddmm.solver.plane import Plane
from napari_laglddmm.transforms.maps import FlowMap

ROLES = ("template", "reference")
# With normalised lengths, the reference's mean side is this many units long.
_NORMAL_SIDE = 64
# Enough points for a mean or a largest value, and enough cells for a coarse copy.
SAMPLE_POINTS, SMALL_CELLS = 2**11, 2**15
# In cells: the distances' windows around a region still see what lies outside it.
_MARGIN = 8


@dataclass(frozen=True)
class PreparedImage:
    """One image for the solver: finite, grey, C-ordered. `weight` is None if it all counts."""

    values: Array
    grid: Grid
    weight: Array | None = None
    landmarks: Array | None = None
    noise: float = 0.0
    """The variance of its white noise."""

    @property
    def counted_values(self) -> Array:
        return self.values if self.weight is None else self.values[self.weight > 0]

    @property
    def full_weight(self) -> Array:
        return np.ones_like(self.values) if self.weight is None else self.weight

    @property
    def normal_length(self) -> float:
        """The world length that counts as 1 when lengths are normalised."""
        return float(np.exp(np.log(self.grid.extent).mean()) / _NORMAL_SIDE)

    @property
    def noise_share(self) -> float:
        """The share of that noise in the energy of the steps along rows."""
        rows = self.values.reshape(-1, self.values.shape[-1])
        steps = np.diff(rows[:: len(rows) // SAMPLE_POINTS + 1])
        return float(2 * self.noise * np.count_nonzero(steps) / ((steps**2).sum() + 1e-12))

    @property
    def has_light_border(self) -> bool:
        return bool(2 * self.values[..., [0, -1]].mean() > self.values.min() + self.values.max())

    def foreground_at(self, points: Array) -> Array:
        """Tell which world points of a binary image lie on its shape."""
        is_light = 2 * self.values > self.values.min() + self.values.max()
        shape = (is_light != self.has_light_border) * self.full_weight
        return replace(self, weight=shape).weight_in_world(points) > 0.5

    def weight_at(self, points: Array) -> Array:
        """Return how much (n, 4) points in this grid's index space count: 0 outside the image."""
        inside = within_box(points, self.grid.shape).astype(self.values.dtype, copy=False)
        return inside if self.weight is None else inside * sample_linear(self.weight, points)

    def weight_in_world(self, points: Array) -> Array:
        """Return the same for (n, d) world points."""
        return self.weight_at(to_lanes(apply_affine(self.grid.to_index, points), self.values.dtype))

    def share_on(self, other: "PreparedImage") -> float:
        """Return the share of this image that lies on another."""
        points = self.grid.sample_points(SAMPLE_POINTS)
        counted = self.weight_in_world(points)
        return float((counted * other.weight_in_world(points)).sum() / (counted.sum() + 1e-6))

    def on_grid(self, grid: Grid) -> "PreparedImage":
        """Return the means over the cells of another grid of the same domain."""
        weight = None if self.weight is None else coarsen(self.weight, grid.shape)
        noise = self.noise * min(grid.size / self.grid.size, 1)
        return PreparedImage(coarsen(self.values, grid.shape), grid, weight, self.landmarks, noise)

    def at_resolution_of(self, grid: Grid, split: float = 1.0) -> "PreparedImage":
        """Return the means over cells the size of `grid`'s, each cut `split` times an axis."""
        own_cell = np.linalg.norm((grid.to_index @ self.grid.to_world)[:-1, :-1], axis=0)
        own_shape = np.array(self.grid.shape)
        shape = np.maximum(np.round(own_shape * own_cell * split), np.minimum(own_shape, 2))
        if split == 1:
            shape = np.where(shape > 0.8 * own_shape, own_shape, shape)
        return self.on_grid(self.grid.resized(shape))

    def with_cells_of(self, length: float) -> "PreparedImage":
        """Return the means over cells of about this length, where its own are smaller."""
        own = np.array(self.grid.shape)
        shape = np.clip(np.round(self.grid.extent / length), np.minimum(own, 2), own)
        return self.on_grid(self.grid.resized(shape))

    def cropped(self, box: Region) -> "PreparedImage":
        values, grid = self.values[box].copy(), self.grid.cropped(box)
        weight = None if self.weight is None else self.weight[box].copy()
        return replace(self, values=values, grid=grid, weight=weight)

    def moved(self, matrix: Array) -> "PreparedImage":
        """Return the same cells, carried by an affine map of world space."""
        return replace(self, grid=self.grid.moved(matrix))


class Pieces(NamedTuple):
    """What keeps its shape: each voxel's position after the start, and the number of its piece."""

    starts: Array
    numbers: Array


@dataclass(frozen=True, kw_only=True)
class PreparedPair:
    """Both images, in the reference's unit, or in `plane` if the volumes are flat."""

    template: PreparedImage
    reference: PreparedImage
    scales: Sequence[IntensityScale]
    length_unit: float
    intensity_range: float
    plane: Plane | None = None
    notes: tuple[str, ...] = ()
    channels: tuple["Channel", ...] = ()
    is_placed: bool = False
    """Whether an initial transform has put the template in position."""
    along: int | None = None
    """The one axis of the reference's grid along which anything may move."""
    within: PreparedImage | None = None
    """1 on the reference's cells that may change, and 0 on the others."""
    pieces: Pieces | None = None

    @cached_property
    def is_binary(self) -> bool:
        """Whether both images are silhouettes."""
        return all(is_binary(image.counted_values) for image in (self.template, self.reference))

    @cached_property
    def trials(self) -> dict[str, FlowMap | None]:
        """The flows that were tried on this pair, so that none is tried twice."""
        return {}

    def around_region(self) -> "PreparedPair":
        """Return the pair with its reference cut down to the box that may change."""
        if self.within is None:
            return self
        box = grown(Support(self.within.values > 0).region, _MARGIN, self.within.grid.shape)

        def cut(pair: PreparedPair) -> PreparedPair:
            return replace(pair, reference=pair.reference.cropped(box))

        channels = tuple(replace(each, pair=cut(each.pair)) for each in self.channels)
        return replace(cut(self), channels=channels, within=self.within.cropped(box))


@dataclass(frozen=True)
class Channel:
    """An extra pair, or some of the ids of a pair of label images. It has the reference's grid."""

    pair: PreparedPair
    weight: float
    holds_labels: bool
