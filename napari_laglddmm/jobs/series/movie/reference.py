"""A movie's reference, its noise and its usual motion, all from a sample of its frames.

The sample is kept in two halves, and each is fitted to the mean of the other. So no frame clings to
its own noise, and what the two means share is known to be signal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.jobs.series.movie.bands import Bands, Frames
from napari_laglddmm.jobs.series.movie.fit import (
    Band,
    Fits,
    Fitter,
    clearest,
    hessian,
    node_places,
    warped,
)
from napari_laglddmm.jobs.series.movie.prior import (
    learned_variances,
    smooth_variances,
    true_evidence,
)
from napari_laglddmm.jobs.series.movie.shifts import ShiftSearch
from napari_laglddmm.jobs.series.movie.source import in_batches
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.interpolation.resampling import blur, slopes_of
from napari_laglddmm.transforms.series.modes import Modes

T = TypeVar("T")
_SEEDS = 5
# The rounds end once the reference gets sharper by less than this factor.
_MOST_ROUNDS, _SHARPER = 8, 1.005
_PROBED = 16  # Frames and modes on which the noise is measured.
_FIRST_BEND = 2.0  # In cells of the finest band.
# Noise is alike over about this many cells of a band. The fits then measure it.
NOISE_CELLS, LEAST_NOISE = 4.0, 1e-3


@dataclass(frozen=True, eq=False)
class Reference:
    """What frames are fitted to. `spectrum` is the reference's, for the search."""

    search: ShiftSearch
    spectrum: Array
    fitter: Fitter

    def fit(self, frames: Frames) -> Fits:
        matrices, _ = self.search.shifts(self.search.spectra(frames.detail), self.spectrum)
        return self.fitter.fit(frames.bands, matrices)

    def fit_some(self, frames: Frames, which: Array, checkpoint: Checkpoint) -> Fits:
        cells = frames.detail[0].size
        return Fits.joined(
            in_batches(lambda some: self.fit(frames[some]), which, cells, checkpoint)
        )


class _Said(NamedTuple):
    """What some fits say of all the modes, and by what factor their noise exceeds the estimate."""

    hessian: Array
    evidence: Array
    excess: float


class Survey:
    """The reference has the sample's mean shape.

    It lies where the frame `anchor` of the sample does, or with None at the mean position.
    """

    def __init__(
        self,
        sample: Frames,
        bands: Bands,
        basis: tuple[Modes, Modes],
        anchor: int | None,
        checkpoint: Checkpoint,
    ) -> None:
        self._sample, self._anchor, self._checkpoint = sample, anchor, checkpoint
        (self._shifts, self._modes), self._cells = basis, bands.grids[0].size
        self._all, nodes = np.arange(len(sample)), self._modes.nodes
        axes = [
            axis
            for axis in range(nodes.ndim)
            if self._shifts.velocities[:, axis].max() > 1e-6 * self._shifts.velocities.max()
        ]
        details = sample.detail[:: -(-len(sample) // 16)]
        self._search = ShiftSearch(bands.grids[0], bands.masks[0], details, axes)
        layers = zip(bands.grids, bands.masks, strict=True)
        self._masks = [Band(grid, nodes, mask, mask, 1) for grid, mask in layers]
        self._guess = smooth_variances(self._modes, _FIRST_BEND * bands.grids[0].spacing.min())
        self._variances = np.zeros(len(self._modes))
        self._halves = self._all[::2], self._all[1::2]
        self.persistence = 1.0
        """Under shifts alone: how much early and late frames share, over what the halves do."""
        self.noise_cells = NOISE_CELLS
        self.scores = np.ones(len(sample))
        """Of each frame against the other half."""
        self.overlaps = np.ones(len(sample))
        self._matrices = self._onto_seed()
        self._amplitudes = np.zeros((len(sample), len(self._modes)))

    def run(self) -> Reference:
        """Begin with shifts alone, and free the modes that the frames then ask for."""
        sums, sharpness = self._centred_sums(), 0.0
        for number in range(_MOST_ROUNDS):
            self._learn(self._round(sums))
            sums, before = self._centred_sums(), sharpness
            if not number:
                self.persistence = self._persistence(sums)
            if (sharpness := _sharpness(sums)) <= _SHARPER * before:
                break
        return self._reference(sums, [a + b for a, b in zip(*sums, strict=True)], 2)

    def _centred_sums(self) -> list[list[Array]]:
        self._centre()
        return [self._summed(half) for half in self._halves]

    def _round(self, sums: list[list[Array]]) -> list[_Said]:
        first, second = self._halves
        said = self._refit(first, sums[0], self._reference(sums, sums[1], 1))
        sums = [self._summed(first), sums[1]]
        return [said, self._refit(second, sums[1], self._reference(sums, sums[0], 1))]

    def _persistence(self, halves: list[list[Array]]) -> float:
        in_time = [self._summed(part) for part in np.array_split(self._all, 2)]
        bands = self._reference(halves, halves[0], 1).fitter.bands
        band = clearest(bands)
        apart, mixed = (
            shared_slopes(_mean(first[band]), _mean(second[band]), bands[band].weight)
            for first, second in (in_time, halves)
        )
        return apart / (mixed + 1e-30)

    def _onto_seed(self) -> Array:
        """Shift all onto one frame: that of a few which is most like the others."""
        search, details = self._search, self._sample.detail
        few = details[np.unique(np.linspace(0, len(details), _SEEDS + 2, dtype=int)[1:-1])]
        spectra, seeds = search.spectra(few), search.reference(few)
        peaks = np.array([search.shifts(spectra, seed)[1] for seed in seeds])
        seed = seeds[(peaks.sum(1) - peaks.diagonal()).argmax()]
        found = self._batched(
            lambda some: search.shifts(search.spectra(details[some]), seed)[0], self._all
        )
        return np.concatenate(found)

    def _batched(self, function: Callable[[Array], T], frames: Array) -> list[T]:
        return in_batches(function, frames, self._cells, self._checkpoint)

    def _counted(self, frames: Array) -> Array:
        """Leave out those that match far worse than most."""
        is_usual = self.scores[frames] > np.median(self.scores) / 2
        return frames[is_usual] if is_usual.any() else frames

    def _centre(self) -> None:
        counted = self._counted(self._all)
        matrix, amplitudes = self._matrices[counted].mean(0), self._amplitudes[counted].mean(0)
        if self._anchor is not None:
            nearest = counted[np.abs(counted - self._anchor).argmin()]
            matrix = self._matrices[nearest]
        self._matrices = self._matrices @ np.linalg.inv(matrix)
        self._amplitudes -= amplitudes

    def _summed(self, half: Array) -> list[Array]:
        """Return the counts, sums and squares of the warped frames: by band, and last of detail."""

        def of_batch(some: Array) -> list[Array]:
            places = node_places(self._modes, self._matrices[some], self._amplitudes[some])
            frames, sums = self._sample[some], []
            for values, band in zip(
                [*frames.bands, frames.detail], [*self._masks, self._masks[0]], strict=True
            ):
                moved = warped(values, band, places)
                moved[missing := np.isnan(moved)] = 0
                counts = len(some) - missing.sum(0, dtype="f4")
                sums.append(
                    np.array([counts, moved.sum(0), np.einsum("n...,n...->...", moved, moved)])
                )
            return sums

        return [
            reduce(np.add, each)
            for each in zip(*self._batched(of_batch, self._counted(half)), strict=True)
        ]

    def _reference(self, halves: list[list[Array]], shown: list[Array], parts: int) -> Reference:
        """Return the mean of `shown`, which sums so many `parts`. Both halves tell its noise."""
        bands = []
        for mask, first, second, own in zip(self._masks, *halves, shown, strict=False):
            count, total, squares = first + second
            # What few frames reach is noisy, and ends in an edge.
            reached = np.minimum(*(each[0] / (each[0].max() or 1) for each in (first, second)))
            weight = mask.weight * np.square(np.square(blur(reached, 1 / 3)))
            scatter = blur(blur(squares - total**2 / np.maximum(count, 1), 1 / 3), 1 / 3)
            variance = scatter / np.maximum(count - 1, 1)
            # Where cells flash, the frames scatter more, and count less.
            usual = float((weight * variance).sum() / (weight.sum() + 1e-30)) + LEAST_NOISE
            weight *= 2 / self.noise_cells / (variance + usual)
            shared = shared_slopes(_mean(first), _mean(second), weight)
            signal = parts * shared / (1 + (parts - 1) * shared)
            bands.append(replace(mask, values=_mean(own), weight=weight, signal=signal))
        kept = self._variances > 0
        fitter = Fitter(bands, self._shifts, self._modes.chosen(kept), self._variances[kept])
        return Reference(self._search, self._search.reference(_mean(shown[-1])), fitter)

    def _refit(self, half: Array, own: list[Array], reference: Reference) -> _Said:
        """`own` are the half's sums so far."""
        fits = reference.fit_some(self._sample, half, self._checkpoint)
        self.scores[half], self.overlaps[half] = fits.scores, fits.overlaps
        self._matrices[half], self._amplitudes[half] = fits.matrices, 0
        self._amplitudes[np.ix_(half, self._variances > 0)] = fits.amplitudes
        counted, bands = self._counted(half), reference.fitter.bands
        pulls = fits.pulls[np.isin(half, counted)]
        velocities = np.concatenate([self._shifts.velocities, self._modes.velocities])
        shared = hessian(velocities, bands, [_mean(each) for each in own])
        on_modes = pulls @ velocities.reshape(len(velocities), -1).T
        with_noise = hessian(velocities, bands)
        said = true_evidence(with_noise, shared, on_modes, self._amplitudes[counted])
        few = np.flatnonzero(np.isin(half, counted))[:_PROBED]
        smoothest = self._modes.velocities[np.argsort(-self._guess)[:_PROBED]]
        excess = reference.fitter.noise_excess(
            self._sample[half[few]].bands,
            Fits(*(each[few] for each in fits)),
            np.concatenate([self._shifts.velocities, smoothest]),
        )
        return _Said(*said, excess)

    def _learn(self, said: list[_Said]) -> None:
        excess = max(float(np.mean([each.excess for each in said])), 1 / self.noise_cells)
        self.noise_cells *= excess
        evidence = np.concatenate([each.evidence for each in said]) / excess
        mean_hessian = np.mean([each.hessian for each in said], 0) / excess
        self._variances = learned_variances(mean_hessian, evidence - evidence.mean(0), self._guess)


def _sharpness(halves: list[list[Array]]) -> float:
    """Return how much detail the two means share. Undoing real motion raises it."""
    first, second = (map(_mean, half[:-1]) for half in halves)
    return sum(float((a * b).mean()) for a, b in zip(first, second, strict=True))


def _mean(sums: Array) -> Array:
    return np.asarray(sums[1] / np.maximum(sums[0], 1))


def shared_slopes(first: Array, second: Array, weight: Array) -> float:
    """Return the share of two images' slopes that they have in common."""
    slopes = slopes_of(first), slopes_of(second)
    energy = sum(float((weight * each**2).sum()) for each in slopes) / 2
    return max(float((weight * slopes[0] * slopes[1]).sum()) / (energy + 1e-30), 0)
