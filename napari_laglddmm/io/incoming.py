"""Takes an image as its owner has it: a path, or an image of SimpleITK, ANTsPy or nibabel."""

import os
import sys
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_image, grid_of, in_unit, with_data
from napari_laglddmm.io.files import PathLike
from napari_laglddmm.io.images import read_image, read_labels, save_image
from napari_laglddmm.job_context import JobContext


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


def taken_in_as_stack(given: Any) -> Image:
    """Return a stack as an `Image`. A list of images that have a geometry must share their grid."""
    frames = [taken_in(each) for each in given] if isinstance(given, list | tuple) else []
    shapes = {getattr(frame, "shape", None) for frame in frames}
    # Arrays of one shape are no pyramid, so they are frames.
    if len(frames) > 1 and len(shapes) == 1 and None not in shapes:
        frames = [as_image(frame) for frame in frames]
    if not frames or not all(isinstance(frame, Image) for frame in frames):
        return as_image(taken_in(given))
    first = frames[0]
    for number, frame in enumerate(frames):
        is_alike = frame.data.shape == first.data.shape
        if not (is_alike and grid_of(in_unit(frame, first.unit)).matches(grid_of(first))):
            raise InputError(
                f"Frame {number} lies on another grid than frame 0. Bring them onto one first, "
                "for instance by register(frame, first).warped."
            )
    values = np.stack([frame.data for frame in frames])
    return with_data(first, values, stack_axes="t" + first.stack_axes)


def write_image(image: Any, path: PathLike) -> None:
    """Write an image, whole or not at all, in the format that the extension names.

    OME-Zarr, and a large 2D image as OME-TIFF, are streamed chunk by chunk, with a pyramid. The
    other formats are made in memory. A folder is replaced only if this function wrote all of it.

    Parameters
    ----------
    image
        An `Image`, an array, a path, or an image of SimpleITK, ANTsPy or nibabel. Its spacing,
        origin and unit are kept as far as the format can hold them.
    path
        It ends in .nii.gz, .nii, .nrrd, .mha, .tif, .ome.tif, .png, .jpg, .npy or .ome.zarr.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_laglddmm import Image, read_image
    >>> write_image(Image(np.ones((4, 5, 6)), spacing=(2, 1, 1), unit="mm"), "ones.nii.gz")
    >>> read_image("ones.nii.gz").spacing
    (2.0, 1.0, 1.0)
    """
    save_image(as_image(taken_in(image)), path, JobContext())


def _is_a(given: Any, module: str, name: str) -> bool:
    """There can be no such object before its library was imported."""
    return module in sys.modules and any(
        kind.__name__ == name and kind.__module__.startswith(module) for kind in type(given).__mro__
    )
