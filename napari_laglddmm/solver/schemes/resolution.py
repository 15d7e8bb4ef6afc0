"""How fine the velocity gets under automatic alpha. Not in the paper."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from napari_laglddmm.numerics.distances.base import Distance
from napari_laglddmm.numerics.flow import LARGEST_VELOCITY_CELL
from napari_laglddmm.solver.evidence.held_out import Band, Finding, judge_fit, together
from napari_laglddmm.solver.prepared import PreparedPair
from napari_laglddmm.solver.schemes.base import Level, Scheme
from napari_laglddmm.transforms.maps import FlowMap

# Where no level found real motion, alpha is raised by this factor.
_STILL_STIFFNESS = 10.0
# Each fit that is discarded doubles alpha, up to this factor. One that is confirmed resets it.
_MOST_STIFFENING = 4.0
# The better the images' detail has agreed, the steeper the velocity may be. Detail that has no
# counterpart would tear the map.
_AGREEMENTS, _FREE_SLOPES = (0.6, 0.75), {2: (1.2, 1.2), 3: (0.6, 1.7)}
# Where a cell averages this many voxels, a window spans whole organs and their shading rules it.
_SHADED_VOXELS = 400


class FixedResolution:
    """Takes the levels and their fits as they come."""

    def level(self, planned: Level) -> tuple[Level, float]:
        """Return the level to solve on, and the factor on its weakest alpha."""
        return planned, 1.0

    def kept(self, planned: Level, before: FlowMap | None, after: FlowMap) -> FlowMap | None:
        """Return the flow that the next level starts from."""
        return after


class TestedResolution(FixedResolution):
    """Tests each level's fit on the finer ones, and sets the next level's stiffness by that.

    The last level gets the finest velocity that the tests bore out.
    """

    def __init__(
        self,
        pair: PreparedPair,
        levels: list[Level],
        scheme: Scheme,
        distance: type[Distance],
        guards_start: bool,
        channel_distances: Sequence[type[Distance]] = (),
    ) -> None:
        self._levels, self._scheme, self._distance = levels, scheme, distance
        # Under squared differences, a coarse fit lowers the very distance that finer levels have.
        self._guards_start = guards_start and (distance.is_local or distance.across_contrasts)
        signed = not distance.across_contrasts
        self._band = lru_cache(3)(partial(Band, pair.template, pair.reference, signed=signed))
        self._channel_bands = [
            lru_cache(3)(
                partial(Band, c.pair.template, c.pair.reference, signed=not d.across_contrasts)
            )
            for c, d in zip(pair.channels, channel_distances, strict=True)
        ]
        self._findings: list[Finding] = []
        self._stiffness = 1.0
        detail, plain = self._band(levels[:2][-1].image).compare(None, None)
        # Plain values agree better than detail does, unless a bias field lies on one image.
        self._has_bias = distance.is_local and plain.before < detail.before
        self._is_shaded, self._agreement = self._has_bias, detail.before

    @property
    def _has_moved(self) -> bool:
        return any(finding.moved for finding in self._findings)

    def level(self, planned: Level) -> tuple[Level, float]:
        slope = float(np.interp(self._agreement, _AGREEMENTS, _FREE_SLOPES[planned.image.ndim]))
        if planned is not self._levels[-1]:
            is_coarse = self._levels[-1].image.size > _SHADED_VOXELS * planned.image.size
            shaded = self._is_shaded or (is_coarse and not self._findings)
            level = replace(
                planned, removes_shading=shaded and self._distance.is_local, free_slope=slope
            )
            return level, self._stiffness
        for band in (self._band, *self._channel_bands):
            band.cache_clear()
        cells = [level.image.spacing.min() for level in self._levels]
        moved = [cells[i] for i, finding in enumerate(self._findings) if finding.moved]
        shared = [cells[i + 1] for i, finding in enumerate(self._findings) if finding.shared]
        cell = max(min(moved, default=2 * cells[0]), min(shared, default=cells[0]))
        # Nothing can test the last level's own cells, so they follow the level before it.
        shrink = 1 if cell <= cells[-2:][0] or not self._findings else round(cell / cells[-1])
        shrink = max(shrink, self._distance.finest_cell, self._scheme.velocity_shrink)
        level = self._scheme.level(planned.image, planned.image, min(shrink, LARGEST_VELOCITY_CELL))
        level = replace(level, removes_shading=self._has_bias, free_slope=slope)
        return level, _STILL_STIFFNESS if self._findings and not moved else self._stiffness

    def kept(self, planned: Level, before: FlowMap | None, after: FlowMap) -> FlowMap | None:
        seen, *unseen = self._levels[self._levels.index(planned) :][:3]
        if not unseen:
            return after
        # Until motion is found, a fit must beat rest: undoing the last level's errors is no motion.
        baseline = before if self._has_moved else None
        finding = together(
            [
                judge_fit([band(level.image) for level in (seen, *unseen)], baseline, after)
                for band in (self._band, *self._channel_bands)
            ]
        )
        self._findings.append(finding)
        self._agreement = max(self._agreement, finding.agreement)
        if len(unseen) == 1 and not self._has_moved:
            return None
        # Only a start that is known to be good is worth more than the fit.
        discarded = finding.harmful and self._guards_start
        if discarded:
            self._stiffness = min(2 * self._stiffness, _MOST_STIFFENING)
            self._is_shaded = True
        elif finding.confirmed:
            self._stiffness = 1.0
        return baseline if discarded else after
