"""The convex region outside which an image is constant, but for noise.

That is either the edge of the view (a round aperture, padding) or the outline of the object (a
stripped brain). The survey decides which.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, label
from scipy.spatial import ConvexHull, QhullError

from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, heights_above
from napari_laglddmm.numerics.interpolation.resampling import fill_gaps, interpolate
from napari_laglddmm.solver.prepared import PreparedImage

_MOST_SAMPLES = 2**18
_DEPTH_CELLS = 2**15
# The surround's noise, as a share of the image's range: JPEG leaves about this much.
_TOLERANCE = 0.015
# A view ends in a step, as a share of the range. An object that fades out does not.
_LEAST_JUMP = 0.04
_LEAST_SURROUND = 0.01
# A camera's noise reaches this many standard deviations. It is measured in the array's corners.
_NOISE_REACH, _CORNER_SHARE = 4.0, 0.06
# A view is convex. An object that fills less of its hull than this is not taken for one.
_LEAST_SOLIDITY = 0.85
# The rim that is left out too, as it mixes both sides: in voxels, and as a share of the size.
_RIM_VOXELS, _RIM_SHARE = 2.0, 0.005
# Slivers of fill cover at least this share of the border, and reach at most this share of a side.
_SLIVER_BORDER, _SLIVER_DEPTH = 0.05, 0.05


@dataclass(frozen=True, eq=False)
class FieldOfView:
    """The points `x` of `grid`'s index space for which all of `faces @ (x, 1)` are negative."""

    faces: Array
    grid: Grid

    @property
    def voxel(self) -> float:
        """The mean side of the image's voxels, which is the unit of depth."""
        return float(self.grid.cell_volume ** (1 / self.grid.ndim))

    @property
    def rim(self) -> float:
        """The depth up to which voxels mix both sides of the edge."""
        return max(_RIM_VOXELS, _RIM_SHARE * max(self.grid.shape))

    def depth(self, grid: Grid) -> Array:
        """Return how many of the image's voxels lie between each cell and the edge."""
        coarse = at_most(grid, _DEPTH_CELLS)
        places = coarse.points(self.grid.to_index, np.float32)
        faces = np.zeros((4, len(self.faces)), np.float32)
        faces[: grid.ndim], faces[3] = self.faces[:, :-1].T, self.faces[:, -1]
        return interpolate(-heights_above(faces, places).reshape(coarse.shape), grid.shape)

    def inside(self, grid: Grid) -> Array:
        """Return which cells lie wholly inside, clear of the rim."""
        cell = (grid.spacing / self.grid.spacing).max()
        return self.depth(grid) > self.rim + (cell - 1) / 2

    def masked(self, image: PreparedImage) -> PreparedImage:
        """Return the image with no weight outside the view, and no edge at its border."""
        weight = image.full_weight * self.inside(image.grid)
        if not weight.any():
            return image
        return replace(image, values=fill_gaps(image.values, weight > 0), weight=weight)


def find_field_of_view(image: PreparedImage) -> FieldOfView | None:
    """Return the convex hull of all that is not a constant surround, if there is a surround."""
    values, steps, border = _sampled(image)
    if min(values.shape) < 2:
        return None
    level, noise = _surround(values, border)
    away = np.abs(values - level)
    regions, _ = label(away <= max(_TOLERANCE * np.ptp(values), _NOISE_REACH * noise))
    content = ~np.isin(regions, np.unique(regions[border & (away <= noise) & (regions > 0)]))
    if (away[~content] <= 2 * noise).sum() < _LEAST_SURROUND * values.size:
        return None
    # Specks in the surround, such as burnt-in text, are not part of the view.
    pieces, _ = label(content)
    sizes = np.bincount(pieces.ravel())[1:]
    content = np.isin(pieces, 1 + np.flatnonzero(sizes >= 0.05 * sizes.max(initial=0)))
    rim = content & ~binary_erosion(content)
    jumps, least = away[rim & ~border], max(_LEAST_JUMP * np.ptp(values), 2 * _NOISE_REACH * noise)
    if not jumps.size or np.quantile(jumps, 0.75) < least:
        return None
    try:
        hull = ConvexHull(np.argwhere(rim) * steps)
    except (QhullError, ValueError):
        return None
    faces = np.unique(hull.equations.round(5), axis=0)
    # A face that lies along the array's border cuts nothing off.
    corners = np.array(list(product(*((0, n - 1) for n in image.grid.shape))))
    faces = faces[(corners @ faces[:, :-1].T + faces[:, -1]).max(0) > steps.max() - 0.5]
    solid = content.sum() * steps.prod() >= _LEAST_SOLIDITY * hull.volume
    cuts = hull.volume < (1 - _LEAST_SURROUND) * np.prod((np.array(values.shape) - 1) * steps)
    return FieldOfView(faces, image.grid) if solid and cuts and len(faces) else None


def find_slivers(image: PreparedImage) -> FieldOfView | None:
    """Return the box within thin fill along the border, as an earlier resampling leaves it.

    Such fill is never an outline. Its edge may be wavy, so a convex hull would keep some of it.
    """
    values, steps, border = _sampled(image)
    levels, counts = np.unique(values[border], return_counts=True)
    away = np.abs(values - levels[counts.argmax()])
    regions, _ = label(away == 0)
    fill = np.isin(regions, regions[border & (away == 0)])
    if not _SLIVER_BORDER * border.sum() < fill.sum() < 2 * away.ndim * _SLIVER_DEPTH * away.size:
        return None
    cells, last = np.argwhere(fill), np.array(away.shape) - 1
    depths = np.hstack([cells, last - cells])
    shares = (depths + 1) / np.tile(last + 1, 2)
    jump = np.median(away[binary_dilation(fill) & ~fill])
    if shares.min(1).max() > _SLIVER_DEPTH or jump < _LEAST_JUMP * np.ptp(values):
        return None
    faces, sides = [], shares.argmin(1)
    for side in np.unique(sides):
        is_far, axis = divmod(side, away.ndim)
        offset = steps[axis] * (depths[sides == side, side].max() - is_far * last[axis])
        faces.append(np.append((1 if is_far else -1) * np.eye(away.ndim)[axis], offset))
    return FieldOfView(np.array(faces), image.grid)


def _sampled(image: PreparedImage) -> tuple[Array, Array, Array]:
    """Return every few voxels' values, the steps between them, and which lie on the border."""
    ratios = np.array(image.grid.shape) / at_most(image.grid, _MOST_SAMPLES).shape
    steps = np.round(ratios).astype(int)
    values = image.values[tuple(slice(None, None, step) for step in steps)]
    return values, steps, ~binary_erosion(np.ones(values.shape, bool))


def _surround(values: Array, border: Array) -> tuple[float, float]:
    """Return the border's usual value, and the noise if the corners hold that value and noise."""
    sides = np.maximum(_CORNER_SHARE * np.array(values.shape), 2).astype(int)
    corners = np.array(
        [values[box].ravel() for box in product(*((slice(n), slice(-n, None)) for n in sides))]
    )
    noise = float(np.median(np.diff(corners).std(1))) / 2**0.5
    means = corners.mean(1)
    is_blank = (np.abs(means - np.median(means)) < noise) & (corners.std(1) < 1.5 * noise)
    levels, counts = np.unique(values[border], return_counts=True)
    if is_blank.mean() > 0.7 and counts.max() < 0.9 * border.sum():
        return float(np.median(means)), noise
    return levels[counts.argmax()], 0.0
