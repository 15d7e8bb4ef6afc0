"""NIfTI, versions 1 and 2."""

import gzip
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of, in_unit
from napari_laglddmm.io.formats.orientation import between_ras_and_lps, reversed_axes
from napari_laglddmm.numerics.grids import affine_matrix

_UNITS = {"meter": "m", "mm": "mm", "micron": "um"}
_LONGEST_VERSION_1_AXIS = 32767


def read(path: Path) -> Image:
    file: Any = nibabel.load(path, mmap=False)
    header = file.header
    data = np.asarray(file.dataobj).T
    rgb = data.dtype.names is not None
    ndim = min(data.ndim, 3)
    data = data.reshape([n for n in data.shape[:-ndim] if n > 1] + list(data.shape[-ndim:]))
    if header["sform_code"] or header["qform_code"]:
        kept = [*range(ndim), 3]
        affine = between_ras_and_lps(file.affine)[np.ix_(kept, kept)]
    else:
        affine = affine_matrix(header.get_zooms()[:ndim])
    if ndim == 2 and not np.allclose(
        np.linalg.norm(affine[:2, :2], axis=0), header.get_zooms()[:2]
    ):
        # A slice that is tilted out of the axial plane has no 2D position.
        affine = affine_matrix(header.get_zooms()[:2])
    data = structured_to_unstructured(data) if rgb else data
    values = data.astype(data.dtype.newbyteorder("="), copy=False)
    return Image(
        values, affine=reversed_axes(affine), unit=_UNITS.get(header.get_xyzt_units()[0]), rgb=rgb
    )


def write(image: Image, path: Path) -> None:
    if image.unit not in (None, *_UNITS.values()):
        image = in_unit(image, "um" if image.unit == "nm" else "mm")
    data, ndim = np.asarray(image.data), grid_of(image).ndim
    if image.rgb:
        if data.dtype != np.uint8:
            raise InputError(
                f"NIfTI holds colour only as uint8, not {data.dtype}. Use TIFF or NRRD."
            )
        data = unstructured_to_structured(
            data, np.dtype([(name, "u1") for name in "RGBA"[: data.shape[-1]]])
        )
    elif data.dtype in (bool, np.float16):
        data = data.astype(np.uint8 if data.dtype == bool else np.float32)
    if ndim == 2 and image.stack_axes:
        data = np.expand_dims(data, -3)
    affine, kept = np.eye(4), [*range(ndim), 3]
    affine[np.ix_(kept, kept)] = reversed_axes(image.affine)
    version: Any = (
        nibabel.Nifti1Image if max(data.shape) <= _LONGEST_VERSION_1_AXIS else nibabel.Nifti2Image
    )
    file = version(data.T, between_ras_and_lps(affine), dtype=data.dtype)
    file.set_sform(file.affine, "scanner")
    file.set_qform(file.affine, "scanner")
    file.header.set_xyzt_units(
        {short: name for name, short in _UNITS.items()}.get(image.unit or "")
    )
    packed = path.name.lower().endswith(".gz")
    with gzip.open(path, "wb", compresslevel=1) if packed else path.open("wb") as stream:
        file.to_stream(stream)
