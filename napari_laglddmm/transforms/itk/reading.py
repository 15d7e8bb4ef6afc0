"""The transforms and displacement fields that ITK and ANTs write.

Like our maps, theirs take a point of the fixed image to the moving one.
"""

from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.files import Damaged, reading
from napari_laglddmm.io.formats.itk import is_written_as_image, placement, quiet, sitk, to_itk
from napari_laglddmm.io.formats.orientation import reversed_axes
from napari_laglddmm.io.images import extension, read_image
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.transforms.field_map import FieldMap
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.itk import MOST_FIELD_VOXELS
from napari_laglddmm.transforms.maps import AffineMap, Map

# A B-spline is sampled this often along each span, or as often as the limit allows.
_SAMPLES_PER_SPAN, _MOST_SAMPLES = 32, 2**22


def read_itk_transform(path: Path) -> Geometry:
    """Return a file's maps, between ITK's spaces. A field that comes first gives the grid."""
    is_field = extension(path) is not None
    with reading(path, "a displacement field" if is_field else "an ITK transform"):
        if is_field:
            parts = [_read_field(path)]
        else:
            _refuse_other_tools(path)
            with quiet():
                parts = _maps_of(sitk.ReadTransform(str(path)), path)
        if not parts:
            raise ValueError("it holds no transform")
    first, grid = parts[0]
    ndim = len(first.matrix) - 1 if isinstance(first, AffineMap) else first.grid.ndim
    maps = tuple(part for part, _ in parts)
    return Geometry(Space.of_itk(ndim), Space.of_itk(ndim, grid), maps, None)


def _refuse_other_tools(path: Path) -> None:
    with path.open("rb") as file:
        words = file.read(2048).split()
    if b"(Transform" in words:
        raise InputError(
            f"{path} holds elastix's parameters. Load the field that `transformix -def all` makes."
        )
    try:
        count = len(np.array(words, float))
    except ValueError:
        return
    if count in (6, 9, 12, 16):
        raise InputError(
            f"{path} is a plain matrix, as FSL, greedy and NiftyReg write, and does not say which "
            "space it works in. Convert it to ITK's format first, as c3d_affine_tool -oitk does."
        )


def _read_field(path: Path) -> tuple[Map, Grid | None]:
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    with quiet():
        reader.ReadImageInformation()
        if reader.GetNumberOfComponents() > 1 and is_written_as_image(reader):
            raise InputError(
                f"{path} was saved as an image, so the order of its components is not known. "
                "Load the field as its maker wrote it, or write ours with export_itk."
            )
        ndim, components = reader.GetDimension(), reader.GetNumberOfComponents()
        is_real = reader.GetPixelID() in (sitk.sitkVectorFloat32, sitk.sitkVectorFloat64)
        if is_real and (ndim, components) == (2, 3) and reader.HasMetaDataKey("nifti_type"):
            return _flat_field(path)
        if not (is_real and components == ndim and ndim in (2, 3)):
            raise InputError(
                f"{path} is not a transform file, nor a displacement field of ITK's kind: it is "
                f"{ndim}D, with {components} values a voxel. A field has a vector of floats, as "
                "ANTs writes. The 4D fields of FSL must be converted first."
            )
        if np.prod(reader.GetSize(), dtype=float) > MOST_FIELD_VOXELS:
            raise InputError(f"{path} is too large a field to read: {reader.GetSize()}.")
        return _field_map(reader.Execute())


def _flat_field(path: Path) -> tuple[Map, Grid | None]:
    """Read a NIfTI field of one slice, whose third axis SimpleITK drops."""
    image = read_image(path)
    return _checked_map(image.data[::-1], grid_of(image))


def _maps_of(transform: Any, path: Path) -> list[tuple[Map, Grid | None]]:
    """Return the maps in the order in which they act, each with the fixed image's grid if known."""
    transform, ndim = transform.Downcast(), transform.GetDimension()
    if isinstance(transform, sitk.CompositeTransform):
        last_first = reversed(range(transform.GetNumberOfTransforms()))
        return [part for i in last_first for part in _maps_of(transform.GetNthTransform(i), path)]
    if isinstance(transform, sitk.DisplacementFieldTransform):
        return [_field_map(transform.GetDisplacementField())]
    if isinstance(transform, sitk.BSplineTransform):
        return [(_field_map(_sampled(transform))[0], None)]
    if not transform.IsLinear():
        raise InputError(f"{path} holds a {transform.GetName()}. Write it as a displacement field.")
    origin, *ends = (transform.TransformPoint(p.tolist()) for p in np.eye(ndim + 1, ndim, -1))
    matrix = affine_matrix(np.subtract(ends, origin).T, origin)
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:-1, :-1]) < ndim:
        raise InputError(f"{path} holds a matrix that is singular or not finite.")
    return [(AffineMap(reversed_axes(matrix)), None)]


def _field_map(field: Any) -> tuple[Map, Grid | None]:
    moves = np.moveaxis(sitk.GetArrayViewFromImage(field), -1, 0)[::-1]
    return _checked_map(moves, Grid(moves.shape[1:], placement(field, field.GetDimension())))


def _checked_map(moves: Any, grid: Grid) -> tuple[Map, Grid | None]:
    if not np.isfinite(moves).all():
        raise Damaged("a displacement is not finite")
    return FieldMap.of_lengths(moves, grid), grid


def _sampled(spline: Any) -> Any:
    """Return a B-spline's displacement on cells that fill its domain."""
    ndim, spans = spline.GetDimension(), np.array(spline.GetTransformDomainMeshSize())
    each = int(np.clip((_MOST_SAMPLES / spans.prod()) ** (1 / ndim), 4, _SAMPLES_PER_SPAN))
    sides = np.reshape(spline.GetTransformDomainDirection(), (ndim, ndim))
    sides = sides * spline.GetTransformDomainPhysicalDimensions()
    centre = spline.GetTransformDomainOrigin() + sides.sum(1) / 2
    domain = Grid((1,) * ndim, reversed_axes(affine_matrix(sides, centre)))
    grid = domain.resized(each * spans[::-1])
    sampler = sitk.TransformToDisplacementFieldFilter()
    sampler.SetReferenceImage(to_itk(np.zeros(grid.shape, np.uint8), grid))
    return sampler.Execute(spline)
