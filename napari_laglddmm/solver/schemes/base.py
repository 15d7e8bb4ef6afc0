"""What a scheme decides: the grids, the particles, the damping, the bound, and when to stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_laglddmm.images.pyramids import halved
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow.jacobian import Determinants
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.image_model import ImageModel
from napari_laglddmm.numerics.interpolation.splines import Outside
from napari_laglddmm.numerics.objective import Evaluation, Objective
from napari_laglddmm.numerics.optimizers.gauss_newton import NewtonSystem
from napari_laglddmm.solver.prepared import PreparedImage, PreparedPair

_COARSEST_SIDE = 20
# The pre-alignment counts for at most this share of the bound, in logarithms.
_MOST_USED_BY_PREALIGNMENT = 0.9
Converged = Callable[[Evaluation, Evaluation], bool]
"""Tells, from the points before and after an iteration, whether the level is done."""


@dataclass(frozen=True)
class Level:
    """The cells on which images are compared, and those that hold the velocity."""

    image: Grid
    velocity: Grid
    velocity_shrink: int
    coarseness: float
    """How many times longer its shortest cell side is than the last level's."""
    stiffness: float = 1.0
    """A factor on alpha."""
    removes_shading: bool = False


@dataclass(frozen=True)
class JacobianBound:
    """The whole map's determinant, the flow's times `affine`, must lie in [1 / factor, factor]."""

    factor: float
    affine: float

    def limits(self, share: float = 1.0) -> tuple[float, float]:
        """Return the flow's least and greatest determinant at a logarithmic share of the bound."""
        used = math.log(self.affine) / math.log(self.factor)
        used = min(max(used, -_MOST_USED_BY_PREALIGNMENT), _MOST_USED_BY_PREALIGNMENT)
        return self.factor ** (-share * (1 + used)), self.factor ** (share * (1 - used))

    def holds(self, flow: Determinants) -> bool:
        low, high = self.limits()
        return not flow.folds and low <= flow.low and flow.high <= high


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """One way to discretise the problem. The fields follow the settings of the same names."""

    image_model: ImageModel
    velocity_shrink: int
    padding: float
    max_iterations: int
    tolerance: float
    outside: ClassVar[Outside]
    """What the template is beyond its border."""
    balances_mass: ClassVar[bool]
    """Whether the mass model equalises the totals, and lets nothing flow through the border."""
    adapts_to_images: ClassVar[bool]
    """Whether it leaves out the edge of a view, and tests each level's fit."""
    traces_lattice: ClassVar[bool]
    """Whether it skips empty cells, and interpolates the map between traced points."""

    def for_images(self, *images: PreparedImage) -> "Scheme":
        """Return the scheme with an image model that suits these images' noise."""
        return self

    def levels(self, pair: PreparedPair, count: int | None) -> list[Level]:
        """Return `count` levels, or as many as suit the images, coarsest first."""
        grids = [self.finest_grid(pair)]
        while len(grids) != count and (axes := self.axes_to_halve(grids[0])).any():
            # A tile must stay large enough to be matched, however large the other image is.
            shared = grids[0].cropped(grids[0].region_under(pair.template.grid))
            if count is None and max(shared.shape) <= _COARSEST_SIDE:
                break
            grids.insert(0, halved(grids[0], axes))
        return [self.level(grid, grids[-1], self.velocity_shrink) for grid in grids]

    def level(self, grid: Grid, finest: Grid, velocity_shrink: int) -> Level:
        cell = np.maximum(self.least_cell(grid, finest), velocity_shrink * finest.spacing.min())
        padding = self.padding * finest.extent.min()
        coarseness = float(grid.spacing.min() / finest.spacing.min())
        return Level(grid, self.velocity_grid(grid, cell, padding), velocity_shrink, coarseness)

    def least_cell(self, grid: Grid, finest: Grid) -> Array:
        """Return the finest velocity cell for a level."""
        return grid.spacing

    @abstractmethod
    def finest_grid(self, pair: PreparedPair) -> Grid: ...

    @abstractmethod
    def axes_to_halve(self, grid: Grid) -> Array: ...

    @abstractmethod
    def velocity_grid(self, image: Grid, cell: Array, padding: float) -> Grid: ...

    @abstractmethod
    def particles(self, image: PreparedImage, level: Level) -> PreparedImage:
        """Return the image with one cell for each particle of the mass model."""

    @abstractmethod
    def mass_target(self, reference: PreparedImage, level: Level) -> Array:
        """Return what the template's deposit should equal."""

    @abstractmethod
    def iteration_limit(self, level: Level) -> int: ...

    @abstractmethod
    def stopping_rule(self, objective: Objective, level: Level) -> Converged: ...

    @abstractmethod
    def preconditioner_shift(self, objective: Objective, weakest_alpha: float) -> float:
        """Return what stands in for the data term in the preconditioner."""

    @abstractmethod
    def newton_system(self, point: Evaluation, shift: float, warm: bool) -> NewtonSystem:
        """Return equation 3.7. `warm` says that the level did not start from rest."""

    def template_weight(self, template: PreparedImage, positions: Array) -> Array:
        """Return how much (n, 4) positions in the template count."""
        return template.weight_at(positions)

    def with_penalties(
        self, objective: Objective, level: Level, bound: JacobianBound, alpha_unit: float
    ) -> Objective:
        """Add the scheme's own terms to equation 3.5."""
        return objective
