"""What goes through SimpleITK: MetaImage, and where ITK places a file."""

import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import Timing, names_as_text, names_in
from napari_laglddmm.images.image import Image, grid_of, header_of, with_header
from napari_laglddmm.io.files import Damaged, one_line
from napari_laglddmm.io.formats.orientation import reversed_axes, storable
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix

sitk: Any = SimpleITK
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
_LONGEST_HEADER = 2**20
_stderr_lock = threading.Lock()


@contextmanager
def quiet() -> Iterator[None]:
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


def members(path: Path) -> list[Path]:
    """Return a MetaImage's header and its data files."""
    with path.open("rb") as file:
        start = file.read(_LONGEST_HEADER)
    found = re.search(rb"^\s*ElementDataFile\s*=\s*(.*?)\s*$", start, re.MULTILINE)
    if found is None:
        raise ValueError("it has no MetaImage header")
    name = os.fsdecode(found[1])
    if name.upper() == "LOCAL":
        return [path]
    if name.upper().startswith("LIST"):
        names = [line.strip() for line in os.fsdecode(start[found.end() :]).splitlines()]
    elif numbered := re.fullmatch(r"(.*)%\d*d(\S*)(\s+\d+)*", name):
        names = sorted(str(each) for each in path.parent.glob(f"{numbered[1]}[0-9]*{numbered[2]}"))
        return [path, *map(Path, names)]
    else:
        names = [name]
    return [path, *(path.parent / each for each in names if each)]


def read(path: Path) -> Image:
    """Read a MetaImage."""
    for member in members(path):
        member.stat()
    reader = sitk.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    with quiet():
        reader.ReadImageInformation()
        try:
            file = reader.Execute()
        except RuntimeError as error:
            if "cannot be read" not in str(error):
                raise
            raise Damaged("it holds fewer values than its header declares") from None
    return from_itk(file, "mm")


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
    return with_header(image, timing=timing, channel_names=names_in(notes.get("ChannelNames")))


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
    """Tell whether `write_image` made a file of several components."""
    notes = {key: file.GetMetaData(key) for key in file.GetMetaDataKeys()}
    labels = {value for key, value in notes.items() if key.startswith("NRRD_labels")}
    return (
        "Components" in notes
        or notes.get("descrip") == "napari-laglddmm"
        or bool(labels & {"channel", "time"})
    )


def placement_by_itk(path: Path, ndim: int) -> Array | None:
    """Return the affine that ITK gives a file, if it can read it."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        with quiet():
            reader.ReadImageInformation()
    except RuntimeError:
        return None
    return placement(reader, ndim) if reader.GetDimension() >= ndim else None


def placement(file: Any, ndim: int) -> Array:
    """Return the affine of an image or a reader, in array order."""
    linear = np.reshape(file.GetDirection(), (file.GetDimension(), -1)) * file.GetSpacing()
    return reversed_axes(affine_matrix(linear[:ndim, :ndim], file.GetOrigin()[:ndim]))


def write(image: Image, path: Path) -> None:
    """Write a MetaImage. Volumes in time get a fourth axis, and other stacks are components."""
    data, grid, timing = storable(image.data), grid_of(image), header_of(image).timing
    if len(image.stack_axes) + image.rgb > 1:
        raise InputError(
            f"MHA holds one axis of frames or channels, not shape {data.shape}. Use NRRD or TIFF."
        )
    notes = {"Unit": image.unit or "pixel", "Components": "colour" if image.rgb else "channels"}
    notes["UnitSpacing"] = repr(float(grid.spacing[-1]))
    timing = timing if image.stack_axes == "t" else None
    if timing and grid.ndim == 3:
        frames = [to_itk(frame, grid) for frame in data]
        file = sitk.JoinSeries(frames, timing.offset, timing.interval)
    else:
        file = to_itk(np.moveaxis(data, 0, -1) if image.stack_axes else data, grid)
        notes.update({"StackAxes": image.stack_axes} if image.stack_axes else {})
        if timing:
            notes.update(FrameInterval=repr(timing.interval), TimeOffset=repr(timing.offset))
    if timing and timing.unit:
        notes["TimeUnit"] = timing.unit
    if image.channel_names:
        notes["ChannelNames"] = names_as_text(image.channel_names)
    for key, value in notes.items():
        file.SetMetaData(key, value)
    write_itk(file, path, ".mha")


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
        with quiet():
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
