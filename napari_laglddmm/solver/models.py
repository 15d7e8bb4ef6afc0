"""The two models of what the motion keeps: intensity (equation 2.2) or mass (2.3)."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from napari_laglddmm.images import intensities
from napari_laglddmm.images.intensities import IntensityScale, shared_if_alike
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.interpolation.resampling import coarsen, fill_gaps
from napari_laglddmm.numerics.support import Support
from napari_laglddmm.numerics.transport import (
    IntensityTransport,
    LatticeTransport,
    MassTransport,
    Transport,
)
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.prepared import ROLES, PreparedImage
from napari_laglddmm.solver.schemes.base import Level, Scheme
from napari_laglddmm.transforms.warping import Resampling

Range = tuple[float, float]
_NOTABLE_GAIN = 5e-3


class Model(ABC):
    """All that differs between the two, from scaling the inputs to drawing the result."""

    keeps_total: ClassVar[bool]
    """Whether a moved value is multiplied by the Jacobian. No cell can then be skipped."""
    default_motion: ClassVar[str]
    resampling: ClassVar[Resampling]
    sharp_resampling: ClassVar[Resampling]
    outside_value: ClassVar[float | None]
    """The value beyond the image's border, if that is known."""
    value_limits: ClassVar[Range]
    bytes_per_voxel: ClassVar[int]

    @abstractmethod
    def scaling(
        self, images: list[PreparedImage], ranges: list[Range], scheme: Scheme, normalize: bool
    ) -> tuple[list[IntensityScale], float, list[str]]:
        """Return each image's scale, the span of the raw values, and notes for the user."""

    @abstractmethod
    def transport(
        self, template: PreparedImage, volume: float, level: Level, scheme: Scheme, needed: Array
    ) -> Transport:
        """Return `u(v)` for a template that the pre-alignment has compressed `volume` times.

        It may be left out on the cells where it is not `needed`.
        """

    @abstractmethod
    def target(self, reference: PreparedImage, level: Level, scheme: Scheme) -> Array:
        """Return what `u(v)` should equal."""

    def warped_range(self, template: Range, reference: Range) -> Range:
        """Return the range in which the warped template's values are expected."""
        return reference if self.keeps_total else template

    def scaled(self, image: PreparedImage, scale: IntensityScale) -> PreparedImage:
        """Return the image on the solver's scale, with harmless values where it does not count."""
        values, fill = image.values, self.outside_value
        if image.weight is not None:
            known = image.weight > 0
            values = fill_gaps(values, known) if fill is None else np.where(known, values, fill)
        values = scale.apply(values)
        return replace(image, values=values, noise=intensities.noise_variance(values, image.weight))


class IntensityModel(Model):
    keeps_total, default_motion = False, "affine"
    resampling, sharp_resampling = "linear", "cubic"
    outside_value, value_limits, bytes_per_voxel = None, (0.0, 1.0), 125

    def scaling(
        self, images: list[PreparedImage], ranges: list[Range], scheme: Scheme, normalize: bool
    ) -> tuple[list[IntensityScale], float, list[str]]:
        shared = [IntensityScale(a, b - a, self.value_limits) for a, b in shared_if_alike(*ranges)]
        span = max(high - low for low, high in ranges)
        return shared if normalize else [IntensityScale(0.0, 1.0)] * 2, span, []

    def transport(
        self, template: PreparedImage, volume: float, level: Level, scheme: Scheme, needed: Array
    ) -> Transport:
        coarse = template.at_resolution_of(level.image)
        parts = coarse.values, scheme.image_model, coarse.grid, level.image, level.velocity
        if not scheme.traces_lattice:
            return IntensityTransport(*parts)
        return LatticeTransport(*parts, Support(needed))

    def target(self, reference: PreparedImage, level: Level, scheme: Scheme) -> Array:
        return scheme.image_model.at_centres(coarsen(reference.values, level.image.shape))


class MassModel(Model):
    keeps_total, default_motion = True, "rigid"
    resampling = sharp_resampling = "mass"
    outside_value, value_limits, bytes_per_voxel = 0.0, (-np.inf, np.inf), 160

    def scaling(
        self, images: list[PreparedImage], ranges: list[Range], scheme: Scheme, normalize: bool
    ) -> tuple[list[IntensityScale], float, list[str]]:
        both = zip(ROLES, images, strict=True)
        totals = [intensities.total_mass(i.counted_values, i.grid.cell_volume, r) for r, i in both]
        gain = totals[1] / totals[0] if scheme.balances_mass else 1.0
        note = (
            f"The reference's total is {gain:.4g} times the template's. The template was "
            "scaled by that for the fit; the result keeps its own total."
        )
        span = max(ranges[0][1] * gain, ranges[1][1])
        unit = span if normalize else 1.0
        scales = [IntensityScale(0.0, unit / gain), IntensityScale(0.0, unit)]
        return scales, span, [note] if abs(gain - 1) > _NOTABLE_GAIN else []

    def transport(
        self, template: PreparedImage, volume: float, level: Level, scheme: Scheme, needed: Array
    ) -> Transport:
        cut = scheme.particles(template, level)
        return MassTransport(cut.values * volume, cut.grid, level.image, level.velocity)

    def target(self, reference: PreparedImage, level: Level, scheme: Scheme) -> Array:
        return scheme.mass_target(reference, level)


def model_of(settings: Settings) -> Model:
    return {"intensity": IntensityModel, "mass": MassModel}[settings.model]()
