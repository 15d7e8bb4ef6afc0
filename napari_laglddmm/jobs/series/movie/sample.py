"""The sample of frames from which all is decided, and how frames are split into bands."""

from typing import NamedTuple

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.jobs.series.movie.bands import Bands, Frames, band_mask, zero_level
from napari_laglddmm.jobs.series.movie.camera import fixed_view, striped_axes
from napari_laglddmm.jobs.series.movie.source import Source, in_batches
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid

MOST_FRAMES, _FEWEST_FRAMES, _MOST_CELLS = 96, 8, 2**24


class Sample(NamedTuple):
    numbers: Array
    binned: Array
    frames: Frames
    bands: Bands


def sample_of(
    source: Source, grids: list[Grid], mask: Array | None, also: list[int], checkpoint: Checkpoint
) -> Sample:
    """Read evenly spaced frames, and `also` these. Without a mask, an aperture is looked for."""
    size = np.clip(_MOST_CELLS // grids[0].size, _FEWEST_FRAMES, MOST_FRAMES)
    numbers = np.unique([*np.linspace(0, len(source) - 1, size).round(), *also]).astype(int)
    binned, pattern = source.chosen(numbers).read_with_pattern(checkpoint)
    varies = _enough(np.ptp(binned.reshape(len(binned), -1), axis=1) > 0)
    numbers, binned = numbers[varies], binned[varies]
    bands = _bands(binned - pattern, pattern, grids, mask)
    parts = in_batches(
        lambda some: bands.of(binned[some]), np.arange(len(binned)), grids[0].size, checkpoint
    )
    frames = Frames.joined(parts)
    # A shutter may be closed for most of a movie.
    shows = _enough(frames.have_structure)
    return Sample(numbers[shows], binned[shows], frames[shows], bands)


def _bands(clean: Array, pattern: Array, grids: list[Grid], mask: Array | None) -> Bands:
    inside = fixed_view(clean, grids[0]) if mask is None else mask
    masks = [band_mask(inside, grid) for grid in grids]
    return Bands(grids, zero_level(clean) + pattern, masks, striped_axes(clean, clean.mean(0)))


def _enough(is_kept: Array) -> Array | slice:
    """Choose these frames if they are a fair part, and otherwise all."""
    return is_kept if max(len(is_kept) / 5, 2) <= is_kept.sum() < len(is_kept) else slice(None)
