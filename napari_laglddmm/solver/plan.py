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
from napari_laglddmm.numerics.motions import onto_axis
from napari_laglddmm.numerics.objective import Evaluation
from napari_laglddmm.numerics.optimizers.gauss_newton import check_assembly
from napari_laglddmm.numerics.own_parts.distance import distance_of, strength
from napari_laglddmm.numerics.own_parts.regularizer import Spectrum, spectrum_of
from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.numerics.regularizers.base import Regularizer
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.agreement.measure import MOST_CELLS
from napari_laglddmm.solver.alignment.initial import MOTIONS, InitialAlignment, initial_alignment
from napari_laglddmm.solver.alignment.search import Scope
from napari_laglddmm.solver.alignment.shifts import SAME
from napari_laglddmm.solver.models import IntensityModel, Model, model_of
from napari_laglddmm.solver.prepared import Channel, PreparedPair
from napari_laglddmm.solver.schemes.base import JacobianBound, Level, Scheme
from napari_laglddmm.solver.schemes.descent import Step, gauss_newton, lbfgs
from napari_laglddmm.solver.schemes.paper import PaperScheme
from napari_laglddmm.solver.schemes.robust import RobustScheme
from napari_laglddmm.solver.schemes.safeguards import AutomaticAlpha, AutomaticSteps, Safeguard

_ALPHA_PER_ORDER = 8.0
# Of the noise in the two images' difference.
_ALPHA_PER_NOISE_VARIANCE = 0.5
# A landmark that misses by one cell costs as much as this many cells stretched by their length.
# In a local correction it overrules the images, which the start has matched already.
_LANDMARK_STIFFNESS = (200.0, 200_000.0)
# Drawn outlines are jagged. At full weight they reach the bound, and alpha rises everywhere.
_LABEL_SHARE = 0.1
# What "incompressible" promises.
VOLUME_BOUND = 1.03
# Beyond the velocity's cells neither a volume nor a shape is kept.
_LEAST_PADDING = 0.1
_WITHOUT_FLOW = {"regularizer": "diffusion", "time_intervals": 0, "preconditioner": "spectral"}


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
    """The initial count of time steps. Too few would keep a local correction from being steep."""
    adapts_steps: bool
    weakest_alpha: float
    """The alpha below which noise would be fitted."""
    alpha_unit: float
    """The factor by which alpha differs from its value for normalised lengths."""
    landmark_stiffness: float
    """The weight of a landmark's squared miss, beside a distance summed over cells."""
    motion: str
    keeps_volume: bool
    """Whether the velocity has no divergence."""

    @property
    def bends(self) -> bool:
        return self.motion == "deformable"

    def bound_on(self, level: Level) -> JacobianBound:
        """A volume is kept only over whole velocity cells, so only the last level is held to it."""
        is_tight = self.keeps_volume and level.coarseness == 1
        return JacobianBound(min(self.bound.factor, VOLUME_BOUND), 1) if is_tight else self.bound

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
    model, asked, motion = model_of(settings), settings.prealign, _prealignment(pair, settings)
    find_views = scheme_of(settings).adapts_to_images and model.outside_value is None
    found = initial_alignment(pair, motion, scope_of(settings), find_views, checkpoint)
    if pair.along is not None and (asked == "auto" or settings.motion != "deformable"):
        identity, along = np.eye(len(found.matrix)), onto_axis(pair.reference.grid, pair.along)
        found = replace(found, matrix=identity + along @ (found.matrix - identity))
    # A small motion is left to the flow, which carries no mass across the border.
    is_left = model.keeps_total and asked == "auto" and settings.motion == "deformable"
    return found.unmoved() if is_left and found.is_within(SAME) else found


def _prealignment(pair: PreparedPair, settings: Settings) -> str | None:
    """Return its kind. "auto" is the model's usual one, as far as the limits allow."""
    if settings.prealign != "auto" or pair.within:
        return settings.prealign if settings.prealign in MOTIONS else None
    if settings.motion != "deformable":
        return settings.motion
    is_rigid = pair.pieces or settings.regularizer == INCOMPRESSIBLE
    kind = "rigid" if is_rigid else model_of(settings).default_motion
    return "translation" if kind == "rigid" and pair.along is not None else kind


def scope_of(settings: Settings) -> Scope:
    """A fit that cannot scale is judged among poses that do not."""
    return Scope("rigid" if settings.motion in MOTIONS[:2] else "affine", settings.mirror)


def make_plan(
    pair: PreparedPair, settings: Settings, alignment: InitialAlignment, distances: Sequence[Any]
) -> Plan:
    """`distances` are those of the main pair and of each channel."""
    model, scheme, grid = model_of(settings), scheme_of(settings), pair.reference.grid
    aligned = replace(pair, template=pair.template.moved(np.linalg.inv(alignment.matrix)))
    if (keeps_volume := settings.regularizer == INCOMPRESSIBLE) or pair.pieces:
        scheme = replace(scheme, padding=max(scheme.padding, _LEAST_PADDING))
    levels = scheme.levels(aligned, _given(settings.levels, None))
    if settings.motion != "deformable":
        # The pre-alignment has done the coarse levels, unless it was of a simpler kind.
        if settings.prealign in ("auto", settings.motion) and alignment.candidates:
            levels = [each for each in levels if each.image.size > 2 * MOST_CELLS] or levels[-1:]
        settings, keeps_volume = settings.replace(**_WITHOUT_FLOW), False
    unknowns = (settings.time_intervals + 1, grid.ndim, *levels[-1].velocity.shape)
    check_assembly(settings.preconditioner, unknowns)
    is_newton = settings.optimizer == "gauss-newton" or settings.preconditioner != "spectral"

    distance, *others = map(distance_of, distances)
    diffusion_alpha = _diffusion_alpha(pair, distance)
    landmark_alpha = settings.landmark_weight * diffusion_alpha
    length = pair.reference.normal_length / pair.length_unit
    factor, order = spectrum = spectrum_of(settings.regularizer, grid.ndim, length)
    alpha_unit = length ** (2 * order - 2) / factor
    # A higher order resists long waves less, and needs more weight to hold the coarse levels.
    weakest = diffusion_alpha * alpha_unit * _ALPHA_PER_ORDER ** (order - 1)
    return Plan(
        scheme=scheme,
        levels=levels,
        main=Comparison(model, distance),
        channels=tuple(map(partial(_comparison, model, diffusion_alpha), pair.channels, others)),
        **{n: getattr(settings, n) for n in ("regularizer", "time_intervals", "time_smoothness")},
        spectrum=spectrum,
        bound=JacobianBound(settings.jacobian_bound, abs(float(np.linalg.det(alignment.matrix)))),
        optimizer=partial(gauss_newton, settings.preconditioner) if is_newton else lbfgs,
        alignment=alignment,
        alpha=_given(settings.alpha, weakest),
        adapts_alpha=settings.alpha == "auto",
        steps=_given(settings.time_steps, max(settings.time_intervals, 4 if pair.within else 1)),
        adapts_steps=settings.time_steps == "auto",
        weakest_alpha=weakest,
        alpha_unit=alpha_unit,
        landmark_stiffness=_LANDMARK_STIFFNESS[bool(pair.within)] * landmark_alpha,
        motion=settings.motion,
        keeps_volume=keeps_volume,
    )


def _diffusion_alpha(pair: PreparedPair, distance: Distance) -> float:
    fixed, noise = pair.reference, pair.template.noise + pair.reference.noise
    weakest = distance.weakest_alpha[fixed.grid.ndim] * pair.intensity_range**2
    weakest = max(weakest, _ALPHA_PER_NOISE_VARIANCE * noise)
    return strength(distance, fixed.values, fixed.weight, fixed.grid.spacing) * weakest


def _comparison(model: Model, alpha: float, channel: Channel, distance: Distance) -> Comparison:
    """At a weight of 1, an image counts against the regulariser as it would if it were alone."""
    weight = channel.weight * alpha / _diffusion_alpha(channel.pair, distance)
    if channel.holds_labels:
        return Comparison(IntensityModel(), distance, _LABEL_SHARE * weight, True)
    return Comparison(model, distance, weight)


def _given(value: Any, automatic: Any) -> Any:
    return automatic if value == "auto" else value
