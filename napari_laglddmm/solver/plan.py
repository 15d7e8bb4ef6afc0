"""Turns `Settings` into a `Plan`. Every "auto" and every choice by name is decided here."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.numerics.interpolation.image_model import SPLINE_WIDTHS, ImageModel
from napari_laglddmm.numerics.objective import Evaluation
from napari_laglddmm.numerics.optimizers.gauss_newton import check_assembly
from napari_laglddmm.numerics.regularizers import REGULARIZERS
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.descent import Step, gauss_newton, lbfgs
from napari_laglddmm.solver.models import Model, model_of
from napari_laglddmm.solver.prepared import PreparedPair, normal_length
from napari_laglddmm.solver.schemes.base import Level, Scheme
from napari_laglddmm.solver.schemes.paper import PaperScheme
from napari_laglddmm.solver.schemes.robust import RobustScheme

_ALPHA_PER_ORDER = 8.0
_ALPHA_PER_NOISE_VARIANCE = 4.0
# A landmark that misses by one cell costs as much as this many cells stretched by their length.
_LANDMARK_STIFFNESS = 200.0


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the solver does on one pair. Fields without a comment are as in `Settings`."""

    model: Model
    scheme: Scheme
    levels: list[Level]
    distance: str
    regularizer: str
    time_intervals: int
    time_smoothness: float
    jacobian_bound: float
    optimizer: Callable[[Evaluation, Scheme, float], Step]
    motion: str | None
    """The kind of pre-alignment. With `adapts_motion`, a simpler kind may take its place."""
    adapts_motion: bool
    alpha: float
    """The first alpha, and below the first count of time steps."""
    adapts_alpha: bool
    steps: int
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
    shared = settings.model_dump(include={field.name for field in fields(scheme)})
    shared["image_model"] = ImageModel(width, scheme.outside, settings.spline_smoothing)
    return scheme(**shared)


def make_plan(pair: PreparedPair, settings: Settings) -> Plan:
    model, scheme, grid = model_of(settings), scheme_of(settings), pair.reference.grid
    levels = scheme.levels(pair, _given(settings.levels, None))
    unknowns = (settings.time_intervals + 1, grid.ndim, *levels[-1].velocity.shape)
    check_assembly(settings.preconditioner, unknowns)
    is_newton = settings.optimizer == "gauss-newton" or settings.preconditioner != "spectral"

    distance = _given(settings.distance, model.default_distance if settings.normalize else "ssd")
    diffusion_alpha = max(
        distance_class(distance).weakest_alpha[grid.ndim] * pair.intensity_range**2,
        _ALPHA_PER_NOISE_VARIANCE * pair.noise_variance,
    )
    order = REGULARIZERS[settings.regularizer]
    alpha_unit = float((normal_length(grid) / pair.length_unit) ** (2 * order - 2))
    # A higher order resists long waves less, and needs more weight to hold the coarse levels.
    weakest = diffusion_alpha * alpha_unit * _ALPHA_PER_ORDER ** (order - 1)
    return Plan(
        model=model,
        scheme=scheme,
        levels=levels,
        distance=distance,
        **settings.model_dump(
            include={"regularizer", "time_intervals", "time_smoothness", "jacobian_bound"}
        ),
        optimizer=partial(gauss_newton, settings.preconditioner) if is_newton else lbfgs,
        motion=None
        if settings.prealign == "none"
        else _given(settings.prealign, model.default_motion),
        adapts_motion=settings.prealign == "auto",
        alpha=_given(settings.alpha, weakest),
        adapts_alpha=settings.alpha == "auto",
        steps=_given(settings.time_steps, max(settings.time_intervals, 1)),
        adapts_steps=settings.time_steps == "auto",
        diffusion_alpha=diffusion_alpha,
        weakest_alpha=weakest,
        alpha_unit=alpha_unit,
        landmark_stiffness=settings.landmark_weight * _LANDMARK_STIFFNESS * diffusion_alpha,
    )


def _given(value: Any, automatic: Any) -> Any:
    return automatic if value == "auto" else value
