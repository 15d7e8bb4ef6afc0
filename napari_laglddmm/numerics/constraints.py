"""Linear constraints on a velocity of shape `(time nodes, d, *cells)`, in cells per unit time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import scipy.fft
from scipy.ndimage import distance_transform_cdt, distance_transform_edt, value_indices

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow.characteristics import Flow, Velocity
from napari_laglddmm.numerics.grids import Grid, to_lanes
from napari_laglddmm.numerics.motions import generators

# In voxels: what `keep_rigid` promises.
RIGID_TOLERANCE = 0.3


class Constraint(Protocol):
    """A subspace of the velocities. Both maps are symmetric when speeds are counted in lengths."""

    def project(self, velocity: Array) -> Array:
        """Return the nearest velocity that keeps the constraint."""

    def taper(self, velocity: Array) -> Array:
        """Map into the subspace too, but keep a smooth velocity smooth."""


class RigidBody(NamedTuple):
    """The flat indices of some nodes' components, and the matrices of a fit of rigid motion."""

    indices: Array
    modes: Array
    to_modes: Array


def swept_nodes(velocity: Array, steps: int, points: Array, numbers: Array) -> Array:
    """Give the nodes around each point's forward path its number, and the others 0."""
    field, moving = Velocity(velocity), to_lanes(points, velocity.dtype)
    last = np.array(velocity.shape[2:]) - 1
    found, times = np.zeros(field.cells, int), np.linspace(0, 1, 2 + int(np.abs(velocity).max()))
    for span in pairwise([0, *times]):
        moving = Flow(field, -(-steps // (len(times) - 1)), span).ends(moving)
        nearest = np.round(moving[:, : len(last)]).astype(int)
        is_inside = ((nearest >= 0) & (nearest <= last)).all(1)
        found[tuple(nearest[is_inside].T)] = numbers[is_inside]
    distances, closest = distance_transform_cdt(found == 0, return_indices=True)
    return found[tuple(closest)] * (distances <= 1)


def _rigid_bodies(numbers: Array, cells: Grid, along: int | None) -> list[RigidBody]:
    """Return a body for the nodes of each number above 0. Along one axis it can only shift."""
    motions, bodies = generators(cells, "rigid" if along is None else "translation", along), []
    for index in value_indices(numbers, ignore_value=0).values():
        points = cells.to_world @ np.array([*index, np.ones_like(index[0])])
        modes = (cells.to_index @ motions @ points)[:, :-1].reshape(len(motions), -1).T
        lengths = np.repeat(cells.spacing, points.shape[1])
        nodes = np.ravel_multi_index(index, cells.shape)
        indices = np.add.outer(cells.size * np.arange(cells.ndim), nodes).ravel()
        bodies.append(
            RigidBody(indices, modes, np.linalg.pinv(lengths[:, None] * modes, 1e-9) * lengths)
        )
    return bodies


def change_of_shape(before: Array, after: Array, numbers: Array) -> float:
    """Return the largest change of distance, among random pairs of points with the same number."""
    first = np.argsort(numbers, kind="stable")
    second = np.lexsort((np.random.default_rng(0).random(len(numbers)), numbers))
    old, new = (np.linalg.norm(each[first] - each[second], axis=1) for each in (before, after))
    return float(np.abs(new - old).max())


@dataclass(frozen=True, eq=False)
class FreeNodes:
    """Only some `components` of some `nodes` may differ from zero, and `bodies` move rigidly.

    A rigid velocity is linear, so between a body's nodes it is exact.
    """

    components: Array
    nodes: Array
    spacing: Array
    bodies: Sequence[RigidBody] = ()

    @classmethod
    def on(cls, cells: Grid, nodes: Array, numbers: Array, along: int | None) -> "FreeNodes":
        """Free these `nodes`, along one axis or all. Those with the same number form a body."""
        components = np.array([along in (None, axis) for axis in range(cells.ndim)])
        return cls(components, nodes, cells.spacing, _rigid_bodies(numbers, cells, along))

    def project(self, velocity: Array) -> Array:
        return self._scaled(velocity, self.nodes)

    def taper(self, velocity: Array) -> Array:
        return self._scaled(velocity, self._ramp)

    def _scaled(self, velocity: Array, factors: Array) -> Array:
        scaled = velocity * np.multiply.outer(self.components, factors).astype(velocity.dtype)
        for before, after in zip(velocity, scaled.reshape(len(scaled), -1), strict=True):
            for indices, modes, to_modes in self.bodies:
                after[indices] = np.einsum(
                    "nm,m", modes, np.einsum("mn,n", to_modes, before.take(indices))
                )
        return scaled

    @cached_property
    def _ramp(self) -> Array:
        """Rises from the fixed nodes as the root of the distance, as the Green's function does."""
        if self.nodes.all() or not self.nodes.any():
            return self.nodes
        depth = distance_transform_edt(self.nodes, self.spacing)
        return np.sqrt(np.minimum(2 * depth / depth.max(), 1))


@dataclass(frozen=True, eq=False)
class DivergenceFree:
    """As much flows into each box between neighbouring nodes as out of it. The border is open.

    With `D` that divergence, the projection is `I - D' (D D')^-1 D`. Sines diagonalise `D D'`.
    """

    cells: tuple[int, ...]
    spacing: Array

    def project(self, velocity: Array) -> Array:
        return np.array([self._at_one_time(each) for each in velocity], velocity.dtype)

    taper = project

    def _at_one_time(self, velocity: Array) -> Array:
        axes = range(len(self.cells))
        spectrum = scipy.fft.dstn(divergence(velocity.astype(float)), 1) / self._eigenvalues
        pressure = np.pad(scipy.fft.idstn(spectrum, 1), 1)
        slopes = [_across_boxes(pressure, axis) / self.spacing[axis] ** 2 for axis in axes]
        return velocity + np.array(slopes)

    @cached_property
    def _eigenvalues(self) -> Array:
        sines = [np.sin(np.pi * np.arange(1, n) / (2 * n)) ** 2 for n in self.cells]
        parts = (
            [4 * s / h**2 if i == axis else 1 - s for i, s in enumerate(sines)]
            for axis, h in enumerate(self.spacing)
        )
        return np.sum([reduce(np.multiply.outer, each) for each in parts], 0)


def divergence(velocity: Array) -> Array:
    """Return the mean divergence of the interpolated velocity in each box between nodes."""
    return np.sum([_across_boxes(part, axis) for axis, part in enumerate(velocity)], 0)


def _across_boxes(values: Array, axis: int) -> Array:
    """Take the difference along one axis, and the mean of both neighbours along the others."""
    for other in range(values.ndim):
        lower, upper = (values[(slice(None),) * other + (s,)] for s in (np.s_[:-1], np.s_[1:]))
        values = upper - lower if other == axis else (upper + lower) / 2
    return values
