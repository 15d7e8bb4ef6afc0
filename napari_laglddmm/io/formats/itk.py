"""What goes through SimpleITK: MetaImage and DICOM series."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of
from napari_laglddmm.io.files import one_line
from napari_laglddmm.io.formats.orientation import reversed_axes
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix

sitk: Any = SimpleITK
_UNEVEN_SLICES = 0.1
_stderr_lock = threading.Lock()


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence ITK's C code, which prints pages of its own before it raises."""
    if sys.__stderr__ is None:
        yield
        return
    with _stderr_lock, Path(os.devnull).open("w") as nowhere:
        saved = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def read(path: Path) -> Image:
    """Read a MetaImage."""
    reader = sitk.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    with _quiet():
        return _from_itk(reader.Execute())


def write(image: Image, path: Path) -> None:
    """Write a MetaImage."""
    data = np.asarray(image.data)
    if len(image.stack_axes) + image.rgb > 1:
        raise InputError(
            f"MHA holds one axis of frames or channels, not shape {data.shape}. Use NRRD or TIFF."
        )
    if image.stack_axes:
        data = np.moveaxis(data, 0, -1)
    dtype = {"b1": np.uint8, "f2": np.float32}.get(data.dtype.str[1:], data.dtype.newbyteorder("="))
    file = to_itk(data.astype(dtype, copy=False), grid_of(image))
    file.SetMetaData("Unit", image.unit or "pixel")
    file.SetMetaData("Components", "colour" if image.rgb else "channels")
    write_itk(file, path, ".mha")


def read_dicom(path: Path) -> Image:
    """Read the one series in a folder, or the series to which a file belongs."""
    series = sitk.ImageSeriesReader
    with _quiet():
        folder = str(path if path.is_dir() else path.parent)
        found = [
            series.GetGDCMSeriesFileNames(folder, name) for name in series.GetGDCMSeriesIDs(folder)
        ]
        if path.is_file():
            found = [files for files in found if any(path.samefile(file) for file in files)]
        if len(found) != 1:
            advice = "Name one file of the series that you want." if found else "Check the path."
            raise InputError(f"{path} holds {len(found)} readable DICOM series. {advice}")
        volume = sitk.ReadImage(found[0] if len(found[0]) > 1 else found[0][0])
        origins = [_slice_origin(file) for file in found[0]]
    gaps = np.linalg.norm(np.diff(origins, axis=0), axis=1)
    if len(gaps) and np.ptp(gaps) > _UNEVEN_SLICES * gaps.max():
        raise InputError(
            f"The slices in {folder} are unevenly spaced: some are missing, or it holds several "
            "frames."
        )
    return _from_itk(volume)


def _slice_origin(file: str) -> tuple[float, ...]:
    reader = sitk.ImageFileReader()
    reader.SetFileName(file)
    reader.ReadImageInformation()
    return tuple(reader.GetOrigin())


def _from_itk(file: Any) -> Image:
    data, size = sitk.GetArrayFromImage(file), file.GetDimension()
    ndim = min(size, 3)
    linear = np.reshape(file.GetDirection(), (size, size)) * file.GetSpacing()
    affine = reversed_axes(affine_matrix(linear[:ndim, :ndim], file.GetOrigin()[:ndim]))
    notes = {
        key: file.GetMetaData(key) for key in ("Unit", "Components") if file.HasMetaDataKey(key)
    }
    components = file.GetNumberOfComponentsPerPixel()
    usual = "colour" if data.dtype == np.uint8 else "channels"
    rgb = components in (3, 4) and notes.get("Components", usual) == "colour"
    if components > 1 and not rgb:
        data = np.moveaxis(data, -1, 0)
    return Image(data, affine=affine, unit=notes.get("Unit", "mm"), rgb=rgb)


def to_itk(data: Array, grid: Grid) -> Any:
    file = sitk.GetImageFromArray(np.ascontiguousarray(data), isVector=data.ndim > grid.ndim)
    affine, spacing = reversed_axes(grid.to_world), grid.spacing[::-1]
    file.SetSpacing(spacing.tolist())
    file.SetOrigin(affine[:-1, -1].tolist())
    file.SetDirection((affine[:-1, :-1] / spacing).ravel().tolist())
    return file


def write_itk(file: Any, path: Path, suffix: str) -> None:
    plain = path.with_name(f"image{suffix}")
    try:
        with _quiet():
            sitk.WriteImage(file, str(plain))
            # ITK's writers do not always notice a full disk.
            written = sitk.ReadImage(str(plain))
    except RuntimeError as error:
        raise OSError(
            f"{path.name} could not be written; is the disk full? {one_line(error)}"
        ) from None
    if not np.array_equal(
        sitk.GetArrayViewFromImage(written).ravel(),
        sitk.GetArrayViewFromImage(file).ravel(),
        equal_nan=True,
    ):
        raise OSError(f"{path.name} could not be written whole; is the disk full?")
    plain.replace(path)
