"""What belongs to the camera would hold every frame where it is. It is left out of the match."""

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_laglddmm.images.camera_marks import levelled, without_specks
from napari_laglddmm.numerics.compiled.kernels import Array

# In cycles a pixel. Optics pass next to nothing this fine, and what they do pass, motion blurs.
_FINEST = 0.35
_NOTABLE = 0.1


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
