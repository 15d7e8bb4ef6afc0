"""The frames' motion by Gauss-Newton steps, with the reference's Hessian factored once for all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import slopes_of
from napari_laglddmm.numerics.lattice_warp import Lattice, subtract
from napari_laglddmm.transforms.maps import AffineMap
from napari_laglddmm.transforms.series.modes import Modes

# In cells of the finest band. Over a shorter step the images change linearly.
_SETTLED, _MOST_STEPS = 0.1, 6
# A frame that is still misplaced seems fainter than it is, and would take too long a step.
_LEAST_GAIN = 0.6
_CLEAR_SIGNAL = 0.8


class Fits(NamedTuple):
    """A row for each frame. Its way from the reference is along the modes, and then its matrix."""

    matrices: Array
    amplitudes: Array
    scores: Array
    """The correlation of the bands, each weighted by what it tells."""
    overlaps: Array
    """The share of the reference that the frame reaches."""
    gains: Array
    """The frame's contrast over the reference's."""
    pulls: Array
    """What the images still ask of each node: the downhill gradient of their mismatch."""

    @classmethod
    def joined(cls, parts: Sequence["Fits"]) -> "Fits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Band:
    """One band of the reference. `weight` is the inverse of the noise's variance in each cell.

    `signal` is the share of its slopes' energy that is not noise.
    """

    grid: Grid
    nodes: Grid
    values: Array
    weight: Array
    signal: float

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.grid.shape, self.nodes.shape)

    @cached_property
    def slopes(self) -> Array:
        """The gradient, per cell of the nodes."""
        per_cell = (self.nodes.spacing / self.grid.spacing).astype(np.float32)
        return slopes_of(self.values) * per_cell.reshape(-1, *[1] * self.grid.ndim)

    @cached_property
    def weighted_slopes(self) -> Array:
        return self.slopes * (self.weight * np.float32(self.signal))

    @cached_property
    def whole_weight(self) -> float:
        return self.signal * float(self.weight.sum())

    @cached_property
    def tensors(self) -> Array:
        """The (d, d, nodes) matrices that say how firmly the images hold each node."""
        gathered = self.lattice.gather(self.slopes, self.weighted_slopes)
        return self.signal * gathered.reshape(*gathered.shape[:2], -1)

    def decoy(self) -> "Band":
        """Return the same slopes in other places, without those of the border, which are false."""
        values, weight = (
            np.roll(each, np.array(each.shape) // 3, range(each.ndim))
            for each in (self.values, self.weight)
        )
        return replace(self, values=values, weight=self.weight * (weight > weight.mean() / 2))

    def shared_tensors(self, other: Array) -> Array:
        gathered = self.lattice.gather(replace(self, values=other).slopes, self.weighted_slopes)
        return (gathered + gathered.swapaxes(0, 1)).reshape(*gathered.shape[:2], -1) / 2


def clearest(bands: Sequence[Band]) -> int:
    """Return the number of the finest band that is mostly signal, or else of the least noisy."""
    return int(np.minimum([band.signal for band in bands], _CLEAR_SIGNAL).argmax())


def hessian(velocities: Array, bands: Sequence[Band], others: Sequence[Array] = ()) -> Array:
    """Return the Gauss-Newton Hessian of the mismatch in the amplitudes of these modes.

    The slopes of the reference's noise add to it. They do not if `others` have the same scene under
    other noise, a band each.
    """
    own = [band.shared_tensors(other) for band, other in zip(bands, others, strict=False)]
    tensors = np.sum(own or [band.tensors for band in bands], 0)
    modes = velocities.reshape(len(velocities), *tensors.shape[1:]).astype(float)
    held = np.einsum("ijn,kjn->kin", tensors, modes).reshape(len(modes), -1)
    return held @ modes.reshape(held.shape).T


def warped(frames: Array, band: Band, places: Array) -> Array:
    """Warp one band of some frames. `places` are those of `node_places`."""
    return band.lattice.warp(frames, places * np.array(band.grid.shape, "f4")[:, None] - 0.5)


def node_places(modes: Modes, matrices: Array, amplitudes: Array) -> Array:
    """Return where each frame's nodes go, as (n, d, nodes) shares of the domain's sides."""
    nodes = modes.nodes
    starts = nodes.points(nodes.to_index, np.float32)
    ends, matrices = np.tile(starts, (len(matrices), 1, 1)), matrices.copy()
    for number, own in enumerate(amplitudes):
        for part in modes.maps(matrices[number], own):
            if isinstance(part, AffineMap):
                matrices[number] = part.matrix
            else:
                part.trace(ends[number])
    ends[..., nodes.ndim] = 1
    to_shares = nodes.to_index[:-1] / (np.array(nodes.shape)[:, None] - 1)
    whole = (to_shares @ matrices @ nodes.to_world).astype(np.float32)
    return np.einsum("nij,njp->nip", whole, ends[..., : nodes.ndim + 1].transpose(0, 2, 1).copy())


class Fitter:
    """Fits frames to one reference. A mode's `variance` over the movie is its prior."""

    def __init__(self, bands: list[Band], shifts: Modes, modes: Modes, variances: Array) -> None:
        self.bands, self.shifts, self.modes, self.variances = bands, shifts, modes, variances
        self.velocities = np.concatenate([shifts.velocities, modes.velocities])
        self._settled = _SETTLED * bands[0].grid.spacing.min()
        # The shift is free. Its variance only keeps a coarse band from throwing it far.
        free = variances.sum() + bands[0].grid.spacing.min() ** 2
        self._deviations = np.sqrt(np.append(np.full(len(shifts), free), variances))
        own = np.array([hessian(self.velocities, [band]) for band in bands])
        self._stages = [self._factored(own[first:].sum(0)) for first in range(len(bands))]
        self.hessian, self._tensors = own.sum(0), np.sum([band.tensors for band in bands], 0)
        self._flat = self.velocities.reshape(len(self.velocities), -1)

    def _factored(self, hessian: Array) -> tuple[Array, Array]:
        """Return the eigenvalues and vectors, in the prior's standard deviations."""
        values, vectors = np.linalg.eigh(hessian * np.outer(self._deviations, self._deviations))
        return values.clip(0), vectors * self._deviations[:, None]

    def fit(self, frames: Sequence[Array], matrices: Array) -> Fits:
        """Descend from the shifts in `matrices`: on the coarsest band first, in the end on all."""
        ones, pulls = np.ones(len(matrices)), np.zeros((len(matrices), self._flat.shape[1]), "f4")
        amplitudes = np.zeros((len(matrices), len(self.modes)))
        fits = Fits(matrices.copy(), amplitudes, ones, ones.copy(), ones.copy(), pulls)
        left = np.arange(len(matrices))
        coarse = range(len(frames) - 1, 0, -1) if len(self.modes) else ()
        for first in (*coarse, *[0] * _MOST_STEPS):
            which = left if len(left) < len(ones) else slice(None)
            bands = [band[which] for band in frames[first:]]
            found, lengths = self._stepped(
                self._compared(bands, Fits(*(f[which] for f in fits))), first
            )
            for whole, part in zip(fits, found, strict=True):
                whole[which] = part
            if not (first or len(left := left[lengths > self._settled])):
                break
        return fits

    def _compared(self, frames: Sequence[Array], fits: Fits) -> Fits:
        """Compare the frames with the reference, in as many of its coarsest bands as they have."""
        places = node_places(self.modes, fits.matrices, fits.amplitudes)
        pulls, sums = np.zeros_like(fits.pulls), np.zeros((4, len(places)))
        signal, whole = np.full(len(places), 1e-30), 1e-30
        for values, band in zip(frames, self.bands[-len(frames) :], strict=True):
            differences = warped(values, band, places)
            own = subtract(differences, band.values, band.weight, fits.gains)
            pulls -= band.lattice.gather(differences, band.weighted_slopes).reshape(pulls.shape)
            sums += band.signal * own
            signal, whole = signal + band.signal**2 * own[2], whole + band.whole_weight
        cross, moved, fixed, reached = sums
        scores, gains = cross / (np.sqrt(moved * fixed) + 1e-30), cross / signal
        return Fits(*fits[:2], scores, reached / whole, np.maximum(gains, _LEAST_GAIN), pulls)

    def noise_excess(self, frames: Sequence[Array], fits: Fits, velocities: Array) -> float:
        """Return how much harder noise pulls on these modes than the weights expect.

        What the fits left is tried on the slopes of another part of the reference, where it can
        show no motion and has not been fitted.
        """
        places = node_places(self.modes, fits.matrices, fits.amplitudes)
        pulls = np.zeros_like(fits.pulls)
        decoys = [band.decoy() for band in self.bands]
        for values, band, decoy in zip(frames, self.bands, decoys, strict=True):
            differences = warped(values, band, places)
            subtract(differences, band.values, band.weight, fits.gains)
            pulls += decoy.lattice.gather(differences, decoy.weighted_slopes).reshape(pulls.shape)
        on_modes = pulls @ velocities.reshape(len(velocities), -1).T
        return float(np.mean(on_modes**2) / (hessian(velocities, decoys).diagonal().mean() + 1e-30))

    def _stepped(self, fits: Fits, first: int) -> tuple[Fits, Array]:
        """Take a step on the bands from `first` on. Also return its lengths."""
        (values, vectors), count, gains = self._stages[first], len(self.shifts), fits.gains[:, None]
        # Not by BLAS, whose threads would get in the way of the other frames.
        downhill = gains * np.einsum("np,kp->nk", fits.pulls, self._flat)
        downhill[:, count:] -= fits.amplitudes / self.variances
        scaled = np.einsum("nk,kj->nj", downhill, vectors) / (gains**2 * values + 1)
        steps = np.einsum("nj,kj->nk", scaled, vectors)
        shifts = self.shifts.motions(steps[:, :count])
        if not first:
            moves = np.einsum("nk,kp->np", (gains * steps).astype("f4"), self._flat)
            by_node = moves.reshape(len(moves), *self._tensors.shape[1:])
            relief = np.einsum("ijp,njp->nip", self._tensors, by_node)
            fits.pulls[...] -= relief.reshape(moves.shape)
        matrices = fits.matrices + fits.matrices @ shifts
        amplitudes = fits.amplitudes + steps[:, count:]
        return Fits(matrices, amplitudes, *fits[2:]), np.linalg.norm(steps, axis=1)
