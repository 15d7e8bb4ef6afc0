"""What belongs to the camera would hold every frame where it is. It is left out of the match."""

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_laglddmm.images.camera_marks import levelled, without_specks
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import interpolate
from napari_laglddmm.solver.alignment.field_of_view import find_field_of_view
from napari_laglddmm.solver.prepared import PreparedImage

# In cycles a pixel. Optics pass next to nothing this fine, and what they do pass, motion blurs.
_FINEST = 0.35
_NOTABLE = 0.1
_FLICKERING, _RIM = 24, 5


def fixed_pattern(first: Array, second: Array) -> Array | None:
    """Return the hot pixels and the grain in the means of two halves of the unmoved frames."""
    if _grain(first, second)[1] < _NOTABLE:
        return None
    mean = (first + second) / 2
    hot = mean - without_specks(mean, 1)
    power, spectrum = _grain(first - hot, second - hot)[0], _spectrum(mean - hot)
    # A grain is as strong at every frequency, so Wiener's filter tells it from the scene.
    around = ndimage.uniform_filter(spectrum**2, 9, axes=(-2, -1))
    grain = spectrum * np.minimum(max(power, 0) / (around + 1e-30), 1)
    return np.asarray(hot + scipy.fft.idctn(grain, axes=(-2, -1), norm="ortho"), np.float32)


def _spectrum(values: Array) -> Array:
    return np.asarray(scipy.fft.dctn(values, axes=(-2, -1), norm="ortho"))


def _grain(first: Array, second: Array) -> tuple[float, float]:
    """Return the power that two images share at the finest frequencies, and its share there."""
    waves = np.ix_(*(np.arange(n) / (2 * n) for n in first.shape[-2:]))
    is_fine = np.minimum(*waves) > _FINEST / np.sqrt(2)
    own, other = (_spectrum(each)[..., is_fine].astype(float) for each in (first, second))
    shared = float((own * other).mean()) if own.size else 0.0
    return shared, 2 * shared * own.size / (float((own**2 + other**2).sum()) + 1e-30)


def striped_axes(frames: Array, mean: Array) -> tuple[int, ...]:
    """Return along which of the last two axes the rows have levels of their own."""
    images = [mean, *frames[:: -(-len(frames) // 3)]]
    shares = {a: [o.share for o in levelled(mean.ndim + a, images)] for a in (-2, -1)}
    return tuple(a for a, (fixed, *own) in shares.items() if max(fixed, np.median(own)) > _NOTABLE)


def fixed_view(frames: Array, grid: Grid) -> Array:
    """Return 1 within an aperture, such as an endoscope's, or everywhere if there is none.

    An object's outline looks the same, but it moves. So it flickers more than what lies within.
    """
    mean = frames.mean(0)
    if np.ptp(mean) and (view := find_field_of_view(PreparedImage(mean, grid))):
        inside = interpolate(view.inside.astype(np.float32), grid.shape) > 0.5
        is_rim = ndimage.binary_dilation(inside, iterations=_RIM) & ~inside
        steps = ndimage.morphological_gradient(mean, 3)
        flicker = frames[:: -(-len(frames) // _FLICKERING)].std(0)
        is_steep, moves = (
            is_rim.any() and np.quantile(each[is_rim], 0.9) > np.quantile(each[inside], 0.95)
            for each in (steps, flicker)
        )
        if is_steep and not moves:
            return inside.astype(np.float32)
    return np.ones(grid.shape, np.float32)
