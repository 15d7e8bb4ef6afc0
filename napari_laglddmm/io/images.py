"""Image files, by their extension."""

from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_image, is_lazy
from napari_laglddmm.io.files import PathLike, atomic, reading
from napari_laglddmm.job_context import JobContext

# Extension: the module in `formats` that reads and writes it. Each is imported on first use.
WRITABLE = {
    ".nii.gz": "nifti",
    ".nii": "nifti",
    ".nrrd": "nrrd",
    ".mha": "itk",
    ".ome.tif": "tiff",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".png": "pictures",
    ".jpg": "pictures",
    ".jpeg": "pictures",
    ".npy": "npy",
    ".ome.zarr": "ome_zarr",
    ".zarr": "ome_zarr",
}
READABLE = {**WRITABLE, ".nhdr": "nrrd", ".mhd": "itk"}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_LARGEST_WHOLE_BYTES = 2**32


def extension(path: PathLike) -> str | None:
    """Return the known extension of `path`, in lower case."""
    return next((known for known in READABLE if Path(path).name.lower().endswith(known)), None)


def read_image(path: PathLike) -> Image:
    """Read an image with its geometry and unit.

    NIfTI, NRRD, MHA, TIFF, PNG, JPEG, NPY, OME-Zarr (lazily), or a DICOM series by its folder or
    one of its files. Medical formats are placed in ITK's physical space, with the axes reversed.
    """
    with reading(path, "an image of its kind") as source:
        known = ".zarr" if _is_zarr(source) else extension(source)
        if known is not None:
            return _format(known).read(source)
        if source.is_dir() or _is_dicom(source):
            return _format(".mha").read_dicom(source)
        raise InputError(
            f"{source} is not a kind of image that can be read: {', '.join(READABLE)} or DICOM."
        )


def write_image(image: Any, path: PathLike) -> None:
    """Write an image or an array, whole or not at all, in the format that the extension names.

    OME-Zarr is streamed chunk by chunk, with a pyramid. The other formats are made in memory.
    """
    save_image(as_image(image), path, JobContext())


def is_image(path: Path) -> bool:
    """Tell, by a quick look, whether `read_image` is meant for this file or folder."""
    if path.is_dir():
        return _is_zarr(path) or any(
            map(_is_dicom, islice(filter(Path.is_file, path.iterdir()), 20))
        )
    return extension(path) is not None or (path.is_file() and _is_dicom(path))


def check_writable(path: PathLike) -> str:
    """Return the extension of `path`, or say that it cannot be written."""
    known, target = extension(path), Path(path)
    if known not in WRITABLE:
        raise InputError(
            f"{target.name} names no format that can be written. Use {', '.join(WRITABLE)}."
        )
    if target.is_dir() and any(target.iterdir()) and not _is_zarr(target):
        raise InputError(f"{target} is a folder of other files. Choose another name.")
    return known


def save_image(image: Image, path: PathLike, context: JobContext, labels: bool = False) -> None:
    """Do as `write_image`, reporting to `context`. The pyramid of `labels` holds no new ids."""
    known = check_writable(path)
    streams = WRITABLE[known] == "ome_zarr"
    if not streams and is_lazy(image.data) and image.data.nbytes > _LARGEST_WHOLE_BYTES:
        raise InputError(
            f"{image.data.nbytes / 1e9:.0f} GB is too much to write as {known}. Use .ome.zarr."
        )
    with atomic(path) as scratch:
        _format(known).write(image, scratch, *((context, labels) if streams else ()))


def _format(known: str) -> Any:
    return import_module(f"napari_laglddmm.io.formats.{READABLE[known]}")


def _is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


def _is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() == ".dcm" or file.read(132)[128:] == b"DICM"
