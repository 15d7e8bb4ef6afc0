"""Turns `Settings` into a `Plan`. Every part that has a name is chosen here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.distances.base import Distance
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.image_model import SPLINE_WIDTHS, ImageModel
from napari_laglddmm.numerics.objective import Evaluation
from napari_laglddmm.numerics.optimizers.gauss_newton import check_assembly
from napari_laglddmm.numerics.own_parts.distance import distance_of, strength
from napari_laglddmm.numerics.own_parts.regularizer import Spectrum, spectrum_of
from napari_laglddmm.numerics.regularizers.base import Regularizer
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.alignment.initial import InitialAlignment, initial_alignment
from napari_laglddmm.solver.alignment.shifts import SAME
from napari_laglddmm.solver.models import IntensityModel, Model, model_of
from napari_laglddmm.solver.prepared import Channel, PreparedPair
from napari_laglddmm.solver.schemes.base import Level, Scheme
from napari_laglddmm.solver.schemes.bound import JacobianBound
from napari_laglddmm.solver.schemes.descent import Step, gauss_newton, lbfgs
from napari_laglddmm.solver.schemes.paper import PaperScheme
from napari_laglddmm.solver.schemes.robust import RobustScheme
from napari_laglddmm.solver.schemes.safeguards import AutomaticAlpha, AutomaticSteps, Safeguard

_ALPHA_PER_ORDER = 8.0
# Of the noise in the two images' difference.
_ALPHA_PER_NOISE_VARIANCE = 0.5
# A landmark that misses by one cell costs as much as this many cells stretched by their length.
_LANDMARK_STIFFNESS = 200.0
# Drawn outlines are jagged. At full weight they reach the bound, and alpha rises everywhere.
_LABEL_SHARE = 0.1


class Comparison(NamedTuple):
    """How one pair of images enters the objective."""

    model: Model
    distance: Distance
    weight: float = 1.0
    holds_labels: bool = False


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the solver does on one pair. Fields without a comment are as in `Settings`."""

    scheme: Scheme
    levels: list[Level]
    main: Comparison
    channels: tuple[Comparison, ...]
    """One for each of the pair's channels."""
    regularizer: str | Regularizer
    spectrum: Spectrum
    time_intervals: int
    time_smoothness: float
    bound: JacobianBound
    optimizer: Callable[[Evaluation, Scheme, float], Step]
    alignment: InitialAlignment
    alpha: float
    """The initial alpha."""
    adapts_alpha: bool
    steps: int
    """The initial count of time steps."""
    adapts_steps: bool
    weakest_alpha: float
    """The alpha below which noise would be fitted."""
    alpha_unit: float
    """The factor by which alpha differs from its value for normalised lengths."""
    landmark_stiffness: float
    """The weight of a landmark's squared miss, beside a distance summed over cells."""
    skips_cells: bool = True

    def safeguards(self, level: Level, voxels: Grid) -> list[Safeguard]:
        """Return what adapts the time steps and alpha on a level. The last is held to `voxels`."""
        steps = AutomaticSteps(level, voxels if level.coarseness == 1 else level.image)
        return [steps] * self.adapts_steps + [AutomaticAlpha(self.bound)] * self.adapts_alpha


def scheme_of(settings: Settings) -> Scheme:
    scheme = {"robust": RobustScheme, "paper": PaperScheme}[settings.scheme]
    width = SPLINE_WIDTHS[settings.image_model]
    theta = settings.spline_smoothing if settings.image_model == "spline" else None
    shared = settings.model_dump(include={field.name for field in fields(scheme)})
    shared["image_model"] = ImageModel(width, scheme.outside, theta)
    return scheme(**shared)


def align(pair: PreparedPair, settings: Settings, checkpoint: Checkpoint) -> InitialAlignment:
    """Find the pre-alignment that the settings ask for, and the edges of the views."""
    model, asked = model_of(settings), settings.prealign
    motion = None if asked == "none" else _given(asked, model.default_motion)
    find_views = scheme_of(settings).adapts_to_images and model.outside_value is None
    found = initial_alignment(pair, motion, settings.mirror, find_views, checkpoint)
    # A small motion is left to the flow, which carries no mass across the border.
    is_small = model.keeps_total and asked == "auto" and found.is_within(SAME)
    return found.unmoved() if is_small else found


def make_plan(
    pair: PreparedPair, settings: Settings, alignment: InitialAlignment, distances: Sequence[Any]
) -> Plan:
    """`distances` are those of the main pair and of each channel."""
    model, scheme, grid = model_of(settings), scheme_of(settings), pair.reference.grid
    aligned = replace(pair, template=pair.template.moved(np.linalg.inv(alignment.matrix)))
    levels = scheme.levels(aligned, _given(settings.levels, None))
    unknowns = (settings.time_intervals + 1, grid.ndim, *levels[-1].velocity.shape)
    check_assembly(settings.preconditioner, unknowns)
    is_newton = settings.optimizer == "gauss-newton" or settings.preconditioner != "spectral"

    distance, *others = map(distance_of, distances)
    diffusion_alpha = _diffusion_alpha(pair, distance)
    length = pair.reference.normal_length / pair.length_unit
    factor, order = spectrum = spectrum_of(settings.regularizer, grid.ndim, length)
    alpha_unit = length ** (2 * order - 2) / factor
    # A higher order resists long waves less, and needs more weight to hold the coarse levels.
    weakest = diffusion_alpha * alpha_unit * _ALPHA_PER_ORDER ** (order - 1)
    return Plan(
        scheme=scheme,
        levels=levels,
        main=Comparison(model, distance),
        channels=tuple(
            _comparison(channel, model, own, diffusion_alpha)
            for channel, own in zip(pair.channels, others, strict=True)
        ),
        **{n: getattr(settings, n) for n in ("regularizer", "time_intervals", "time_smoothness")},
        spectrum=spectrum,
        bound=JacobianBound(settings.jacobian_bound, abs(float(np.linalg.det(alignment.matrix)))),
        optimizer=partial(gauss_newton, settings.preconditioner) if is_newton else lbfgs,
        alignment=alignment,
        alpha=_given(settings.alpha, weakest),
        adapts_alpha=settings.alpha == "auto",
        steps=_given(settings.time_steps, max(settings.time_intervals, 1)),
        adapts_steps=settings.time_steps == "auto",
        weakest_alpha=weakest,
        alpha_unit=alpha_unit,
        landmark_stiffness=settings.landmark_weight * _LANDMARK_STIFFNESS * diffusion_alpha,
    )


def _diffusion_alpha(pair: PreparedPair, distance: Distance) -> float:
    fixed = pair.reference
    return strength(distance, fixed.values, fixed.weight, fixed.grid.spacing) * max(
        distance.weakest_alpha[fixed.grid.ndim] * pair.intensity_range**2,
        _ALPHA_PER_NOISE_VARIANCE * (pair.template.noise + pair.reference.noise),
    )


def _comparison(channel: Channel, model: Model, distance: Distance, alpha: float) -> Comparison:
    """At a weight of 1, an image counts against the regulariser as it would if it were alone."""
    weight = channel.weight * alpha / _diffusion_alpha(channel.pair, distance)
    if channel.holds_labels:
        return Comparison(IntensityModel(), distance, _LABEL_SHARE * weight, True)
    return Comparison(model, distance, weight)


def _given(value: Any, automatic: Any) -> Any:
    return automatic if value == "auto" else value
