"""The two transport models: what a velocity does to the template, and the derivatives of that."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.vectors import row_dots
from napari_laglddmm.numerics.flow.characteristics import BACKWARD, FORWARD, Flow, Velocity
from napari_laglddmm.numerics.flow.jacobian import Determinants, determinants
from napari_laglddmm.numerics.flow.sensitivity import Sensitivity
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.image_model import ImageModel
from napari_laglddmm.numerics.interpolation.lattice import LatticeSampler, lattice_for
from napari_laglddmm.numerics.interpolation.splines import QUADRATIC, SplineGrid
from napari_laglddmm.numerics.support import Support, widened


class Transported(Protocol):
    """The template `u` on the reference grid at one velocity."""

    image: Array

    @property
    def jacobian(self) -> Determinants:
        """The flow's determinant, from reference to template."""

    @property
    def linearized(self) -> "Linearized":
        """`du/dv`, made ready for many products."""

    def adjoint(self, residual: Array, is_rough: bool = False) -> Array:
        """Return the transpose of `du/dv` times `residual`, perhaps along the `rough` flow."""


class Linearized(NamedTuple):
    """The products with `du/dv` and with its transpose."""

    tangent: Callable[[Velocity], Array]
    adjoint: Callable[[Array], Array]


class Transport(Protocol):
    """A transport model on one level. All grids share one world space."""

    cells: "ReferenceCells"

    def __call__(self, velocity: Velocity, steps: int) -> Transported:
        """Carry the template along the velocity."""


class ReferenceCells:
    """The points of the reference at which the map is traced: its cell centres, or a lattice."""

    def __init__(self, points: Grid, velocity: Grid, like: Array) -> None:
        self.shape, self.cell_volume = points.shape, points.cell_volume
        self.starts = points.points(velocity.to_index, like.dtype)
        self.scale = float(np.linalg.det(velocity.to_world) / np.linalg.det(points.to_world))

    def jacobian(self, ends: Array, support: Support | None = None) -> Determinants:
        return determinants(ends, self.shape, self.scale, support)


def _chosen(flow: Flow, is_rough: bool) -> Flow:
    return flow.rough() if is_rough else flow


class IntensityTransport:
    """Equation 3.2: traces back from each reference cell, and samples the template there."""

    def __init__(
        self, values: Array, model: ImageModel, template: Grid, reference: Grid, velocity: Grid
    ) -> None:
        self.cells = ReferenceCells(reference, velocity, values)
        to_template = template.to_index @ velocity.to_world
        self.splines = SplineGrid(template.shape, model.width, to_template, values.dtype)
        self.table = self.splines.table(model.coefficients(values), model.outside)

    def __call__(self, velocity: Velocity, steps: int) -> Transported:
        return _Advected(self, Flow(velocity, steps, BACKWARD))


class _Advected:
    def __init__(self, model: IntensityTransport, flow: Flow) -> None:
        self._flow, self._starts = flow, model.cells.starts
        ends = flow.ends(self._starts)
        self.jacobian = model.cells.jacobian(ends)
        values, self._slopes = model.splines.gather(model.table, ends)
        self.image = values.reshape(model.cells.shape)

    @cached_property
    def linearized(self) -> Linearized:
        # Only particles that end on a slope change the image. The Hessian weighs each by its
        # squared slope, so those below rounding are left out too.
        squares, shape = row_dots(self._slopes, self._slopes), self.image.shape
        which = np.flatnonzero(squares > np.finfo(squares.dtype).eps * squares.max())
        starts, slopes = self._starts.take(which, 0), self._slopes.take(which, 0)
        particles, ones = Sensitivity(self._flow, starts, along=slopes), np.ones_like(starts)

        def tangent(direction: Velocity) -> Array:
            change = np.zeros_like(squares)
            change[which] = particles.tangent(direction)[:, 0]
            return change.reshape(shape)

        return Linearized(tangent, lambda residual: particles.adjoint(ones, residual.take(which)))

    def adjoint(self, residual: Array, is_rough: bool = False) -> Array:
        return _chosen(self._flow, is_rough).adjoint(
            self._starts, self._slopes, residual.reshape(-1)
        )


class LatticeTransport:
    """Equation 3.2 on the cells that count, with the map traced on a lattice and interpolated."""

    def __init__(
        self,
        values: Array,
        model: ImageModel,
        template: Grid,
        reference: Grid,
        velocity: Grid,
        support: Support,
    ) -> None:
        nodes = lattice_for(reference, support.region, velocity)
        self.cells = ReferenceCells(nodes, velocity, values)
        to_template = template.to_index @ velocity.to_world
        splines = SplineGrid(template.shape, model.width, to_template, values.dtype)
        table = splines.table(model.coefficients(values), model.outside)
        self.sampler = LatticeSampler(splines, table, reference, nodes, support)
        used = self.sampler.nodes_in_use().reshape(nodes.shape)
        # A node's determinant needs its neighbours.
        self.used, self.traced = Support(used), np.flatnonzero(widened(used)).astype(np.uint32)
        self.ones = np.ones(nodes.size, values.dtype)

    def __call__(self, velocity: Velocity, steps: int) -> Transported:
        return _Interpolated(self, Flow(velocity, steps, BACKWARD))


class _Interpolated:
    def __init__(self, model: LatticeTransport, flow: Flow) -> None:
        self._model, self._flow = model, flow
        ends = flow.ends_of(model.traced, model.cells.starts)
        self.jacobian = model.cells.jacobian(ends, model.used)
        self.image, self._slopes = model.sampler.sample(ends)

    @cached_property
    def linearized(self) -> Linearized:
        model, slopes = self._model, self._slopes
        nodes = Sensitivity(self._flow, model.cells.starts)
        return Linearized(
            lambda direction: model.sampler.change(slopes, nodes.tangent(direction)),
            lambda residual: nodes.adjoint(model.sampler.forces(slopes, residual), model.ones),
        )

    def adjoint(self, residual: Array, is_rough: bool = False) -> Array:
        forces = self._model.sampler.forces(self._slopes, residual)
        return _chosen(self._flow, is_rough).adjoint(
            self._model.cells.starts, forces, self._model.ones
        )


class MassTransport:
    """Equations 3.3 and 3.4: traces the template's cells forward, and deposits their mass."""

    def __init__(self, density: Array, template: Grid, reference: Grid, velocity: Grid) -> None:
        self.cells = ReferenceCells(reference, velocity, density)
        loaded = np.flatnonzero(density)
        self.starts = template.points(velocity.to_index, density.dtype).take(loaded, 0)
        self.masses = density.reshape(-1)[loaded] * (template.cell_volume / reference.cell_volume)
        to_reference = reference.to_index @ velocity.to_world
        self.splines = SplineGrid(reference.shape, QUADRATIC, to_reference, density.dtype)

    def __call__(self, velocity: Velocity, steps: int) -> Transported:
        return _Deposited(self, velocity, steps)

    def at_rest(self) -> Array:
        """Return the image at zero velocity, with the blur that deposition brings."""
        return self.splines.deposit(self.starts, self.masses)

    def slopes_of(self, image: Array, points: Array) -> Array:
        """Return the gradient of an image's spline at points."""
        return self.splines.gather(self.splines.table(image, "zero"), points.copy())[1]


class _Deposited:
    def __init__(self, model: MassTransport, velocity: Velocity, steps: int) -> None:
        self._model, self._steps = model, steps
        self._flow = Flow(velocity, steps, FORWARD)
        self._ends = self._flow.ends(model.starts)
        self.image = model.splines.deposit(self._ends, model.masses)

    @cached_property
    def jacobian(self) -> Determinants:
        cells = self._model.cells
        return cells.jacobian(Flow(self._flow.velocity, self._steps, BACKWARD).ends(cells.starts))

    @cached_property
    def linearized(self) -> Linearized:
        model, ends = self._model, self._ends
        particles = Sensitivity(self._flow, model.starts)
        return Linearized(
            lambda change: model.splines.deposit_change(
                ends, model.masses, particles.tangent(change)
            ),
            lambda residual: particles.adjoint(model.slopes_of(residual, ends), model.masses),
        )

    def adjoint(self, residual: Array, is_rough: bool = False) -> Array:
        model = self._model
        return _chosen(self._flow, is_rough).adjoint(
            model.starts, model.slopes_of(residual, self._ends), model.masses
        )
