"""Frames as they are matched: the root of their binned counts, split into octave bands."""

from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from napari_laglddmm.images.pyramids import at_most, axes_to_halve, halved
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import blur, coarsen, fill_gaps, interpolate

# A frame with more cells than the first is binned once, and on until it has at most the second.
_CELLS = {2: (2**16, 2**18), 3: (2**18, 2**20)}
_MOST_BANDS = 4
_OUTSIDE = 0.1
_BORDER, _SIDE_PER_BORDER = 2, 16


@dataclass(frozen=True, eq=False)
class Frames:
    """Several frames, along the first axis of each array. All have the same contrast."""

    bands: list[Array]
    """From fine to coarse. They are NaN along the border."""
    detail: Array
    """All bands together."""

    def __len__(self) -> int:
        return len(self.detail)

    @property
    def are_blank(self) -> Array:
        return np.asarray(~self.detail.reshape(len(self), -1).any(1))

    @property
    def have_structure(self) -> Array:
        """Whether neighbouring cells are more alike than in white noise."""
        rows = self.detail.reshape(len(self), -1)
        return np.asarray(
            np.einsum("ni,ni->n", rows[:, 1:], rows[:, :-1]) > 5 * rows.shape[1] ** 0.5
        )

    def __getitem__(self, which: Any) -> "Frames":
        return Frames([band[which] for band in self.bands], self.detail[which])

    @classmethod
    def joined(cls, parts: list["Frames"]) -> "Frames":
        bands = zip(*(part.bands for part in parts), strict=True)
        return cls([*map(np.concatenate, bands)], np.concatenate([part.detail for part in parts]))


def band_grids(grid: Grid) -> list[Grid]:
    """Return the grid of each band, from fine to coarse."""
    few, most = _CELLS[grid.ndim]
    grids = [at_most(grid, min(max(few, grid.size - 1), most))]
    while len(grids) < _MOST_BANDS and (axes := axes_to_halve(grids[-1])).any():
        grids.append(halved(grids[-1], axes))
    return grids


def binned(frames: Array, grid: Grid) -> Array:
    """Return the frames on a coarser grid. Missing values continue their surroundings."""
    cells = coarsen(frames, grid.shape).copy()
    for frame in cells:
        if not (known := np.isfinite(frame)).all():
            frame[...] = fill_gaps(frame, known) if known.any() else 0
    return cells


def band_mask(inside: Array, grid: Grid) -> Array:
    """Return how much a band's cells count. It reaches a little beyond each of them."""
    return blur(coarsen(inside, grid.shape), 1 / 3) ** 8


def zero_level(frames: Array) -> float:
    """Return the value that stands for no counts. It lies a little below the darkest cells."""
    rows = frames[:: -(-len(frames) // 9)].reshape(-1, frames[0].size)
    lit = rows[np.ptp(rows, axis=1) > 0] if np.ptp(rows, axis=1).any() else rows
    darkest, mean = np.median([np.quantile(lit, 0.001, axis=1), lit.mean(1)], 1)
    return float(darkest - 0.2 * (mean - darkest))


@dataclass(frozen=True, eq=False)
class Bands:
    """Splits binned frames. `zero` is their value without light, and may be an image.

    Across each of the `striped` axes, every row is brought to one level.
    """

    grids: list[Grid]
    zero: Array | float
    masks: list[Array]
    striped: tuple[int, ...] = ()

    def of(self, frames: Array) -> Frames:
        # The root makes the noise of counts equal in the dark and in the light.
        finest = np.sqrt(np.maximum(frames - self.zero, 0), dtype=np.float32)
        if not (inside := self.masks[0] > _OUTSIDE).all():
            # A band reaches across the mask's edge, and the search sees the whole frame.
            finest = np.array([fill_gaps(frame, inside) for frame in finest])
        for across in self.striped:
            finest -= finest.mean(-3 - across, keepdims=True) - finest.mean((-2, -1), keepdims=True)
        axes, bands = np.ones(finest.ndim - 1), []
        lowest = tuple(-(-n // 2) for n in self.grids[-1].shape)
        level = blur(finest, axes / 6)
        for shape, mask in zip(
            [*(g.shape for g in self.grids[1:]), lowest], self.masks, strict=True
        ):
            coarser = blur(coarsen(level, shape), axes / 4)
            bands.append(level - interpolate(coarser, mask.shape))
            level = coarser
        varies = np.ptp(frames.reshape(len(frames), -1), axis=1) > 0
        finest -= interpolate(level, finest.shape[1:])
        _normalise(finest, self.masks[0], varies)
        for band, mask in zip(bands, self.masks, strict=True):
            is_border = _border(mask.shape)
            _normalise(band, mask * ~is_border, varies)
            np.copyto(band, np.nan, where=is_border)
        return Frames(bands, finest)


@cache
def _border(shape: tuple[int, ...]) -> Array:
    """Here a slope passes for detail, in the same place in all frames. It would hold them there."""
    depths = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in shape)
    sides = [depth < min(_BORDER, len(depth) // _SIDE_PER_BORDER) for depth in depths]
    return np.asarray(reduce(np.logical_or.outer, sides))


def _normalise(frames: Array, weight: Array, varies: Array) -> None:
    """Bring each frame's mean square to 1, or to 0 unless it `varies`. Then flatten its peaks."""
    rows = frames.reshape(len(frames), -1)
    size = np.sqrt(np.einsum("ni,ni->n", rows * weight.ravel(), rows) / (weight.sum() + 1e-30))
    rows *= np.divide(1, size, out=np.zeros_like(size), where=varies & (size > 0))[:, None]
    # A cell that flashes would outweigh the whole scene, and be matched to another that does.
    np.tanh(rows, out=rows)
