"""Drift in a scene that changes, as when cells crawl: its mean is a smear, so frames are tied."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_erosion

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.jobs.series.movie.bands import Bands, Frames
from napari_laglddmm.jobs.series.movie.fit import Band, Fitter, node_places, warped
from napari_laglddmm.jobs.series.movie.prior import smooth_variances
from napari_laglddmm.jobs.series.movie.reference import (
    LEAST_NOISE,
    NOISE_CELLS,
    Reference,
    shared_slopes,
)
from napari_laglddmm.jobs.series.movie.shifts import ShiftSearch
from napari_laglddmm.jobs.series.movie.source import Source
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.series.modes import Modes
from napari_laglddmm.transforms.series.ties import partners

_STRIDES = (4, 16, 64, 256)
_USUAL_MOTION = 0.05  # Of the longest side: how far a rotation or a stretch may move points.


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Makes a reference of any one frame. `levels` have the weights and signals of such bands."""

    bands: Bands
    search: ShiftSearch
    basis: tuple[Modes, Modes]
    levels: list[Band]

    @classmethod
    def of(
        cls,
        firsts: Frames,
        seconds: Frames,
        bands: Bands,
        search: ShiftSearch,
        basis: tuple[Modes, Modes],
    ) -> "Neighbours":
        """Measure the noise on some pairs of frames that follow each other."""
        shifts, _ = search.shifts(search.spectra(seconds.detail), search.reference(firsts.detail))
        places = node_places(basis[1], shifts, np.zeros((len(shifts), len(basis[1]))))
        levels = []
        for grid, mask, fixed, moving in zip(
            bands.grids, bands.masks, firsts.bands, seconds.bands, strict=True
        ):
            weight = mask * binary_erosion(np.isfinite(fixed[0]), border_value=1)
            band = Band(grid, basis[1].nodes, mask, weight, 1)
            pairs = zip(
                np.nan_to_num(fixed), np.nan_to_num(warped(moving, band, places)), strict=True
            )
            signal = float(np.median([shared_slopes(*pair, weight) for pair in pairs]))
            noise = NOISE_CELLS * (1 - signal**2 + LEAST_NOISE)
            levels.append(replace(band, weight=weight / noise, signal=signal))
        return cls(bands, search, basis, levels)

    def reference(self, frames: Frames, index: int) -> Reference:
        own = zip(self.levels, frames.bands, strict=True)
        bands = [replace(level, values=np.nan_to_num(values[index])) for level, values in own]
        variances = smooth_variances(self.basis[1], _USUAL_MOTION * bands[0].grid.extent.max())
        spectrum = self.search.reference(frames.detail[index])
        return Reference(self.search, spectrum, Fitter(bands, *self.basis, variances))

    def scores(self, firsts: Frames, seconds: Frames) -> Array:
        """Return how well each of the seconds matches its first."""
        fits = (self.reference(firsts, i).fit(seconds[i : i + 1]) for i in range(len(firsts)))
        return np.concatenate([each.scores for each in fits])


def frames_to_tie(block: range) -> list[int]:
    return sorted({*block, *(other for frame in block for other in partners(frame, _STRIDES))})


def tie_block(
    block: range, source: Source, neighbours: Neighbours, checkpoint: Checkpoint
) -> dict[str, Array]:
    """Tie each frame of a block to its partners. `source` has those of `frames_to_tie`."""
    frames, numbers = neighbours.bands.of(source.read()), np.array(frames_to_tie(block))
    pairs = np.array([(p, t) for t in block for p in partners(t, _STRIDES)], int).reshape(-1, 2)
    pairs, modes = pairs[np.argsort(pairs[:, 0], kind="stable")], neighbours.basis[1]
    matrices, scores = [np.zeros((0, *source.grid.to_world.shape))], [np.zeros(0)]
    for earlier in np.unique(pairs[:, 0]):
        reference = neighbours.reference(frames, int(numbers.searchsorted(earlier)))
        later = numbers.searchsorted(pairs[pairs[:, 0] == earlier, 1])
        fits = reference.fit_some(frames, later, checkpoint)
        matrices.append(modes.whole_matrices(fits.matrices, fits.amplitudes))
        scores.append(fits.scores)
    return {
        "pairs": pairs,
        "matrices": np.concatenate(matrices),
        "scores": np.concatenate(scores),
        "is_blank": frames.are_blank[numbers.searchsorted(block)],
    }
