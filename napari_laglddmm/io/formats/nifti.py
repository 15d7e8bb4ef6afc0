"""What goes through nibabel: NIfTI 1 and 2, header and image pairs, and FreeSurfer's MGH."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import SECONDS, Header, Timing, World, as_array, as_matrix
from napari_laglddmm.images.image import Image, grid_of, header_of, in_unit, with_header
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.formats.gzip_stream import open_packed
from napari_laglddmm.io.formats.orientation import (
    between_ras_and_lps,
    reversed_axes,
    storable,
    time_first,
)
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix

_UNITS = {1: "m", 2: "mm", 3: "um"}
_TIME_UNITS = {8: "s", 16: "ms", 24: "us"}
_SPACE_BITS, _TIME_BITS = 0x07, 0x38
_SCANNER = 1
_LONGEST_VERSION_1_AXIS = 32767
_DESCRIPTION = "napari-laglddmm"


def members(path: Path) -> list[Path]:
    if _is_mgh(path):
        return [path]
    files = nibabel.load(path).file_map
    return [Path(each.filename or path) for key, each in files.items() if key != "mat"]


def _is_mgh(path: Path) -> bool:
    return path.suffix.lower() in (".mgz", ".mgh")


def read(path: Path) -> Image:
    kind: Any = nibabel.MGHImage
    files: Any = {"image": nibabel.FileHolder(str(path))}
    if not _is_mgh(path):
        kind, files = type(found := nibabel.load(path)), found.file_map
    with open_packed(Path(files["image"].filename), "rb") as stream:
        files["image"].fileobj = stream
        image = from_nibabel(kind.from_file_map(files, mmap=False), path)
        while stream.read(2**20):  # nibabel stops before gzip's checksum.
            pass
    return image


def from_nibabel(file: Any, path: Path | None = None) -> Image:
    """Return a nibabel image with its geometry. With a `path`, it is just as that file has it."""
    if not isinstance(file, nibabel.AnalyzeImage | nibabel.MGHImage) or not (
        path or isinstance(file, nibabel.Nifti1Pair | nibabel.MGHImage)
    ):
        values = np.asarray(file.dataobj)
        file = nibabel.Nifti1Image(values, file.affine, dtype=values.dtype)
    header, data = file.header, np.asarray(file.dataobj).T
    rgb, ndim = data.dtype.names is not None, min(data.ndim, 3)
    data, stack_axes = _frames_first(data, header)
    data = structured_to_unstructured(data) if rgb else data
    values = data.astype(data.dtype.newbyteorder("="), copy=False)
    unit: str | None
    if isinstance(file, nibabel.MGHImage):
        affine, unit = _placed(file.affine, header, ndim), "mm"
        extras = Header(timing=Timing.stated(header["tr"], "ms"), is_anatomical=True)
    else:
        is_nifti = "sform_code" in header
        is_placed = is_nifti and (header["sform_code"] or header["qform_code"])
        affine = _placed(file.affine if is_placed else None, header, ndim)
        units = int(header["xyzt_units"]) if is_nifti else 0
        unit = _UNITS.get(units & _SPACE_BITS)
        clock = _TIME_UNITS.get(units & _TIME_BITS), header.get("toffset")
        source = path or header
        world = _world(source, header, affine, unit) if is_nifti else _unnamed_world(source, affine)
        # We place every file that we write, even if it holds a plain array.
        is_bare = unit is None and header["descrip"].item() == _DESCRIPTION.encode()
        is_body = bool(is_placed) and unit in (None, "mm") and not is_bare
        extras = Header(world, Timing.stated(header["pixdim"][4], *clock), is_anatomical=is_body)
    image = Image(values, affine=affine, unit=unit, rgb=rgb, stack_axes=stack_axes)
    return with_header(image, extras, timing=extras.timing if "t" in stack_axes else None)


def _frames_first(data: Array, header: Any) -> tuple[Array, str]:
    """The fourth axis is time, and those after it hold the values at one voxel."""
    leading = max(data.ndim - 3, 0)
    if leading > 1 and _is_from_version_0_1(header):
        lengths = [n for n in data.shape[:leading] if n > 1]
        return data.reshape(*lengths, *data.shape[leading:]), "tc"[: len(lengths)]
    data = np.moveaxis(data, range(leading), range(leading)[::-1])
    kept = [(n, "c" if axis else "t") for axis, n in enumerate(data.shape[:leading]) if n > 1]
    shape = [n for n, _ in kept] + list(data.shape[leading:])
    return data.reshape(shape), "".join(letter for _, letter in kept)


def _is_from_version_0_1(header: Any) -> bool:
    """It wrote channels on the fourth axis and frames on the fifth, under just this header."""
    return bool(
        header.get("sform_code") == header.get("qform_code") == _SCANNER
        and not (header["intent_code"] or header["xyzt_units"] & _TIME_BITS)
        and not header["descrip"].item()
        and (header["pixdim"][4:] == 1).all()
    )


def _placed(ras: Array | None, header: Any, ndim: int) -> Array:
    """Return one of the file's matrices in array order."""
    zooms, kept = np.array(header.get_zooms()[:ndim], float), [*range(ndim), 3]
    affine = affine_matrix(zooms) if ras is None else between_ras_and_lps(ras)[np.ix_(kept, kept)]
    if ndim == 2 and not np.allclose(np.linalg.norm(affine[:2, :2], axis=0), zooms):
        # A slice that is tilted out of the axial plane has no 2D position.
        affine = affine_matrix(zooms)
    return reversed_axes(affine)


def _world(source: Any, header: Any, affine: Array, unit: str | None) -> World | None:
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    # ITK works in millimetres, and takes the voxels' size from pixdim and not from the sform.
    zooms = header.get_zooms()[: len(affine) - 1][::-1]
    is_plain = unit in (None, "mm") and np.allclose(np.linalg.norm(affine[:-1, :-1], axis=0), zooms)
    if not (sform_code or qform_code):
        return None if is_plain else _unnamed_world(source, affine, unit)
    to_qform = None
    if sform_code and qform_code:
        with suppress(ValueError):  # The quaternion is impossible.
            qform = _placed(header.get_qform(), header, len(affine) - 1)
            to_qform = _change(affine, qform)
    # Where the two differ, ITK prefers the qform in some files.
    to_itk = None if is_plain and to_qform is None else _to_itk(source, affine, unit)
    return World(sform_code or qform_code, qform_code, to_qform, to_itk)


def _unnamed_world(source: Any, affine: Array, unit: str | None = None) -> World:
    return World(_SCANNER, _SCANNER, to_itk=_to_itk(source, affine, unit))


def _to_itk(source: Any, affine: Array, unit: str | None) -> Any:
    """`source` is a file, or the header of an image in memory."""
    # SimpleITK loads slowly.
    from napari_laglddmm.io.formats.itk.access import plain_folder
    from napari_laglddmm.io.formats.itk.images import placement_by_itk

    ndim = len(affine) - 1
    if isinstance(source, Path):
        theirs = placement_by_itk(source, members(source), ndim)
    else:
        header = nibabel.Nifti1Header.from_header(source, check=False)
        header["sizeof_hdr"] = header.sizeof_hdr
        file = nibabel.Nifti1Image(np.zeros((2,) * ndim, np.uint8), None, header, dtype=np.uint8)
        with plain_folder() as folder:
            file.to_filename(path := Path(folder, "header.nii"))
            theirs = placement_by_itk(path, [path], ndim)
    in_millimetres = affine_matrix(np.full(ndim, unit_factor(unit, "mm"))) @ affine
    return _change(affine, in_millimetres if theirs is None else theirs)


def _change(ours: Array, theirs: Array) -> Any:
    """Return the matrix between two placements, unless they differ by rounding alone."""
    cell = np.linalg.norm(ours[:-1, :-1], axis=0).min()
    if np.allclose(ours, theirs, rtol=0, atol=1e-3 * cell) or np.linalg.det(ours) == 0:
        return None
    return as_matrix(theirs @ np.linalg.inv(ours))


def write(image: Image, path: Path) -> None:
    if image.unit not in (None, *_UNITS.values()):
        image = in_unit(image, "um" if unit_factor(image.unit, "um") < 1 else "mm")
    data, extras = _stored(image), header_of(image)
    world = extras.world or World(_SCANNER, _SCANNER)
    ndim = grid_of(image).ndim
    sform, qform = _ras(image.affine), _ras(as_array(world.to_qform, ndim) @ image.affine)
    version: Any = (
        nibabel.Nifti1Image if max(data.shape) <= _LONGEST_VERSION_1_AXIS else nibabel.Nifti2Image
    )
    file = version(data, sform, dtype=data.dtype)
    file.set_qform(qform, world.qform_code)
    file.set_sform(sform, world.code)
    header = file.header
    header["descrip"] = _DESCRIPTION
    header["xyzt_units"] = _code(_UNITS, image.unit)
    if data.ndim == 5:
        header.set_intent("vector")
    if (timing := extras.timing) and "t" in image.stack_axes:
        unit = timing.unit if timing.unit in (None, *_TIME_UNITS.values()) else "s"
        factor = SECONDS[timing.unit] / SECONDS[unit] if timing.unit and unit else 1.0
        header["pixdim"][4], header["toffset"] = factor * timing.interval, factor * timing.offset
        header["xyzt_units"] |= _code(_TIME_UNITS, unit)
    with open_packed(path, "wb") as stream:
        file.to_stream(stream)


def _stored(image: Image) -> Array:
    """Return the values in the file's order: x, y, z, time, channels."""
    leading = len(image.stack_axes)
    image = time_first(image, "NIfTI") if leading <= 2 else image
    data = storable(image.data)
    if image.rgb:
        if image.data.dtype != np.uint8:
            raise InputError(
                f"NIfTI holds colour only as uint8, not {image.data.dtype}. Use TIFF or NRRD."
            )
        fields = np.dtype([(name, "u1") for name in "RGBA"[: data.shape[-1]]])
        data = unstructured_to_structured(data, fields)
    if grid_of(image).ndim == 2 and leading:
        data = np.expand_dims(data, -3)
    if image.stack_axes == "c":
        data, leading = data[None], 2
    return np.moveaxis(data, range(leading), range(leading)[::-1]).T


def _ras(affine: Array) -> Array:
    padded, kept = np.eye(4), [*range(len(affine) - 1), 3]
    padded[np.ix_(kept, kept)] = reversed_axes(affine)
    return between_ras_and_lps(padded)


def _code(units: dict[int, str], unit: str | None) -> int:
    return next((code for code, name in units.items() if name == unit), 0)
