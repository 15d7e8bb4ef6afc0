"""The distances by name. Each is imported on first use, so `--help` stays quick."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_laglddmm.numerics.distances.base import Distance

# Name: its module and class, and what users read. The widget and the flags follow.
DISTANCES = {
    "ssd": ("ssd:Ssd", "squared differences"),
    "ncc": ("ncc:Ncc", "correlation"),
    "lncc": ("local_ncc:LocalNcc", "local correlation"),
    "ngf": ("gradient_fields:GradientFields", "edge directions"),
    "mi": ("mutual_information:MutualInformation", "mutual information"),
}


def builtin_distance(name: str) -> "Distance":
    """Return the distance called `name`."""
    found: Distance = resolve_name(f"{__name__}.{DISTANCES[name][0]}")()
    return found
