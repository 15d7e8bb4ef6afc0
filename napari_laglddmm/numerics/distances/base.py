"""What every distance provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array

_ROUNDING = 100


class Mismatch(NamedTuple):
    """A distance at one image: a sum over cells, never negative, with derivatives on request."""

    value: float
    gradient: Callable[[], Array]
    hessian: Callable[[Array], Array]
    """Multiplies by a symmetric, positive semi-definite Gauss-Newton approximation."""


@dataclass(eq=False)
class Distance(ABC):
    """Compares images with `reference`, each cell counting by `weight`."""

    reference: Array
    weight: Array
    spacing: Array
    template: Array
    """The template as it lies at the start. A distance may take its contrast from it."""
    noise: tuple[float, float] = (0.0, 0.0)
    """The variance of the template's noise and of the reference's."""

    weakest_alpha: ClassVar[Mapping[int, float]]
    """In 2D and in 3D, the alpha below which noise is fitted, for intensities in [0, 1]."""
    finest_cell: ClassVar[int] = 1
    """With automatic alpha, the fewest voxels along a velocity cell."""
    is_local: ClassVar[bool] = False
    """Whether it ignores the local mean, so that shading may be taken out of the images."""
    ignores_background: ClassVar[bool] = False
    """Whether cells that are flat in both images add nothing, and so may be skipped."""

    def __post_init__(self) -> None:  # noqa: B027
        """Work out what depends on the reference alone."""

    def is_matched_by(self, image: Array) -> bool:
        """Tell whether the images differ by rounding alone, so that there is nothing to fit."""
        rounding = _ROUNDING * np.finfo(image.dtype).eps * np.abs(self.reference).max()
        return bool(
            np.abs(image - self.reference).max(where=self.weight > 0, initial=0) <= rounding
        )

    @abstractmethod
    def __call__(self, image: Array) -> Mismatch:
        """Measure `image`."""
