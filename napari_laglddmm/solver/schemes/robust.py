"""The default scheme: our changes to the paper's, for images that were not prepared for it."""

import math
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from napari_laglddmm.images.pyramids import axes_to_halve, halved
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import distance
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.splines import CUBIC, QUADRATIC
from napari_laglddmm.numerics.objective import Evaluation, Objective
from napari_laglddmm.numerics.optimizers.gauss_newton import NewtonSystem
from napari_laglddmm.numerics.regularizers.steepness import SteepnessPenalty
from napari_laglddmm.numerics.regularizers.volume_change import VolumePenalty
from napari_laglddmm.numerics.transport import MassTransport
from napari_laglddmm.solver.prepared import SMALL_CELLS, PreparedImage, PreparedPair
from napari_laglddmm.solver.schemes.base import Converged, JacobianBound, Level, Scheme

# On levels this much coarser than the last, a window spans whole organs and their shading rules it.
_SHADED = {2: 1, 3: 5}
_MOST_SPLIT_PARTICLES = 600_000
# Slopes of the velocity beyond the first cost the second times what diffusion charges.
_FREE_SLOPE, _STEEPNESS_WEIGHT = 1.2, 20.0
# The volume penalty starts at this share of the Jacobian's bound, in logarithms.
_VOLUME_ONSET = 0.6
_VOLUME_WEIGHT = 100.0
# The preconditioner smooths over about this many velocity cells.
_SMOOTHING_CELLS, _DETAIL_SMOOTHING_CELLS = 3.0, 1.2
# With more velocity cells than this, a level starts close and has only detail to add.
_MANY_CELLS = {2: 2**13, 3: 2**15}
_DAMPING_PER_SHIFT = 0.1
# Levels up to this size get all of `max_iterations`.
_FULL_EFFORT_CELLS = 2**17
# Larger ones get at most this share if they are the last, and more the coarser they are.
_LAST_LEVEL_SHARE = 0.15
# A cell of the velocity takes as long as this many of the image.
_VELOCITY_CELL_COST = 4
# On larger levels before the last, a velocity cell is at least this many of the image's.
_PASSING_CELL = 1.6
_PATIENCE, _SETTLED = 3, 4.0
# Between these shares of noise in the gradients' energy, a blur's variance rises to two cells.
_NOISE_SHARES = (0.4, 0.9)
_SCALE_PER_GAIN = 5.0


class RobustScheme(Scheme):
    """Cells tend toward cubes, the image's border is no edge, and no rule depends on units."""

    outside = "edge"
    balances_mass = adapts_to_images = traces_lattice = True

    def for_images(self, *images: PreparedImage) -> Scheme:
        """Blur noisy images. Otherwise the map is drawn to where interpolation blurs them most."""
        share = max(image.noise_share for image in images)
        variance = float(np.interp(share, _NOISE_SHARES, (0, 2)))
        # The blur of a cubic spline depends a third as much on the position as a quadratic one's.
        model = self.image_model
        width = CUBIC if model.width == QUADRATIC and variance > 0.5 else model.width
        return replace(self, image_model=replace(model, width=width, blur=variance))

    def finest_grid(self, pair: PreparedPair) -> Grid:
        """Coarsen the reference where it has detail that the template cannot show."""
        grid = pair.reference.grid
        while True:
            in_template = (pair.template.grid.to_index @ grid.to_world)[:-1, :-1]
            axes = (np.linalg.norm(in_template, axis=0) < 0.55) & (np.array(grid.shape) >= 16)
            if not axes.any():
                return grid
            grid = halved(grid, axes)

    def axes_to_halve(self, grid: Grid) -> Array:
        return axes_to_halve(grid)

    def level(self, grid: Grid, finest: Grid, velocity_shrink: int) -> Level:
        level = super().level(grid, finest, velocity_shrink)
        return replace(level, removes_shading=level.coarseness > _SHADED[grid.ndim])

    def least_cell(self, grid: Grid, finest: Grid) -> Array:
        """A large level that only prepares the next leaves the finest velocity to that."""
        if grid.size <= _FULL_EFFORT_CELLS or grid.shape == finest.shape:
            return grid.spacing
        return np.maximum(grid.spacing, _PASSING_CELL * grid.spacing.min())

    def velocity_grid(self, image: Grid, cell: Array, padding: float) -> Grid:
        cells = np.maximum(np.round((image.extent + 2 * padding) / cell), 2)
        return image.resized([next_fast_len(int(n)) for n in cells], padding)

    def particles(self, image: PreparedImage, level: Level) -> PreparedImage:
        """Particles half a cell apart leave no holes under a fourfold expansion."""
        too_many = level.image.size * 2**level.image.ndim > _MOST_SPLIT_PARTICLES
        return image.at_resolution_of(level.image, 1.001 if too_many else 2.0)

    def mass_target(self, reference: PreparedImage, level: Level) -> Array:
        """The reference is deposited too, so that both images carry the same blur."""
        cut = self.particles(reference, level)
        return MassTransport(cut.values, cut.grid, level.image, level.velocity).at_rest()

    def with_penalties(
        self, objective: Objective, level: Level, bound: JacobianBound, alpha_unit: float
    ) -> Objective:
        """Add the two local penalties that keep a weak alpha from tearing the map."""
        weight = _STEEPNESS_WEIGHT * (level.velocity.cell_volume / level.image.cell_volume)
        steepness = SteepnessPenalty(level.velocity.spacing, _FREE_SLOPE, weight / alpha_unit)
        low, high = bound.limits(_VOLUME_ONSET)
        cells = objective.transport.cells
        weight = _VOLUME_WEIGHT * cells.cell_volume / level.image.cell_volume
        volume = VolumePenalty(cells, low, high, weight / alpha_unit)
        is_large = level.image.size > _FULL_EFFORT_CELLS
        return replace(objective, steepness=steepness, volume=volume, is_hurried=is_large)

    def iteration_limit(self, level: Level) -> int:
        """Scale the limit down on large levels, which start close and cost more."""
        if level.image.size <= _FULL_EFFORT_CELLS:
            return self.max_iterations
        cost = level.image.size + _VELOCITY_CELL_COST * level.velocity.size
        share = min(_FULL_EFFORT_CELLS / cost, _LAST_LEVEL_SHARE**2 * level.coarseness)
        return math.ceil(self.max_iterations * math.sqrt(share))

    def stopping_rule(self, objective: Objective, level: Level) -> Converged:
        """Several iterations in a row must each gain little, or together hardly move the map."""
        gained, slow, moves = 0.0, 0, list[float]()
        # On small levels a slow creep is cheap, and may end in a better fit.
        may_settle = level.coarseness > 1 and level.image.size > SMALL_CELLS

        def converged(before: Evaluation, after: Evaluation) -> bool:
            nonlocal gained, slow
            gain = before.value - after.value
            gained += gain
            # The gain so far caps the scale: mutual information has a large constant part.
            scale = min(abs(after.value), _SCALE_PER_GAIN * gained)
            slow = slow + 1 if gain <= self.tolerance * scale else 0
            if slow >= _PATIENCE or not may_settle:
                return slow >= _PATIENCE
            moves.append(distance(before.x, after.x))
            # Near a minimum a gain is the square of its move.
            return sum(moves[-_PATIENCE:]) < _SETTLED * math.sqrt(self.tolerance) * max(moves)

        return converged

    def preconditioner_shift(self, objective: Objective, weakest_alpha: float) -> float:
        (_, ndim, *shape), (factor, order) = objective.basis.shape, objective.spectrum
        adds_detail = math.prod(shape) > _MANY_CELLS[ndim]
        cells = _DETAIL_SMOOTHING_CELLS if adds_detail else _SMOOTHING_CELLS
        if adds_detail and objective.is_hurried:  # To reach the detail soon, count image cells.
            cells *= (objective.cell_volume / objective.basis.spacing.prod()) ** (1 / ndim)
        stiffness = factor * objective.basis.wave_stiffness(order, cells)
        # Below the weakest alpha the shift falls more slowly than alpha, to keep steps smooth.
        return max(objective.alpha, math.sqrt(objective.alpha * weakest_alpha)) * stiffness

    def newton_system(self, point: Evaluation, shift: float, warm: bool) -> NewtonSystem:
        return NewtonSystem(point, shift * _DAMPING_PER_SHIFT, shift)
