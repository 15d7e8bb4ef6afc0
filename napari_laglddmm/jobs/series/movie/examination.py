"""Whether a fit can be trusted: its score against chance, as a whole and patch by patch."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.fft
from scipy.ndimage import percentile_filter

from napari_laglddmm.images.space import Space
from napari_laglddmm.jobs.series.movie.bands import Bands, Frames
from napari_laglddmm.jobs.series.movie.fit import Fits, Fitter, clearest, node_places, warped
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.interpolation.resampling import coarsen
from napari_laglddmm.transforms.verdict import GRADES, Verdict, uniform_verdict

_OVER_CHANCE = 1.3
_PATCH_SIDE = {2: 16, 3: 8}
_STANDARD_ERRORS, _MOST_LOST = 3.5, 0.01
# A score is weak below this share of what the better quarter of the frames around it reach.
WEAK, _FRAMES_AROUND = 0.8, 201
LEAST_OVERLAP, _MANY = 0.5, 0.1

_SAME_WAY = "so it takes the motion of its neighbours. Leave it out of any analysis."
_FINDINGS = {
    "no-scene": (
        "failed",
        "The frames match each other no better than chance, so none was moved. They may hold only "
        'noise, or be too plain or move too much for mode="movie". Try motion="translation" or '
        'mode="chain", or sum some frames.',
    ),
    "blank-frame": ("check", f"It is constant, {_SAME_WAY}"),
    "no-match": ("failed", f"It is dark, shows something else or has moved too far, {_SAME_WAY}"),
    "motion-too-large": (
        "check",
        'The motion is too large or too local for mode="movie", or the scene changes. To remove '
        'only drift, use motion="translation". Otherwise use mode="fixed" or "chain".',
    ),
    "cut": (
        "check",
        "It is cut off from most of the movie, so its drift across the cut is unknown.",
    ),
    "small-overlap": ("check", "Under half of the reference is in its view."),
    "weak-match": (
        "check",
        "It matches much worse than the frames around it, as after a change of focus or light.",
    ),
}


def scrambled(binned: Array, bands: Bands) -> Frames:
    """Return frames with the spectra of these, but random phases: they show nothing."""
    axes, shape = tuple(range(1, binned.ndim)), binned.shape[1:]
    cosines = scipy.fft.dctn(binned, axes=axes)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], "f4"), binned.shape)
    signs.reshape(len(signs), math.prod(shape))[:, 0] = 1
    return bands.of(scipy.fft.idctn(cosines * signs, axes=axes))


def least_score(usual: float, chance: float) -> float:
    """Return the score below which a frame does not match. If the usual one is there, none does."""
    # On Fisher's scale, since one smooth blob correlates well with any smooth image.
    own, least = np.arctanh(np.clip([usual, chance], 0, 1 - 1e-6))
    return chance + (usual - chance) / 4 if own > _OVER_CHANCE * least else np.inf


def are_partly_lost(frames: Frames, fits: Fits, fitter: Fitter) -> Array:
    """Tell for each frame whether several of its patches lack what the reference shows there."""
    finest = clearest(fitter.bands)
    band, places = fitter.bands[finest], node_places(fitter.modes, fits.matrices, fits.amplitudes)
    moved, weighted = warped(frames.bands[finest], band, places), band.values * band.weight
    is_known = ~np.isnan(moved)
    patches = tuple(-(-n // _PATCH_SIDE[band.grid.ndim]) for n in band.grid.shape)
    found, energy = (
        coarsen(each, patches).reshape(len(moved), -1) * (band.grid.size / math.prod(patches))
        for each in (np.where(is_known, moved * weighted, 0), is_known * (band.values * weighted))
    )
    expected = energy * (found.sum(1) / (energy.sum(1) + 1e-30))[:, None]
    # The weights are the inverse of the noise, so the variance of `found` is `energy`.
    is_lost = expected - found > np.maximum(_STANDARD_ERRORS * np.sqrt(energy), expected / 2)
    return np.asarray(is_lost.sum(1) > max(_MOST_LOST * math.prod(patches), 1))


def weaknesses(scores: Array, overlaps: Array) -> dict[str, Array]:
    """Return for two codes which frames they apply to."""
    around = percentile_filter(scores, 75, min(_FRAMES_AROUND, len(scores)), mode="reflect")
    shares = scores / np.maximum(around, 1e-6)
    # Where cells flash, the scores scatter anyway.
    scatter = np.median(np.abs(shares - np.median(shares))) / 0.67
    least = min(WEAK, float(np.median(shares) - _STANDARD_ERRORS * scatter))
    return {"small-overlap": overlaps < LEAST_OVERLAP, "weak-match": shares < least}


def are_out_of_reach(is_lost: Array, is_elsewhere: Array, bend: float, is_beyond: bool) -> Array:
    """Tell which frames' motion is too large. `bend` is the usual one, in cells.

    `is_lost` are those that match in part, and `is_elsewhere` those with a scene that does not.
    The whole movie `is_beyond` the mode if its scene changes, or bends by more than a step can see.
    """
    if bend < 1 and is_lost.mean() > _MANY / 2:
        is_lost = np.zeros_like(is_lost)  # Little bends, so its parts come and go, as cells flash.
    # A reference that many frames cannot reach is a smear, which vouches for none.
    return is_lost | (is_beyond or (is_lost | is_elsewhere).mean() > _MANY)


def verdicts_of(findings: Mapping[str, Array], count: int, space: Space) -> list[Verdict]:
    """Give each frame the first finding that applies. Frames that are alike share one verdict."""
    verdicts = [uniform_verdict(GRADES[0], {}, space)] * count
    for code, (grade, reason) in reversed(_FINDINGS.items()):
        verdict = uniform_verdict(grade, {code: reason}, space)
        for frame in np.flatnonzero(findings.get(code, ())):
            verdicts[frame] = verdict
    return verdicts
