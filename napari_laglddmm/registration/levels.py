"""The grids of each level, and the objective on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import next_fast_len

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.numerics.characteristics import BACKWARD, Flow, Velocity
from napari_laglddmm.numerics.errors import InputError
from napari_laglddmm.numerics.grids import Grid, apply_affine, move_points, to_lanes
from napari_laglddmm.numerics.landmarks import Landmarks
from napari_laglddmm.numerics.objective import Objective
from napari_laglddmm.numerics.parts import REGULARIZERS, distance_class
from napari_laglddmm.numerics.regularizers import CosineBasis
from napari_laglddmm.numerics.resampling import blur, coarsen
from napari_laglddmm.numerics.splines import (
    CUBIC,
    LINEAR,
    QUADRATIC,
    Outside,
    SplineGrid,
    smoothing_spline,
)
from napari_laglddmm.numerics.steepness import SteepnessPenalty
from napari_laglddmm.numerics.transport import IntensityTransport, MassTransport, Transport
from napari_laglddmm.numerics.volume_penalty import VolumePenalty
from napari_laglddmm.registration.bounds import JacobianBound
from napari_laglddmm.registration.budget import axes_to_halve, halved
from napari_laglddmm.registration.pair import Pair, Side, normal_length
from napari_laglddmm.registration.settings import Settings, distance_name

_COARSEST_SIDE = 28
_ALPHA_PER_ORDER = 8.0
_ALPHA_PER_NOISE_VARIANCE = 4.0
_SPLINE_WIDTHS = {"linear": LINEAR, "quadratic": QUADRATIC, "spline": CUBIC}
# A landmark that misses by one cell costs as much as this many cells stretched by their length.
_LANDMARK_STIFFNESS = 200.0
_MOST_SPLIT_PARTICLES = 600_000
# Slopes of the velocity beyond the onset cost this many times what diffusion charges.
_STEEPNESS_ONSET = 1.2
_STEEPNESS_WEIGHT = 20.0
# The volume penalty starts at this share of the Jacobian's bound, in logarithms.
_VOLUME_ONSET = 0.6
_VOLUME_WEIGHT = 100.0


@dataclass(frozen=True)
class Level:
    """The cells on which images are compared, and those that hold the velocity."""

    image: Grid
    velocity: Grid


def plan_levels(pair: Pair, settings: Settings) -> list[Level]:
    """Return the levels, coarsest first."""
    paper = settings.scheme == "paper"
    grids = [pair.reference.grid if paper else _common_resolution(pair)]
    while len(grids) != settings.levels:
        axes = np.array(grids[0].shape) >= 8 if paper else axes_to_halve(grids[0])
        if not axes.any() or (settings.levels == "auto" and max(grids[0].shape) <= _COARSEST_SIDE):
            break
        grids.insert(0, halved(grids[0], axes))

    finest = grids[-1]
    padding = settings.padding * finest.extent.min()
    levels = []
    for grid in grids:
        size = np.maximum(grid.spacing, settings.velocity_shrink * finest.spacing.min())
        cells = np.maximum(
            np.round((grid.extent + (0 if paper else 2 * padding)) / size), 2
        ).astype(int)
        shape = cells if paper else [next_fast_len(int(n)) for n in cells]
        levels.append(Level(grid, grid.resized(shape, padding)))
    return levels


def _common_resolution(pair: Pair) -> Grid:
    """Coarsen the reference where it is much finer than the template: detail would only mislead."""
    grid = pair.reference.grid
    while True:
        cell_in_template = np.linalg.norm(
            (pair.template.grid.to_index @ grid.to_world)[:-1, :-1], axis=0
        )
        axes = (cell_in_template < 0.55) & (np.array(grid.shape) >= 16)
        if not axes.any():
            return grid
        grid = halved(grid, axes)


def weakest_alpha(pair: Pair, settings: Settings) -> float:
    """Return the alpha below which noise would be fitted, in the units that are in use."""
    # A higher order resists long waves less, and needs more weight to hold the coarse levels.
    order = _ALPHA_PER_ORDER ** (REGULARIZERS[settings.regularizer] - 1)
    return distance_scale(pair, settings) * _alpha_unit(pair, settings) * order


def distance_scale(pair: Pair, settings: Settings) -> float:
    """Return the weakest alpha of the diffusion regulariser, which has no length unit."""
    distance = distance_class(distance_name(settings))
    weakest = distance.weakest_alpha[pair.reference.grid.ndim] * pair.intensity_range**2
    return max(weakest, _ALPHA_PER_NOISE_VARIANCE * pair.noise_variance)


def _alpha_unit(pair: Pair, settings: Settings) -> float:
    """Return the factor by which alpha differs from its value for normalised lengths."""
    length = normal_length(pair.reference.grid) / pair.length_unit
    return float(length ** (2 * REGULARIZERS[settings.regularizer] - 2))


def landmark_stiffness(pair: Pair, settings: Settings) -> float:
    """Return the weight of a landmark's squared miss, beside a distance summed over cells."""
    return settings.landmark_weight * _LANDMARK_STIFFNESS * distance_scale(pair, settings)


def seen_from(side: Side, grid: Grid, split: float = 1.0) -> Side:
    """Return `side` averaged over cells the size of `grid`'s, each cut `split` times an axis."""
    own_cell = np.linalg.norm((grid.to_index @ side.grid.to_world)[:-1, :-1], axis=0)
    own_shape = np.array(side.grid.shape)
    shape = np.maximum(np.round(own_shape * own_cell * split), np.minimum(own_shape, 2))
    if split == 1:
        shape = np.where(shape > 0.8 * own_shape, own_shape, shape)
    resized = side.grid.resized(shape)
    weight = None if side.weight is None else coarsen(side.weight, resized.shape)
    return Side(coarsen(side.values, resized.shape), resized, weight, side.landmarks)


@dataclass(frozen=True)
class ImageModel:
    """How values between cell centres are read."""

    width: int
    outside: Outside
    smoothing: float

    @classmethod
    def of(cls, settings: Settings) -> "ImageModel":
        outside: Outside = "zero" if settings.scheme == "paper" else "edge"
        return cls(_SPLINE_WIDTHS[settings.image_model], outside, settings.spline_smoothing)

    def coefficients(self, values: Array) -> Array:
        return smoothing_spline(values, self.smoothing) if self.width == CUBIC else values

    def at_centres(self, values: Array) -> Array:
        """Pass the reference through the model too, so that equal images match at rest."""
        if self.width != CUBIC:
            return values if self.width == LINEAR else blur(values, 1 / 8)
        identity = np.eye(values.ndim + 1)
        splines = SplineGrid(values.shape, CUBIC, identity, values.dtype)
        centres = Grid(values.shape, identity).points(identity, values.dtype)
        return splines.gather(splines.table(self.coefficients(values), self.outside), centres)[
            0
        ].reshape(values.shape)


def cell_weights(template: Side, reference: Side, places: Array, settings: Settings) -> Array:
    """Return how much each reference cell counts, given its (n, 4) place in the template.

    Weights stay fixed through a level, so nothing is gained by pushing cells out of a mask.
    """
    if settings.scheme == "paper" and template.weight is None:
        weight = np.ones_like(reference.values)
    else:
        weight = template.weight_at(places).reshape(reference.grid.shape)
    if reference.weight is not None:
        weight *= reference.weight
    return weight


def check_overlap(weight: Array) -> None:
    """Refuse images of which no counted cell meets another."""
    if not weight.any():
        raise InputError(
            "The template and the reference do not overlap in world space, within their masks. "
            "Turn pre-alignment on, move one onto the other, or check their spacing and origin."
        )


def build_objective(
    pair: Pair,
    level: Level,
    matrix: Array,
    start: Velocity,
    settings: Settings,
    alpha: float,
    steps: int,
    checkpoint: Callable[[], None],
) -> Objective:
    """Return the level's objective. `matrix` is the pre-alignment, from reference to template."""
    dtype, back = settings.precision, np.linalg.inv(matrix)
    aligned = Side(pair.template.values, pair.template.grid.moved(back), pair.template.weight)
    template, reference = seen_from(aligned, level.image), averaged(pair.reference, level.image)

    places = level.image.points(level.velocity.to_index, dtype)
    Flow(start, steps, BACKWARD).ends(places, places)
    move_points(template.grid.to_index @ level.velocity.to_world, places)
    weight = cell_weights(template, reference, places, settings)
    del places
    check_overlap(weight)
    checkpoint()

    transport: Transport
    if settings.model == "mass":
        transport, target = _mass_transport(aligned, pair.reference, level, matrix, settings)
    else:
        model = ImageModel.of(settings)
        coefficients, target = (
            model.coefficients(template.values),
            model.at_centres(reference.values),
        )
        transport = IntensityTransport(
            coefficients, model.width, model.outside, template.grid, level.image, level.velocity
        )

    unit = pair.length_unit
    # The totals were made equal, so mass that left the field could only be a mismatch.
    closed = (
        settings.model == "mass" and settings.scheme != "paper" and min(level.velocity.shape) > 2
    )
    basis = CosineBasis(
        level.velocity.shape, level.velocity.spacing / unit, settings.time_intervals, dtype, closed
    )
    objective = Objective(
        transport,
        distance_class(distance_name(settings))(target, weight, level.image.spacing),
        level.image.cell_volume / unit**level.image.ndim,
        basis,
        basis.stiffness(settings.regularizer, settings.time_smoothness),
        alpha,
        steps,
        _landmarks(pair, level, back, settings),
        checkpoint=checkpoint,
    )
    return (
        objective
        if settings.scheme == "paper"
        else _guarded(objective, pair, level, matrix, settings)
    )


def averaged(side: Side, grid: Grid) -> Side:
    """Return `side` on a coarser grid of its own domain."""
    weight = None if side.weight is None else coarsen(side.weight, grid.shape)
    return Side(coarsen(side.values, grid.shape), grid, weight, side.landmarks)


def _mass_transport(
    aligned: Side, reference: Side, level: Level, matrix: Array, settings: Settings
) -> tuple[MassTransport, Array]:
    """Return the template's particles, and the image that their deposit should equal."""
    paper = settings.scheme == "paper"
    # Particles half a cell apart leave no holes under a fourfold expansion.
    split = 1.001 if level.image.size * 2**level.image.ndim > _MOST_SPLIT_PARTICLES else 2.0

    def particles(side: Side, compression: float) -> MassTransport:
        cut = seen_from(side, level.image, 1.0 if paper else split)
        return MassTransport(cut.values * compression, cut.grid, level.image, level.velocity)

    # The reference is deposited too, so that both carry the same blur.
    target = (
        coarsen(reference.values, level.image.shape)
        if paper
        else particles(reference, 1.0).at_rest()
    )
    return particles(aligned, float(np.linalg.det(matrix))), target


def _guarded(
    objective: Objective, pair: Pair, level: Level, matrix: Array, settings: Settings
) -> Objective:
    """Add the two local penalties that keep a weak alpha from tearing the map."""
    unit = _alpha_unit(pair, settings)
    per_image_cell = level.velocity.cell_volume / level.image.cell_volume
    low, high = JacobianBound(settings.jacobian_bound, float(np.linalg.det(matrix))).limits(
        _VOLUME_ONSET
    )
    return replace(
        objective,
        steepness=SteepnessPenalty(
            level.velocity.spacing, _STEEPNESS_ONSET, _STEEPNESS_WEIGHT * per_image_cell / unit
        ),
        volume=VolumePenalty(objective.transport.cells, low, high, _VOLUME_WEIGHT / unit),
    )


def _landmarks(pair: Pair, level: Level, back: Array, settings: Settings) -> Landmarks | None:
    if pair.template.landmarks is None or pair.reference.landmarks is None:
        return None
    to_cells = level.velocity.to_index
    cell = level.image.cell_volume ** (1 / level.image.ndim)
    rows = (
        apply_affine(to_cells, pair.reference.landmarks),
        apply_affine(to_cells @ back, pair.template.landmarks),
        [landmark_stiffness(pair, settings) * (level.velocity.spacing / cell) ** 2],
    )
    return Landmarks(*(to_lanes(part, settings.precision) for part in rows))
