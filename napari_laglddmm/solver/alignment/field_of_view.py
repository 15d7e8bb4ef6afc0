"""A blank surround, which is either beyond the edge of the view or around the object itself.

The edge of a view (an aperture, padding, fill from an earlier resampling) must not be matched.
An object's outline (a stripped brain) must be.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from napari_laglddmm.images.intensities import is_binary, noise_variance
from napari_laglddmm.images.pyramids import at_most
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.symbols import LANES
from napari_laglddmm.numerics.grids import Grid, heights_above
from napari_laglddmm.numerics.interpolation.resampling import coarsen, fill_gaps, interpolate
from napari_laglddmm.solver.prepared import SMALL_CELLS, PreparedImage

_MOST_SAMPLES = 2**18
# The rim, which mixes both sides, is left out too. This window finds it.
_RIM = 5
# As shares of the range: what JPEG leaves in a blank surround, and how far stray light lifts it.
_FLAT, _GLOW = 0.015, 0.15
_NOISE_REACH = 4.0
# As a share of a side, or of the largest piece: a sliver of fill, a speck such as burnt-in text.
_SMALL = 0.05
_LEAST_SOLIDITY = 0.85


@dataclass(frozen=True, eq=False)
class FieldOfView:
    """`inside` marks the cells of `grid` that are clear of the surround and its rim."""

    inside: Array
    grid: Grid

    def masked(self, image: PreparedImage) -> PreparedImage:
        """Return the image with no weight outside the view, and no edge at its border."""
        resample = coarsen if image.grid.size < self.grid.size else interpolate
        weight = image.full_weight * (resample(self.inside.astype("f4"), image.grid.shape) > 0.5)
        if not weight.any():
            return image
        return replace(image, values=fill_gaps(image.values, weight > 0), weight=weight)


def find_field_of_view(image: PreparedImage) -> FieldOfView | None:
    """Return the convex hull of all that is not a blank surround, less slivers along the border."""
    # A mask over the whole image says that all of it counts.
    if is_binary(image.counted_values) or (image.weight is not None and image.weight.all()):
        return None
    steps = np.round(np.divide(image.grid.shape, at_most(image.grid, _MOST_SAMPLES).shape))
    values = image.values[tuple(slice(None, None, int(step)) for step in steps)]
    grid = image.grid.resized(values.shape)
    if max(values.shape) <= 2:  # It has no border.
        return None
    surround, is_fill = _surround(values / np.ptp(image.values))
    pieces, _ = ndimage.label(~surround)
    sizes = np.bincount(pieces.ravel())[1:]
    content = np.append(False, sizes >= _SMALL * sizes.max(initial=0))[pieces]
    if not surround.any() or content.mean() < 2 * _SMALL:
        return None
    try:
        outside = _outside_hull(content, grid)
    except QhullError:
        return None
    # A view is convex, so an object that fills little of its hull is not one.
    outside &= bool(content.sum() > _LEAST_SOLIDITY * (~outside).sum())
    core = tuple(slice(int(_SMALL * n), n - int(_SMALL * n)) for n in values.shape)
    is_fill[core] = False
    inside = ~ndimage.maximum_filter(outside | is_fill, _RIM)
    return FieldOfView(inside, grid) if inside.any() and not inside.all() else None


def _surround(values: Array) -> tuple[Array, Array]:
    """Flood from the border's commonest value, through noise and glow, up to a step.

    Return the flooded cells, and those of them that have that very value.
    """
    border = np.ones(values.shape, bool)
    border[tuple(slice(1, -1) if n > 2 else slice(None) for n in values.shape)] = False
    on_border = values[border]
    levels, counts = np.unique(on_border, return_counts=True)
    is_constant = counts.max() > 2 * _SMALL * len(on_border)
    away = np.abs(values - (levels[counts.argmax()] if is_constant else np.median(on_border)))
    noise = 0 if is_constant else noise_variance(on_border[None]) ** 0.5
    flat = max(_FLAT, _NOISE_REACH * noise)
    steep = ndimage.maximum_filter(away, 3) - away > flat
    regions, _ = ndimage.label((away <= flat) | ((away < _GLOW) & ~steep))
    surround = np.isin(regions, regions[border & (away <= noise)]) & (regions > 0)
    # An object that fades out has no step, and a flat part of a scene lies on little of the border.
    beside = away[ndimage.maximum_filter(surround, _RIM) & ~surround]
    has_step = beside.size and np.quantile(beside, 0.75) > 3 * flat
    surround &= bool(has_step and (is_constant or surround[border].mean() > 0.5))
    return surround, surround & (away == 0)


def _outside_hull(content: Array, grid: Grid) -> Array:
    hull = ConvexHull(np.argwhere(content & ~ndimage.binary_erosion(content)))
    faces = np.unique(hull.equations.round(5), axis=0)
    # A face that lies along the array's border cuts nothing off.
    last = np.array(grid.shape) - 1
    faces = faces[np.maximum(faces[:, :-1], 0) @ last + faces[:, -1] > 0.5]
    planes, coarse = np.zeros((LANES, len(faces)), np.float32), at_most(grid, SMALL_CELLS)
    planes[: grid.ndim], planes[3] = faces[:, :-1].T, faces[:, -1]
    heights = heights_above(planes, coarse.points(grid.to_index, np.float32)).clip(-last.max())
    return interpolate(heights.reshape(coarse.shape), grid.shape) > 0.5
