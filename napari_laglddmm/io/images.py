"""Image files, by their extension."""

import tempfile
import warnings
from collections.abc import Iterable
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of, is_lazy, with_data, with_header
from napari_laglddmm.images.labels import is_marked_as_labels
from napari_laglddmm.images.placing import is_default
from napari_laglddmm.io.files import PathLike, files_under, reading
from napari_laglddmm.io.outputs import atomic, finish_moves
from napari_laglddmm.io.slabs import LARGEST_WHOLE_FRAME, joined, slabs_of
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.numerics.compiled.kernels import Array

# Extension: the module in `formats` that reads and writes it. Each is imported on first use.
WRITABLE = {
    ".nii.gz": "nifti",
    ".nii": "nifti",
    ".nrrd": "nrrd",
    ".mha": "itk",
    ".ome.tif": "tiff",
    ".ome.tiff": "tiff",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".png": "pictures",
    ".jpg": "pictures",
    ".jpeg": "pictures",
    ".npy": "npy",
    ".ome.zarr": "ome_zarr",
    ".zarr": "ome_zarr",
}
READABLE = {
    **WRITABLE,
    ".nhdr": "nrrd",
    ".mhd": "itk",
    **dict.fromkeys((".hdr", ".img", ".hdr.gz", ".img.gz", ".mgz", ".mgh"), "nifti"),
    **dict.fromkeys((".svs", ".btf", ".tf8"), "tiff"),
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_LARGEST_WHOLE_BYTES = 2**32
_FILES_TO_LOOK_AT = 50


def extension(path: PathLike) -> str | None:
    """Return the known extension of `path`, in lower case."""
    return next((known for known in READABLE if Path(path).name.lower().endswith(known)), None)


def read_image(path: PathLike) -> Image:
    """Read an image with its geometry and unit.

    NIfTI, MGH, NRRD, MHA, TIFF, SVS, PNG, JPEG, NPY, OME-Zarr, or a DICOM series by its folder or
    one of its files. Medical formats are placed in ITK's physical space, with the axes reversed.
    Pyramids and large files are read lazily. Where a file holds several images, "name.tif/1" is
    the second; without a number the first is read, with a warning.

    Returns
    -------
    Image
        Its data has the shape (frames, channels, z, y, x, colour), less the axes that the file
        lacks. Its spacing and origin are in its `unit`, which is None if the file states none.

    Examples
    --------
    >>> image = read_image("sample_data/cardiac_pet_template.nii.gz")
    >>> image.data.shape, image.spacing, image.unit
    ((40, 48, 48), (3.0, 2.5, 2.5), 'mm')
    """
    return _read(Path(path), "read")


def read_labels(path: PathLike) -> Image:
    """Do as `read_image`, but give a palette's indices in place of its colours."""
    return _read(Path(path), "read_labels")


def _read(path: Path, method: str) -> Image:
    if not path.exists():
        finish_moves(path.parent)
    image = _read_file(*_numbered(path), method)
    return with_header(image, may_lack_geometry=is_default(image.affine))


def _read_file(file: Path, number: int | None, method: str) -> Image:
    with reading(file, "an image of its kind"):
        module = _format_of(file)
        if not hasattr(module, "count"):
            return getattr(module, method, module.read)(file)
        count = module.count(file)
        if (number or 0) >= count:
            raise InputError(f"{file} holds {count} images, counted from 0. There is no {number}.")
        if number is None and count > 1:
            warnings.warn(
                f"{file} holds {count} images, and the first is read. Choose with {file / '0'}, "
                f"{file / '1'} and so on.",
                stacklevel=4,
            )
        return module.read(file, number or 0)


def images_in(path: Path) -> list[Path]:
    """Return a path for each image that the file or folder holds."""
    with reading(path, "an image of its kind"):
        if hasattr(module := _format_of(path), "parts"):
            return list(module.parts(path))
        count = getattr(module, "count", lambda _: 1)(path)
    return [path] if count == 1 else [path / str(number) for number in range(count)]


def members(path: Path) -> list[Path]:
    """Return the files and stores that `path` stands for, such as a header and its raw data."""
    file, _ = _numbered(path)
    with reading(file, "an image of its kind"):
        module = _format_of(file) if is_image(file) else None
        return list(getattr(module, "members", lambda _: [file])(file))


def is_image(path: Path) -> bool:
    """Tell, by a quick look, whether `read_image` is meant for this file or folder."""
    return _is_zarr(path) or (extension(path) is not None and path.is_file()) or is_dicom(path)


def is_dicom(path: Path) -> bool:
    """Tell whether a file, or one of the first in a folder, has DICOM's signature or extension."""
    if _is_zarr(path) or (path.is_file() and extension(path) not in (None, ".img")):
        return False
    return any(map(_format("dicom").has_signature, islice(files_under(path), _FILES_TO_LOOK_AT)))


def writable_extension(path: PathLike) -> str:
    """Return the extension of `path`, or say that it cannot be written."""
    known = extension(path)
    if known not in WRITABLE:
        raise InputError(
            f"{Path(path).name} names no format that can be written. Use {', '.join(WRITABLE)}."
        )
    return known


def save_image(
    image: Image,
    path: PathLike,
    context: JobContext,
    labels: bool = False,
    slabs: Iterable[Array] | None = None,
    as_pyramid: bool = False,
) -> None:
    """Write an image whole or not at all. The pyramid of `labels` holds no new ids.

    `slabs` are its values, cut along the first axis, where the caller has a use for them too.
    With `as_pyramid`, a 2D image in OME-TIFF has coarser levels however small it is.
    """
    known = writable_extension(path)
    module = _format(WRITABLE[known])
    check_size(image, known)
    labels = labels or is_marked_as_labels(image)
    # A store's chunks can be written where they are made, so it needs no slabs of its own.
    is_wanted = slabs is not None or (is_lazy(image.data) and not _streams(image, known))
    with atomic(path) as scratch:
        if is_wanted and _takes_slabs(image, known):
            slabs = slabs_of(image.data, context) if slabs is None else slabs
            module.write_slabs(image, slabs, scratch, context, labels)
            return
        image = image if slabs is None else with_data(image, joined(slabs, image.data))
        as_pyramid &= known.startswith(".ome.tif") and grid_of(image).ndim == 2
        if as_pyramid or _streams(image, known):
            module.write_pyramid(image, scratch, context, labels)
        else:
            module.write(image, scratch)


def check_size(image: Image, known: str) -> None:
    """Refuse a lazy image that would have to be made in memory, and is too large for that."""
    is_whole = not (_streams(image, known) or _takes_slabs(image, known))
    if is_whole and is_lazy(image.data) and image.data.nbytes > _LARGEST_WHOLE_BYTES:
        raise InputError(
            f"{image.data.nbytes / 1e9:.0f} GB is too much to write as {known}. Use .ome.zarr."
        )


def check_writable(image: Image, known: str) -> None:
    """Raise now what writing an image of this kind and size would. A corner of it is tried."""
    check_size(image, known)
    spatial = image.data.ndim - image.rgb
    shape = (*np.minimum(image.data.shape[:spatial], 2).tolist(), *image.data.shape[spatial:])
    with tempfile.TemporaryDirectory() as folder:
        corner = with_data(image, np.ones(shape, image.data.dtype))
        try:
            save_image(corner, Path(folder, f"corner{known}"), JobContext())
        except InputError as error:
            raise InputError(str(error).replace(str(shape), str(image.data.shape))) from None


def _streams(image: Image, known: str) -> bool:
    module = _format(WRITABLE[known])
    return hasattr(module, "streams") and bool(module.streams(image, known))


def _takes_slabs(image: Image, known: str) -> bool:
    """A slide goes into a TIFF as a pyramid, and a huge frame into any format in chunks."""
    is_pyramid = WRITABLE[known] == "tiff" and _streams(image, known)
    is_stack = image.stack_axes[:1] == "t" and image.data[0].size <= LARGEST_WHOLE_FRAME
    return is_stack and hasattr(_format(WRITABLE[known]), "write_slabs") and not is_pyramid


def image_number(path: Path) -> int:
    """Return which of its file's images `path` names."""
    return _numbered(path)[1] or 0


def _numbered(path: Path) -> tuple[Path, int | None]:
    """Part "name.tif/1" into the file and the number of its image."""
    is_in_tiff = READABLE.get(extension(path.parent) or "") == "tiff" and path.parent.is_file()
    return (path.parent, int(path.name)) if is_in_tiff and path.name.isdecimal() else (path, None)


def _format_of(path: Path) -> Any:
    if _is_zarr(path):
        return _format("ome_zarr")
    if is_dicom(path):
        return _format("dicom")
    if known := extension(path):
        return _format(READABLE[known])
    if path.is_dir():
        return _format("dicom")
    raise InputError(
        f"{path} is not a kind of image that can be read: {', '.join(READABLE)} or DICOM."
    )


def _format(name: str) -> Any:
    return import_module(f"napari_laglddmm.io.formats.{name}")


def _is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)
