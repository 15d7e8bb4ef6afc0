"""What every distance provides, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.compiled.kernels import Array

T = TypeVar("T")
_ROUNDING = 100


@dataclass(frozen=True, eq=False)
class ImageLevel:
    """What a distance compares the warped template with, on one level. The solver makes it.

    Attributes
    ----------
    reference : array
        `R` on this level's cells, of the warped template's shape.
    weight : array
        How much each cell counts, from 0 outside the masks or the template to 1.
    spacing : array
        The cells' sides in world units, of shape (d,).
    """

    reference: Array
    weight: Array
    spacing: Array
    template: Array
    """The template as it lies at the start. A distance may take its contrast from it."""
    noise: tuple[float, float] = (0.0, 0.0)
    """The variance of the template's noise and of the reference's."""
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("reference", "weight", "template"):
            object.__setattr__(self, name, _like_reference(getattr(self, name), self, name))

    def once(self, derive: Callable[["ImageLevel"], T]) -> T:
        """Return `derive(self)`, which is worked out on the first call alone."""
        if derive not in self._derived:
            self._derived[derive] = derive(self)
        found: T = self._derived[derive]
        return found

    def is_matched_by(self, warped: Array) -> bool:
        """Tell whether the images differ by rounding alone, so that there is nothing to fit."""
        rounding = _ROUNDING * np.finfo(warped.dtype).eps * np.abs(self.reference).max()
        differences = np.abs(warped - self.reference)
        return bool(differences.max(where=self.weight > 0, initial=0) <= rounding)


@dataclass(frozen=True)
class Mismatch:
    """A distance at one image. It unpacks as the value, the gradient and the Hessian's product.

    The solver asks for the gradient only at the points that its line search accepts.
    """

    value: float
    gradient: Callable[[], Array]
    hessian: Callable[[Array], Array]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.gradient(), self.hessian))


class Distance(ABC):
    """The base class of a distance `D`: how much a warped template differs from the reference.

    Write `__call__`, and pass an instance as `distance=`. It is called on every level, and for a
    series from several threads, so it should keep nothing between calls. The class attributes
    are internal.

    Examples
    --------
    >>> from napari_laglddmm import core
    >>> class Quartic(core.Distance):
    ...     def __call__(self, warped, level):
    ...         residual, weight = warped - level.reference, level.weight
    ...         value = (weight * residual**4).sum() / 4
    ...         return value, weight * residual**3, lambda du: 3 * weight * residual**2 * du
    >>> round(core.check_derivatives(Quartic()).order)
    2
    """

    # The rest is internal: what the solver may assume of our own distances.

    # In 2D and in 3D, the alpha below which noise is fitted, for intensities in [0, 1].
    weakest_alpha: ClassVar[Mapping[int, float]] = {2: 3e-4, 3: 3e-4}
    # With automatic alpha, the fewest voxels along a velocity cell.
    finest_cell: ClassVar[int] = 1
    # Whether it ignores the local mean, so that shading may be taken out of the images.
    is_local: ClassVar[bool] = False
    # Whether cells that are flat in both images add nothing, and so may be skipped.
    ignores_background: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, warped: Array, level: ImageLevel) -> Any:
        """Compare the warped template with the reference.

        Parameters
        ----------
        warped
            The warped template `u` on this level's cells, 2D or 3D. Unless `normalize=False`, both
            images are scaled to about 0 to 1.
        level
            An `ImageLevel`, with the `reference`, each cell's `weight`, and the `spacing`.

        Returns
        -------
        value : float
            A sum over the cells, where less is better. The solver multiplies it by a cell's volume.
        gradient : array
            Its derivative with respect to `warped`, of that shape.
        hessian : function, optional
            Takes a change of `warped`, and multiplies it by a symmetric, positive semi-definite
            approximation of the second derivative. Only Gauss-Newton needs it.
        """


class BuiltinDistance(Distance):
    """One of ours. A user's part may call it with any array, and its kernels check nothing."""

    def __call__(self, warped: Array, level: ImageLevel) -> Mismatch:
        found = self.compare(_like_reference(warped, level, "warped template"), level)
        return replace(
            found, hessian=lambda change: found.hessian(_like_reference(change, level, "change"))
        )

    @abstractmethod
    def compare(self, warped: Array, level: ImageLevel) -> Mismatch:
        """All arrays have one shape and one precision, and are in C order."""


def _like_reference(values: Array, level: ImageLevel, name: str) -> Array:
    if np.shape(values) != (shape := level.reference.shape):
        raise InputError(
            f"A distance was given a {name} of shape {np.shape(values)}, "
            f"and a reference of shape {shape}. They must be alike."
        )
    return np.ascontiguousarray(values, np.promote_types(level.reference.dtype, np.float32))
