"""Volumes one voxel thick: solved in their plane, and put back into 3D."""

from dataclasses import dataclass

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.transforms.maps import FlowMap

_STEEPEST_TILT_COSINE = 0.5


@dataclass(frozen=True)
class Plane:
    """The plane of a flat reference. The template is seen along its normal."""

    template: Grid
    reference: Grid

    @property
    def projection(self) -> Array:
        """The (3, 4) matrix from world space to the plane."""
        axes = np.delete(self.reference.to_world[:3, :3], self._axis(self.reference), 1)
        basis, lengths = np.linalg.qr(axes)  # It may reverse an axis, and with it the rounding.
        return np.block([[(basis * np.sign(lengths.diagonal())).T, np.zeros((2, 1))], [0, 0, 0, 1]])

    def flatten(self, grid: Grid) -> Grid:
        """Return a flat grid as a 2D one."""
        axis = self._axis(grid)
        shape = grid.shape[:axis] + grid.shape[axis + 1 :]
        flat = Grid(shape, self.projection @ np.delete(grid.to_world, axis, 1))
        if flat.cell_volume < _STEEPEST_TILT_COSINE * np.delete(grid.spacing, axis).prod():
            raise InputError("The two slices lie in different planes. Register them as 2D arrays.")
        return flat

    def lift_matrix(self, matrix: Array) -> Array:
        """Return the 3D map that does `matrix` in the plane and takes slice to slice."""
        from_world = np.linalg.inv(self._chart(self.reference))
        return self._chart(self.template) @ _with_normal(matrix) @ from_world

    def lift_point(self, point: Array) -> Array:
        """Return the world position of a point in the reference's plane."""
        return apply_affine(self._chart(self.reference), [0, *point])

    def lift_flow(self, flow: FlowMap) -> FlowMap:
        """Return the 3D flow that does `flow` in every parallel plane."""
        in_plane = np.insert(flow.velocity, 0, 0, axis=1)
        cells = _with_normal(flow.grid.to_world) @ affine_matrix(np.ones(3), [-0.5, 0, 0])
        grid = Grid((2, *flow.grid.shape), self._chart(self.reference) @ cells)
        return FlowMap(np.stack([in_plane, in_plane], axis=2), grid, flow.steps)

    def _chart(self, grid: Grid) -> Array:
        """Return the map from (slice index, position in the plane) to world space."""
        axis = self._axis(grid)
        order = [axis, *(other for other in range(len(grid.to_world)) if other != axis)]
        return grid.to_world[:, order] @ _with_normal(self.flatten(grid).to_index)

    @staticmethod
    def _axis(grid: Grid) -> int:
        return grid.shape.index(1)


def _with_normal(matrix: Array) -> Array:
    lifted = np.eye(4)
    lifted[1:, 1:] = matrix
    return lifted
