"""What every regulariser provides, and the paper's two."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array


class Regularizer(ABC):
    """The base class of a regulariser `S`: how rough a velocity is.

    Write `__call__`, and pass an instance as `regularizer=`. It is called on every level, and for a
    series from several threads, so it should keep nothing between calls.

    Examples
    --------
    >>> from napari_laglddmm import core
    >>> class Damped(core.Regularizer):
    ...     def __call__(self, velocity, spacing):
    ...         value, gradient, hessian = core.REGULARIZERS["diffusion"](velocity, spacing)
    ...         value += 0.01 * (velocity**2).sum() / 2
    ...         return value, gradient + 0.01 * velocity, lambda dv: hessian(dv) + 0.01 * dv
    >>> round(core.check_derivatives(Damped()).order)
    2
    """

    @abstractmethod
    def __call__(self, velocity: Array, spacing: Array) -> Any:
        """Measure the velocity at one time.

        Parameters
        ----------
        velocity
            Of shape (d, n1, ..., nd), with component `i` along the cells' axis `i`, in lengths per
            unit of time. An axis may have as few as two cells.
        spacing
            The cells' sides, of shape (d,). Unless `normalize=False`, the unit of length is a 64th
            of the geometric mean of the reference's sides; otherwise it is the world's.

        Returns
        -------
        value : float
            A sum over the cells. The solver multiplies it by a cell's volume, and integrates it
            over time.
        gradient : array
            Its derivative with respect to `velocity`, of that shape.
        hessian : function, optional
            Takes a change of `velocity`, and multiplies it by a symmetric, positive semi-definite
            approximation of the second derivative. Only Gauss-Newton needs it.
        """


@dataclass(frozen=True)
class LaplacianPower(Regularizer):
    """`v . L^order v / 2`, with `L` the negative Neumann Laplacian: diffusion, or curvature.

    The solver applies it in the cosine basis, where it is diagonal.
    """

    order: int

    def __call__(self, velocity: Array, spacing: Array) -> Any:
        def times_matrix(field: Array) -> Array:
            for _ in range(self.order):
                field = -np.sum(
                    [
                        np.diff(np.diff(field, axis=axis), axis=axis, prepend=0, append=0) / h**2
                        for axis, h in enumerate(spacing, 1)
                    ],
                    axis=0,
                )
            return field

        gradient = times_matrix(velocity)
        return float((velocity * gradient).sum()) / 2, gradient, times_matrix
