"""Which distance "auto" takes."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.agreement.directions import between
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.agreement import measure
from napari_laglddmm.solver.agreement.measure import STANDARD_ERRORS, Overlay, PyramidPair
from napari_laglddmm.solver.alignment.initial import InitialAlignment
from napari_laglddmm.solver.alignment.search import CLOSE_POSE
from napari_laglddmm.solver.automatic.trial import trial_flow
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.prepared import SMALL_CELLS, PreparedPair

_INTENSITY_BANDS, _LINEAR = 8, 0.99
# The measure flatters the distances that resemble it, so another must gain this many times as much.
_LEAD = 2
# A reversed contrast may show only in thin structures, so these scales are fine ones.
_SCALES = {2: measure.SCALES[2][:1:-1], 3: (52, 104)}


def choose_distances(
    pair: PreparedPair, settings: Settings, alignment: InitialAlignment, checkpoint: Checkpoint
) -> list[str]:
    """Return the distance of the main pair, and that of each channel."""

    def choose(own: PreparedPair, number: int) -> str:
        if settings.distance != "auto":
            return settings.distance
        is_shape = own.is_binary and own.template.has_light_border == own.reference.has_light_border
        if model_of(settings).keeps_total or not settings.normalize or is_shape:
            return "ssd"
        if number not in alignment.distances:
            alone = replace(own, channels=()) if own.channels else own
            bends = settings.motion == "deformable"
            alignment.distances[number] = _for_contrasts(alone, alignment, bends, checkpoint)
        return alignment.distances[number]

    channels = enumerate(pair.channels, 1)
    return [choose(pair, 0), *("ssd" if c.holds_labels else choose(c.pair, n) for n, c in channels)]


def _for_contrasts(
    pair: PreparedPair, alignment: InitialAlignment, bends: bool, checkpoint: Checkpoint
) -> str:
    """Return lncc if the contrast is plainly the same. Otherwise try each on the coarse levels."""
    matrix, pyramids = alignment.matrix, PyramidPair.of(pair.template, pair.reference)
    overlays, polarities = [], []
    for cells in _SCALES[pyramids.ndim]:
        overlays += pyramids.overlays(matrix, [cells], 2 * measure.MOST_CELLS)
        polarities.append(least_polarity(overlays[-1], matrix))
        if polarities[0] > STANDARD_ERRORS:
            warped, _ = overlays[0].warped(matrix)
            # Without shading or a lesion, windows would only add noise to a matrix.
            is_linear = np.corrcoef(warped.ravel(), overlays[0].values.ravel())[0, 1] > _LINEAR
            return "ncc" if is_linear and not bends else "lncc"
    is_reversed = min(polarities) < -STANDARD_ERRORS
    if not bends:
        # Edges that both images have are the sharpest guide. Failing those, intensities are.
        return "ngf" if (alignment.score or 0) > CLOSE_POSE else "mi" if is_reversed else "lncc"
    at_rest, gains = [overlay.agreement(matrix) for overlay in overlays], {}
    # If no flow is borne out, the first stands.
    for name in ("mi", "ngf", "lncc") if is_reversed else ("lncc", "ngf", "mi"):
        flow = trial_flow(pair, alignment, [name], checkpoint)
        reached = [overlay.agreement(matrix, flow) for overlay in overlays]
        gains[name] = max(measure.significance(at_rest, reached) - STANDARD_ERRORS, 0)
    expected, best = next(iter(gains)), max(gains, key=gains.__getitem__)
    return best if gains[best] > _LEAD * gains[expected] else expected


def least_polarity(overlay: Overlay, matrix: Array) -> float:
    """Return by how many standard errors the gradients point the same way, in the worst band.

    The bands are those of either image's intensity. Misalignment alone brings the figure toward
    zero. Only a reversed contrast takes it below.
    """
    warped, weight = overlay.warped(matrix)
    first, second = (overlay.directions(i, weight).normals for i in (warped, overlay.values))
    products, ratios = weight * (first * second).sum(0), []
    for values in (between(i, overlay.grid.ndim, np.add) for i in (warped, overlay.values)):
        shares = np.linspace(0, 1, _INTENSITY_BANDS + 1)
        sample, weights = (a.ravel()[:: a.size // SMALL_CELLS | 1] for a in (values, abs(products)))
        edges = np.quantile(sample, shares, weights=weights + 1e-12, method="inverted_cdf")
        for low, high in pairwise(edges):
            inside = products * ((values >= low) & (values <= high))
            patches = inside.reshape(-1, inside.shape[-1]).sum(0)
            ratios.append(patches.sum() / (np.linalg.norm(patches) + 1e-6))
    return float(min(ratios))
