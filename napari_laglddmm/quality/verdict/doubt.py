"""Where a map is not to be trusted: no structure, no overlap, or disagreement."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine, to_lanes
from napari_laglddmm.numerics.interpolation.resampling import blur
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.agreement.measure import SCALES, Overlay, PyramidPair
from napari_laglddmm.solver.state import SolverState

# The map is drawn on the finest of these scales that has this score.
_SCALES, CLEAR_SCORE = {2: SCALES[2][:0:-1], 3: (40, 20)}, 0.6
# A patch whose directions vary by less than this has no structure.
_BLANK_ENERGY = 0.05


@dataclass(frozen=True)
class LocalAgreement:
    """The measure patch by patch. The fields lie on `grid`, and run from 0 to 1."""

    grid: Grid
    overlap: Array
    structure: Array
    mismatch: Array
    """0 where the images agree as well as they do in the better half of the patches."""
    typical: float
    """The score of that half."""

    @property
    def doubt(self) -> Array:
        within = self.structure * self.mismatch + (1 - self.structure) / 2
        return (1 - self.overlap**2 * (1 - within)).astype(np.float32)

    def at(self, field: Array, points: Array) -> Array:
        """Return one of the fields at world points."""
        return sample_linear(field, to_lanes(apply_affine(self.grid.to_index, points), field.dtype))

    def largest_mismatch(self) -> tuple[float, Array]:
        """Return the largest connected part that does not match: its share, and its centre."""
        structured = self.structure * self.overlap
        regions, _ = label(structured * self.mismatch > 0.5)
        sizes = np.bincount(regions.ravel(), structured.ravel() * (regions.ravel() > 0))
        centre = np.argwhere(regions == sizes.argmax()).mean(0)
        share = sizes.max() / (structured.sum() + 1e-6)
        return float(share), apply_affine(self.grid.to_world, centre)


def local_agreement(pair: PyramidPair, state: SolverState) -> LocalAgreement:
    """Compare the reference with the template under a finished map."""
    for scale in _SCALES[pair.ndim]:
        (overlay,) = pair.overlays(state.matrix, [scale], np.inf)
        found = _on_patches(overlay, state)
        if found.typical > CLEAR_SCORE:
            break
    return found


def _on_patches(overlay: Overlay, state: SolverState) -> LocalAgreement:
    def field(values: Array) -> Array:
        return values.reshape(overlay.counts).astype(np.float32)

    warped, weight = overlay.warped(state.matrix, state.flow)
    agreement, axes = overlay.measure(warped, weight), tuple(range(overlay.grid.ndim))
    product, energy = (blur(field(part), 1 / 8) for part in agreement.local)
    overlap, correlation = field(weight.mean(axes)), product / (energy + 1e-6)
    noise = overlay.moving.image.noise + overlay.fixed.image.noise
    variance = field(warped.var(axes) + overlay.values.var(axes))
    # What agrees is no noise, whatever the estimate says.
    above_noise = np.maximum(variance / (noise + 1e-12) - 0.5, correlation.clip(0) ** 2)
    structure = np.minimum(energy / (_BLANK_ENERGY * weight[..., 0].size), above_noise).clip(0, 1)
    counted = correlation[structure * overlap > 0.5]
    typical = float(np.median(counted)) if counted.size else 0.0
    mismatch = np.clip(1 - correlation / max(typical, CLEAR_SCORE), 0, 1)
    patches = overlay.grid.resized(overlay.counts)
    return LocalAgreement(patches, overlap, structure, mismatch, typical)
