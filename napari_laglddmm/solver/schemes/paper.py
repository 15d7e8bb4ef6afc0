"""The scheme of the paper's section 3, as in its authors' code."""

import math

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import dot
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.numerics.interpolation.resampling import coarsen
from napari_laglddmm.numerics.objective import Evaluation, Objective
from napari_laglddmm.numerics.optimizers.gauss_newton import NewtonSystem
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair
from napari_laglddmm.solver.schemes.base import Converged, Level, Scheme
from napari_laglddmm.transforms.maps import FlowMap, trace_cells

DAMPING = 0.01
_GRADIENT_AND_MAP_TOLERANCE = 1e-2


class PaperScheme(Scheme):
    """Every axis is halved, the image is zero outside, and each cell is one particle."""

    outside = "zero"
    balances_mass = adapts_to_images = traces_lattice = False

    def finest_grid(self, pair: PreparedPair) -> Grid:
        return pair.reference.grid

    def axes_to_halve(self, grid: Grid) -> Array:
        return np.array(grid.shape) >= 8

    def velocity_grid(self, image: Grid, cell: Array, padding: float) -> Grid:
        """The padding adds no cells: it makes them larger."""
        return image.resized(np.maximum(np.round(image.extent / cell), 2), padding)

    def template_weight(self, template: PreparedImage, positions: Array) -> Array:
        everywhere = np.ones(len(positions), positions.dtype)
        return everywhere if template.weight is None else template.weight_at(positions)

    def particles(self, image: PreparedImage, level: Level) -> PreparedImage:
        return image.at_resolution_of(level.image)

    def mass_target(self, reference: PreparedImage, level: Level) -> Array:
        return coarsen(reference.values, level.image.shape)

    def iteration_limit(self, level: Level) -> int:
        return self.max_iterations

    def stopping_rule(self, objective: Objective, level: Level) -> Converged:
        """The objective, its gradient and the map must all have settled."""
        scale = 1 + objective(np.zeros(objective.basis.shape, objective.basis.dtype)).value
        limit = _GRADIENT_AND_MAP_TOLERANCE

        def converged(before: Evaluation, after: Evaluation) -> bool:
            if abs(before.value - after.value) > self.tolerance * scale:
                return False
            if _duration(objective) * _norm(after.gradient) > limit * scale:
                return False
            ends = _ends(after, level)
            return _norm(ends - _ends(before, level)) <= limit * (1 + _norm(ends))

        return converged

    def preconditioner_shift(self, objective: Objective, weakest_alpha: float) -> float:
        return DAMPING / _duration(objective) ** 2

    def newton_system(self, point: Evaluation, shift: float, warm: bool) -> NewtonSystem:
        system = NewtonSystem(point, shift, shift)
        # The data shift is only for warm starts: from rest it leads to worse minima.
        return system.with_data_shift() if warm else system


def _duration(objective: Objective) -> int:
    """The authors' time runs from 0 to nt, which scales their velocity and their gradient."""
    return max(objective.basis.shape[0] - 1, 1)


def _ends(point: Evaluation, level: Level) -> Array:
    """Return the map in the paper's coordinates, which start at the domain's corner."""
    grid, flow = level.image, FlowMap(point.velocity.values, level.velocity, point.objective.steps)
    return trace_cells([flow], grid, affine_matrix(grid.spacing, grid.spacing / 2) @ grid.to_index)


def _norm(vector: Array) -> float:
    return math.sqrt(dot(vector, vector))
