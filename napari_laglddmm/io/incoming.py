"""Takes an image as its owner has it: a path, or an image of SimpleITK, ANTsPy or nibabel."""

import os
import sys
from typing import Any

from napari_laglddmm.io.images import read_image, read_labels


def taken_in(given: Any, as_labels: bool = False) -> Any:
    """Return an `Image` for whatever has a geometry, and anything else as it is."""
    if isinstance(given, str | os.PathLike):
        return (read_labels if as_labels else read_image)(given)
    # The formats are imported late, as their libraries are slow to load.
    if _is_a(given, "SimpleITK", "Image") or _is_a(given, "ants", "ANTsImage"):
        from napari_laglddmm.io.formats.itk import from_ants, from_itk

        return from_itk(given) if _is_a(given, "SimpleITK", "Image") else from_ants(given)
    if _is_a(given, "nibabel.spatialimages", "SpatialImage"):
        from napari_laglddmm.io.formats.nifti import from_nibabel

        return from_nibabel(given)
    return given


def _is_a(given: Any, module: str, name: str) -> bool:
    """There can be no such object before its library was imported."""
    return module in sys.modules and any(
        kind.__name__ == name and kind.__module__.startswith(module) for kind in type(given).__mro__
    )
