"""Takes an image as its owner has it: a path, or an image of SimpleITK, ANTsPy or nibabel."""

import os
import sys
from collections.abc import Sequence
from itertools import pairwise
from numbers import Number
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_image, grid_of, is_lazy, with_data
from napari_laglddmm.images.stacks import Stack, can_be_stacked, stacked, with_channels
from napari_laglddmm.io.files import PathLike, distinct
from napari_laglddmm.io.images import extension, read_image, read_labels, save_image
from napari_laglddmm.job_context import JobContext

_MOST_HELD_BYTES, _PYRAMID_STEP = 2**30, 1.4


def taken_in(given: Any, as_labels: bool = False) -> Any:
    """Return an `Image` for whatever has a geometry, and anything else as it is."""
    if isinstance(given, str | os.PathLike):
        return (read_labels if as_labels else read_image)(given)
    # The formats are imported late, as their libraries are slow to load.
    if _is_a(given, "SimpleITK", "Image") or _is_a(given, "ants", "ANTsImage"):
        from napari_laglddmm.io.formats.itk.images import from_ants, from_itk

        return from_itk(given) if _is_a(given, "SimpleITK", "Image") else from_ants(given)
    if _is_a(given, "nibabel.spatialimages", "SpatialImage"):
        from napari_laglddmm.io.formats.nifti import from_nibabel

        return from_nibabel(given)
    return given


def taken_in_as_stack(given: Any, has_channels: bool = False, as_labels: bool = False) -> Stack:
    """Return a stack as an `Image`, or as its frames if they differ in grid or channels.

    With `has_channels`, a list's plain volumes are planes with channels.
    """
    if not isinstance(given, list | tuple) or not _are_frames(given):
        return as_image(taken_in(given, as_labels))
    frames, held = [], 0
    for number, each in enumerate(given):
        try:
            frame = as_image(taken_in(each, as_labels))
        except InputError as error:
            raise InputError(f"Frame {number}: {error}") from None
        if isinstance(each, str | os.PathLike) and not is_lazy(frame.data):
            held += frame.data.nbytes
            frame = _put_back(frame, each, as_labels) if held > _MOST_HELD_BYTES else frame
        frames.append(frame)
    if has_channels:
        has_planes = any(grid_of(frame).ndim == 2 for frame in frames)
        if has_planes or not any(frame.stack_axes for frame in frames):
            frames = [*map(with_channels, frames)]
    return stacked(frames) if can_be_stacked(frames) else tuple(frames)


def frame_names(given: Any) -> tuple[str, ...]:
    """Return a name for each frame of a list of files. Those that are alike get their numbers."""
    if not isinstance(given, list | tuple):
        return ()
    if not all(isinstance(each, str | os.PathLike) for each in given):
        return ()
    paths = [Path(each) for each in given]
    names = [path.name[: len(path.name) - len(extension(path) or "")] for path in paths]
    return distinct(names)


def _are_frames(given: Sequence[Any]) -> bool:
    """A list may also be rows of numbers, or a pyramid of a stack, whose levels shrink."""
    if not given or any(isinstance(each, list | tuple | Number) for each in given):
        return False
    if not all(hasattr(each, "dtype") and hasattr(each, "shape") for each in given):
        return True
    shapes = [tuple(each.shape) for each in given]
    if len(shapes[0]) < 2:
        return False
    sides = [shape[: -1 if shape[-1] in (3, 4) else None] for shape in shapes]
    return len(sides[0]) < 3 or not all(
        len(fine) == len(coarse) and fine[-1] > _PYRAMID_STEP * coarse[-1]
        for fine, coarse in pairwise(sides)
    )


def _put_back(frame: Image, path: PathLike, as_labels: bool) -> Image:
    """Return the image without its values, which are read again when they are used."""
    values = dask.delayed(_values_in)(str(Path(path).absolute()), as_labels)
    return with_data(frame, da.from_delayed(values, frame.data.shape, frame.data.dtype))


def _values_in(path: str, as_labels: bool) -> Any:
    return np.asarray(taken_in(path, as_labels))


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
