"""The objective on one level, and the parts that it is made of, in plain NumPy arrays.

The names in `__all__` are public. The modules under this package are internal.
"""

from collections.abc import Mapping
from types import MappingProxyType

from napari_laglddmm.core.problem import Point, Problem
from napari_laglddmm.core.taylor import check_derivatives
from napari_laglddmm.numerics import distances as _distances
from napari_laglddmm.numerics import regularizers as _regularizers
from napari_laglddmm.numerics.distances.base import Distance, ImageLevel
from napari_laglddmm.numerics.regularizers.base import LaplacianPower as _LaplacianPower
from napari_laglddmm.numerics.regularizers.base import Regularizer

__all__ = [
    "DISTANCES",
    "REGULARIZERS",
    "Distance",
    "ImageLevel",
    "Point",
    "Problem",
    "Regularizer",
    "check_derivatives",
]

DISTANCES: Mapping[str, Distance] = MappingProxyType(
    {name: _distances.builtin_distance(name) for name in _distances.DISTANCES}
)
"""The built-in distances by name. A distance of your own can call them."""

REGULARIZERS: Mapping[str, Regularizer] = MappingProxyType(
    {name: _LaplacianPower(order) for name, order in _regularizers.REGULARIZERS.items()}
)
"""The built-in regularisers by name. A regulariser of your own can call them."""
