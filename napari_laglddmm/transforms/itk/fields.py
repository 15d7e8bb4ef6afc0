"""Displacement fields as ITK reads them, and no other tool's taken for one."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import to_itk_world
from napari_laglddmm.images.image import grid_of, header_of
from napari_laglddmm.io.formats.itk.access import sitk
from napari_laglddmm.io.formats.itk.images import information, is_written_as_image, placement
from napari_laglddmm.io.formats.nrrd import header_of_file
from napari_laglddmm.io.images import READABLE, extension, members, read_image
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.transforms.itk import MOST_FIELD_VOXELS

# By NIfTI's intent: its name, or its code.
_OTHER_MAKERS = {"NREG_TRANS": "NiftyReg", "Mapping": "SPM"} | dict.fromkeys(
    range(2006, 2010), "FSL"
)
_RAS_DISPLACEMENTS = 1006


def read_field(path: Path) -> tuple[Array, Grid]:
    """Return the displacements, of shape (d, *cells) and in array order, and their cells."""
    kind = READABLE[extension(path) or ""]
    header: Any = nibabel.load(path).header if kind == "nifti" and ".mg" not in path.suffix else {}
    if kind == "nrrd":
        header = header_of_file(path)
    _refuse_other_tools(path, header)
    reader = information(path, members(path))
    ndim, components = reader.GetDimension(), reader.GetNumberOfComponents()
    is_stack = not {"channel", "time"}.isdisjoint(header.get("labels", ()))
    if components > 1 and (is_stack or is_written_as_image(reader)):
        raise InputError(
            f"{path} was saved as an image, so the order of its components is not known. "
            "Load the field as its maker wrote it, or write ours with export_itk."
        )
    is_real = reader.GetPixelID() in (sitk.sitkVectorFloat32, sitk.sitkVectorFloat64)
    is_one_slice = (ndim, components, kind) == (2, 3, "nifti")  # SimpleITK drops its third axis.
    if not (is_real and (is_one_slice or components == ndim in (2, 3))):
        raise InputError(
            f"{path} is not a transform file, nor a displacement field of ITK's kind: it is "
            f"{ndim}D, with {components} values a voxel. A field has a vector of floats, as "
            "ANTs writes. The 4D fields of FSL must be converted first."
        )
    if np.prod(reader.GetSize(), dtype=float) > MOST_FIELD_VOXELS:
        raise InputError(f"{path} is too large a field to read: {reader.GetSize()}.")
    # The values come through our own readers, since ITK's do not notice a damaged file.
    image = read_image(path)
    grid = Grid(reader.GetSize()[::-1], placement(reader, ndim))
    if is_one_slice:
        grid = grid_of(image).moved(to_itk_world(header_of(image).world, components))
    values = np.asarray(np.moveaxis(image.data, -1, 0) if image.rgb else image.data)
    moves = values.reshape(components, *grid.shape)
    if header.get("intent_code") == _RAS_DISPLACEMENTS and components == 3:
        moves[:2] *= -1
    return moves[::-1], grid


def _refuse_other_tools(path: Path, header: Any) -> None:
    if "intent_code" in header:
        name = header["intent_name"].item().decode(errors="replace")
        if maker := _OTHER_MAKERS.get(name) or _OTHER_MAKERS.get(int(header["intent_code"])):
            raise InputError(
                f"{path} is a field of {maker}'s, whose numbers do not mean what ITK's do. "
                "Convert it to an ITK displacement field first."
            )
    space = header.get("space", "")
    if space.lower().startswith(("right", "ras", "left-anterior", "las")):
        raise InputError(
            f"{path} lies in the space {space}, and tools disagree on which way its vectors then "
            "point. Convert it to LPS first."
        )
