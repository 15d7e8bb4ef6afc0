"""Where a map is not to be trusted: no structure, no overlap, or disagreement."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine, to_lanes
from napari_laglddmm.numerics.interpolation.resampling import gaussian
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.agreement.measure import SCALES, Overlay, PyramidPair
from napari_laglddmm.solver.prepared import PreparedPair
from napari_laglddmm.transforms.maps import FlowMap

# The doubt is drawn on the finest of these scales that has this score.
_SCALES, CLEAR_SCORE = {2: SCALES[2][:0:-1], 3: (52, 26)}, 0.6
# No fit to unrelated images reaches this score in half of the patches.
CLOSE_MATCH = 0.9
# Directions that vary by less than this are no structure.
BLANK_ENERGY, _BEST = 0.05, 0.9
_PART = {2: 0.5, 3: 2}


@dataclass(frozen=True)
class LocalAgreement:
    """The measure's local map. The fields lie on `grid`, and run from 0 to 1."""

    grid: Grid
    overlap: Array
    structure: Array
    mismatch: Array
    """0 where the images agree as well as they do in the better half of the structure."""
    typical: float
    best: float
    """The scores that half of the structure, and its best tenth, reach."""

    @property
    def doubt(self) -> Array:
        within = self.structure * self.mismatch + (1 - self.structure) / 2
        return (1 - self.overlap**2 * (1 - within)).astype(np.float32)

    def closeness(self, has_bent: bool) -> float:
        """Return what the images show they can reach. A flow can force a small part to match."""
        return self.typical if has_bent else self.best

    def at(self, field: Array, points: Array) -> Array:
        """Return one of the fields at world points."""
        return sample_linear(field, to_lanes(apply_affine(self.grid.to_index, points), field.dtype))

    @cached_property
    def largest_mismatch(self) -> tuple[float, Array]:
        """The largest connected part that does not match: its share, and its centre."""
        structured = self.structure * self.overlap
        # Unblurred, thin seams would join up across a whole volume.
        widths = np.full(self.grid.ndim, _PART[self.grid.ndim])
        regions, _ = label(gaussian(structured * self.mismatch, widths) > 0.5)
        sizes = np.bincount(regions.ravel(), structured.ravel() * (regions.ravel() > 0))
        centre = np.argwhere(regions == sizes.argmax()).mean(0)
        share = sizes.max() / (structured.sum() + 1e-6)
        return float(share), apply_affine(self.grid.to_world, centre)


def local_agreements(
    pair: PreparedPair, matrix: Array, flow: FlowMap | None
) -> Iterator[LocalAgreement]:
    """Compare the reference with the template under a finished map, on ever coarser scales."""
    pyramids = PyramidPair.of(pair.template, pair.reference)
    for scale in _SCALES[pyramids.ndim]:
        (overlay,) = pyramids.overlays(matrix, [scale], np.inf)
        yield _on_cells(overlay, *overlay.warped(matrix, flow))


def _on_cells(overlay: Overlay, warped: Array, weight: Array) -> LocalAgreement:
    (score, energy), overlap = overlay.local(warped, weight), overlay.window_means(weight)
    noise = overlay.moving.image.noise + overlay.fixed.image.noise
    variance = np.var([warped, overlay.values], tuple(range(1, warped.ndim))).sum(0)
    above_noise = np.broadcast_to(np.clip(variance / (noise + 1e-12) - 0.5, 0, 1), weight.shape)
    # What agrees is no noise, whatever the estimate says.
    above_noise = np.maximum(overlay.window_means(above_noise), score.clip(0) ** 2)
    structure = np.minimum(energy / BLANK_ENERGY, above_noise).clip(0, 1)
    counted = score[structure * overlap > 0.5]
    typical, best = np.quantile(counted if counted.size else [0], [0.5, _BEST]).tolist()
    mismatch = np.clip(1 - score / max(typical, CLEAR_SCORE), 0, 1)
    grid = overlay.grid.resized(score.shape)
    return LocalAgreement(grid, overlap, structure, mismatch, typical, best)
