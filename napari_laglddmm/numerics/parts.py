"""The parts that can be chosen by name. Nothing heavy is imported, so `--help` stays quick."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_laglddmm.numerics.distances.base import Distance

# Name: the class in `numerics.distances`, and what users read. The widget and the flags follow.
DISTANCES = {
    "ssd": ("ssd:Ssd", "squared differences"),
    "ncc": ("ncc:Ncc", "correlation"),
    "lncc": ("local_ncc:LocalNcc", "local correlation"),
    "ngf": ("gradient_fields:GradientFields", "edge directions"),
    "mi": ("mutual_information:MutualInformation", "mutual information"),
}

# Name: the power of the negative Neumann Laplacian.
REGULARIZERS = {"diffusion": 1, "curvature": 2}


def distance_class(name: str) -> "type[Distance]":
    """Return the distance called `name`."""
    found: type[Distance] = resolve_name(f"napari_laglddmm.numerics.distances.{DISTANCES[name][0]}")
    return found
