"""Between our images and those of SimpleITK and ANTsPy, and where ITK places a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import Timing, names_in
from napari_laglddmm.images.image import Image, with_header
from napari_laglddmm.images.placing import is_default
from napari_laglddmm.io.formats.itk.access import quiet, reachable, sitk
from napari_laglddmm.io.formats.orientation import reversed_axes
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix

_KEYS = (
    "ChannelNames",
    "Unit",
    "UnitSpacing",
    "Components",
    "StackAxes",
    "FrameInterval",
    "TimeUnit",
    "TimeOffset",
)


def from_itk(file: Any, usual_unit: str | None = None) -> Image:
    """Return a SimpleITK image with its geometry. ITK knows no units, but reads NIfTI as mm."""
    usual_unit = "mm" if file.HasMetaDataKey("nifti_type") else usual_unit
    if file.GetDimension() > 4:
        raise InputError(f"An image of size {file.GetSize()} has too many axes. Choose a frame.")
    data, size = sitk.GetArrayFromImage(file), file.GetDimension()
    notes = {key: file.GetMetaData(key) for key in _KEYS if file.HasMetaDataKey(key)}
    components = file.GetNumberOfComponentsPerPixel()
    usual = "colour" if data.dtype == np.uint8 else "channels"
    rgb = components in (3, 4) and notes.get("Components", usual) == "colour"
    axes, interval = "t" * (size - 3), notes.get("FrameInterval")
    if size > 3:
        interval, notes["TimeOffset"] = file.GetSpacing()[3], file.GetOrigin()[3]
    if components > 1 and not rgb:
        data = np.moveaxis(data, -1, len(axes))
        # Version 0.1 wrote frames as components too, and did not say which they were.
        axes += notes.get("StackAxes", "t" if "Components" in notes else "c")
    affine, unit = placement(file, min(size, 3)), notes.get("Unit", usual_unit)
    # ITK carries our notes along when its user sets another spacing.
    if not np.isclose(
        float(notes.get("UnitSpacing", file.GetSpacing()[0])) / file.GetSpacing()[0], 1
    ):
        unit = usual_unit
    timing = Timing.stated(interval, notes.get("TimeUnit"), notes.get("TimeOffset"))
    image = Image(data, affine=affine, unit=unit, rgb=rgb, stack_axes=axes)
    names = names_in(notes.get("ChannelNames"))
    # Cells of 1 from the origin are what ITK writes for an array that has no place.
    is_body = unit == "mm" and not is_default(affine)
    return with_header(image, timing=timing, channel_names=names, is_anatomical=is_body)


def from_ants(image: Any) -> Image:
    """Return an ANTsPy image with its geometry."""
    values, size = image.numpy(), image.dimension
    data = np.ascontiguousarray(values.transpose(*range(size)[::-1], *range(size, values.ndim)))
    file = sitk.GetImageFromArray(data, isVector=values.ndim > size)
    file.SetSpacing(image.spacing)
    file.SetOrigin(image.origin)
    file.SetDirection(np.ravel(image.direction).tolist())
    return from_itk(file)


def is_written_as_image(file: Any) -> bool:
    """Tell whether `write_image` made this MHA or NIfTI file of several components."""
    notes = {key: file.GetMetaData(key) for key in file.GetMetaDataKeys()}
    return "Components" in notes or notes.get("descrip") == "napari-laglddmm"


def information(path: Path, members: Sequence[Path]) -> Any:
    """Return a reader that has read the file's header."""
    reader = sitk.ImageFileReader()
    with reachable(path, members) as name, quiet():
        reader.SetFileName(name)
        reader.ReadImageInformation()
    return reader


def placement_by_itk(path: Path, members: Sequence[Path], ndim: int) -> Array | None:
    """Return the affine that ITK gives a file. It refuses some, such as those that are sheared."""
    try:
        reader = information(path, members)
    except RuntimeError:
        return None
    return placement(reader, ndim) if reader.GetDimension() >= ndim else None


def placement(file: Any, ndim: int) -> Array:
    """Return the affine of an image or a reader, in array order."""
    linear = np.reshape(file.GetDirection(), (file.GetDimension(), -1)) * file.GetSpacing()
    return reversed_axes(affine_matrix(linear[:ndim, :ndim], file.GetOrigin()[:ndim]))


def to_itk(data: Array, grid: Grid) -> Any:
    file = sitk.GetImageFromArray(np.ascontiguousarray(data), isVector=data.ndim > grid.ndim)
    affine, spacing = reversed_axes(grid.to_world), grid.spacing[::-1]
    file.SetSpacing(spacing.tolist())
    file.SetOrigin(affine[:-1, -1].tolist())
    file.SetDirection((affine[:-1, :-1] / spacing).ravel().tolist())
    return file
