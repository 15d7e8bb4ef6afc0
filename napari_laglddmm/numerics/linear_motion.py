"""The distance as a function of a small affine motion, which is the flow of a linear velocity."""

import numpy as np

from napari_laglddmm.numerics.compiled.caching import cached_property
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.motions import exponential
from napari_laglddmm.numerics.objective import Objective


def corner_cells(image: Grid) -> Grid:
    """Return two nodes an axis, well outside the image. Between them a velocity can be linear."""
    return image.resized([2] * image.ndim, 1.5 * image.extent.max())


class LinearObjective:
    """`objective`, whose velocity lies on `cells`, under the map `exp(x . motions)`."""

    def __init__(self, objective: Objective, cells: Grid, motions: Array) -> None:
        self.objective, self.motions, basis = objective, motions, objective.basis
        nodes = np.insert(np.indices(cells.shape).reshape(cells.ndim, -1), cells.ndim, 1, axis=0)
        # The map follows its velocity backward.
        velocities = -(cells.to_index @ motions @ cells.to_world @ nodes)[:, :-1]
        self.columns = np.array([basis.coefficients(v.reshape(basis.shape)) for v in velocities])

    def __call__(self, x: Array) -> "LinearPoint":
        return LinearPoint(self, x)


class LinearPoint:
    """That distance at one set of parameters."""

    def __init__(self, linear: LinearObjective, x: Array) -> None:
        self.x, self._columns = x, linear.columns.reshape(len(x), -1)
        self.matrix = exponential(np.einsum("p,pij->ij", x, linear.motions))
        basis = linear.objective.basis
        self._evaluation = linear.objective(
            (x @ self._columns).astype(basis.dtype).reshape(basis.shape)
        )
        self.value = self._evaluation.value

    @cached_property
    def gradient(self) -> Array:
        gradient = self._columns @ self._evaluation.gradient.ravel()
        self._evaluation.forget_images()
        return gradient
