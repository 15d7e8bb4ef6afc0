"""Turns `Settings` into a `Plan`. Every part that has a name is chosen here."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.numerics.interpolation.image_model import SPLINE_WIDTHS, ImageModel
from napari_laglddmm.numerics.objective import Evaluation
from napari_laglddmm.numerics.optimizers.gauss_newton import check_assembly
from napari_laglddmm.numerics.regularizers import REGULARIZERS
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.descent import Step, gauss_newton, lbfgs
from napari_laglddmm.solver.models import IntensityModel, Model, model_of
from napari_laglddmm.solver.prepared import Channel, PreparedPair, normal_length
from napari_laglddmm.solver.schemes.base import Level, Scheme
from napari_laglddmm.solver.schemes.paper import PaperScheme
from napari_laglddmm.solver.schemes.robust import RobustScheme
from napari_laglddmm.solver.survey.first_look import Survey, kind_of, survey_pair

_ALPHA_PER_ORDER = 8.0
# Of the noise in the two images' difference.
_ALPHA_PER_NOISE_VARIANCE = 0.5
# A landmark that misses by one cell costs as much as this many cells stretched by their length.
_LANDMARK_STIFFNESS = 200.0
# Drawn outlines are jagged. With their full pull they reach the bound, and alpha rises everywhere.
_LABEL_SHARE = 0.1


class Comparison(NamedTuple):
    """How one pair of images enters the objective."""

    model: Model
    distance: str
    weight: float = 1.0
    holds_labels: bool = False


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the solver does on one pair. Fields without a comment are as in `Settings`."""

    model: Model
    scheme: Scheme
    levels: list[Level]
    distance: str
    channels: tuple[Comparison, ...]
    """One for each of the pair's channels."""
    regularizer: str
    time_intervals: int
    time_smoothness: float
    jacobian_bound: float
    optimizer: Callable[[Evaluation, Scheme, float], Step]
    motion_is_optional: bool
    """Whether a pre-alignment that gains little is left out."""
    survey: Survey
    alpha: float
    """The initial alpha."""
    adapts_alpha: bool
    steps: int
    """The initial count of time steps."""
    adapts_steps: bool
    diffusion_alpha: float
    """The alpha below which the diffusion regulariser would let noise be fitted."""
    weakest_alpha: float
    """The same for the regulariser in use."""
    alpha_unit: float
    """The factor by which alpha differs from its value for normalised lengths."""
    landmark_stiffness: float
    """The weight of a landmark's squared miss, beside a distance summed over cells."""


def scheme_of(settings: Settings) -> Scheme:
    scheme = {"robust": RobustScheme, "paper": PaperScheme}[settings.scheme]
    width = SPLINE_WIDTHS[settings.image_model]
    theta = settings.spline_smoothing if settings.image_model == "spline" else None
    shared = settings.model_dump(include={field.name for field in fields(scheme)})
    shared["image_model"] = ImageModel(width, scheme.outside, theta)
    return scheme(**shared)


def survey_for(pair: PreparedPair, settings: Settings, checkpoint: Checkpoint) -> Survey:
    """Look at the images, as far as the settings leave anything to be found out."""
    model = model_of(settings)
    motion = (
        None if settings.prealign == "none" else _given(settings.prealign, model.default_motion)
    )
    find_views = scheme_of(settings).adapts_to_images and model.outside_value is None
    if not (motion or find_views or settings.distance == "auto"):
        return Survey(np.eye(pair.reference.grid.ndim + 1))
    return survey_pair(
        pair, motion, mirror=settings.mirror, find_views=find_views, checkpoint=checkpoint
    )


def make_plan(pair: PreparedPair, settings: Settings, survey: Survey) -> Plan:
    model, scheme, grid = model_of(settings), scheme_of(settings), pair.reference.grid
    levels = scheme.levels(pair.aligned(survey.start), _given(settings.levels, None))
    unknowns = (settings.time_intervals + 1, grid.ndim, *levels[-1].velocity.shape)
    check_assembly(settings.preconditioner, unknowns)
    is_newton = settings.optimizer == "gauss-newton" or settings.preconditioner != "spectral"

    distance = _given(
        settings.distance, model.distances[survey.kind] if settings.normalize else "ssd"
    )
    diffusion_alpha = _diffusion_alpha(pair, distance)
    order = REGULARIZERS[settings.regularizer]
    alpha_unit = float((normal_length(grid) / pair.length_unit) ** (2 * order - 2))
    # A higher order resists long waves less, and needs more weight to hold the coarse levels.
    weakest = diffusion_alpha * alpha_unit * _ALPHA_PER_ORDER ** (order - 1)
    return Plan(
        model=model,
        scheme=scheme,
        levels=levels,
        distance=distance,
        channels=tuple(_comparison(c, settings, survey, diffusion_alpha) for c in pair.channels),
        **settings.model_dump(
            include={"regularizer", "time_intervals", "time_smoothness", "jacobian_bound"}
        ),
        optimizer=partial(gauss_newton, settings.preconditioner) if is_newton else lbfgs,
        survey=survey,
        motion_is_optional=settings.prealign == "auto"
        and (model.keeps_total or survey.kind == "plain shapes"),
        alpha=_given(settings.alpha, weakest),
        adapts_alpha=settings.alpha == "auto",
        steps=_given(settings.time_steps, max(settings.time_intervals, 1)),
        adapts_steps=settings.time_steps == "auto",
        diffusion_alpha=diffusion_alpha,
        weakest_alpha=weakest,
        alpha_unit=alpha_unit,
        landmark_stiffness=settings.landmark_weight * _LANDMARK_STIFFNESS * diffusion_alpha,
    )


def _diffusion_alpha(pair: PreparedPair, distance: str) -> float:
    return max(
        distance_class(distance).weakest_alpha[pair.reference.grid.ndim] * pair.intensity_range**2,
        _ALPHA_PER_NOISE_VARIANCE * (pair.template.noise + pair.reference.noise),
    )


def _comparison(channel: Channel, settings: Settings, survey: Survey, alpha: float) -> Comparison:
    """At a weight of 1, an image pulls against the regulariser as it would if it were alone."""
    pair = channel.pair
    model: Model
    if channel.holds_labels:
        model, distance = IntensityModel(), "ssd"
    else:
        model, kind = (
            model_of(settings),
            kind_of((pair.template, pair.reference), (None, None), survey.start),
        )
        distance = _given(settings.distance, model.distances[kind] if settings.normalize else "ssd")
    weight = channel.weight * alpha / _diffusion_alpha(pair, distance)
    weight *= _LABEL_SHARE if channel.holds_labels else 1
    return Comparison(model, distance, weight, channel.holds_labels)


def _given(value: Any, automatic: Any) -> Any:
    return automatic if value == "auto" else value
