"""The transforms and displacement fields that ITK and ANTs write.

Like our maps, theirs take a point of the fixed image to the moving one.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.files import Damaged, reading
from napari_laglddmm.io.formats.itk.access import quiet, reachable, sitk
from napari_laglddmm.io.formats.itk.images import placement, to_itk
from napari_laglddmm.io.formats.orientation import reversed_axes
from napari_laglddmm.io.images import extension
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.transforms.field_map import FieldMap
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.itk.completeness import is_complete
from napari_laglddmm.transforms.itk.fields import read_field
from napari_laglddmm.transforms.maps import AffineMap, Map

# A B-spline is sampled this often along each span, or as often as the limit allows.
_SAMPLES_PER_SPAN, _MOST_SAMPLES = 32, 2**22


def read_itk_transform(path: Path) -> Geometry:
    """Return a file's maps, between ITK's spaces. A field that comes first gives the grid."""
    is_field = extension(path) is not None
    with reading(path, "a displacement field" if is_field else "an ITK transform"):
        if is_field:
            parts = [_checked_map(*read_field(path))]
        else:
            _refuse_other_tools(path)
            try:
                parts = _maps_of(_read_transform(path), path)
            except KeyError:
                raise ValueError(
                    "SimpleITK has no class for its kind. Save it as an affine."
                ) from None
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


def _read_transform(path: Path) -> Any:
    is_text = path.suffix.lower() in (".txt", ".tfm")
    if is_text and b"Transform" not in path.read_bytes():
        raise ValueError("it holds no transform")
    if not is_complete(path):
        hint = " If you typed it, give FixedParameters too, and end the last line." * is_text
        raise Damaged(f"it ends early.{hint}")
    with reachable(path) as name, quiet() as warnings:
        try:
            transform = sitk.ReadTransform(name)
        except RuntimeError as error:
            if kind := re.search(r'Could not create an instance of "?(\w+)', str(error)):
                raise InputError(f"{path} holds a {kind[1]}. Write it as a field.") from None
            raise
    if any("more than one" in each.lower() for each in warnings):
        raise InputError(
            f"{path} holds several transforms, such as one for each frame, and not one chain. "
            "Save the one that you want to a file of its own."
        )
    return transform


def _maps_of(transform: Any, path: Path) -> list[tuple[Map, Grid | None]]:
    """Return the maps in the order in which they act, each with the fixed image's grid if known."""
    members = [transform := transform.Downcast()]
    if isinstance(transform, sitk.CompositeTransform):
        transform.FlattenTransform()
        members = [*map(transform.GetNthTransform, range(transform.GetNumberOfTransforms()))]
    return [_map_of(each.Downcast(), path) for each in reversed(members)]


def _map_of(transform: Any, path: Path) -> tuple[Map, Grid | None]:
    """A kind for which SimpleITK has no class comes as a composite that holds itself."""
    ndim = transform.GetDimension()
    if isinstance(transform, sitk.DisplacementFieldTransform):
        return _field_map(transform.GetDisplacementField())
    if isinstance(transform, sitk.BSplineTransform):
        return _field_map(_sampled(transform))[0], None
    if not transform.IsLinear():
        raise InputError(f"{path} holds a kind of bend that we cannot read. Write it as a field.")
    origin, *ends = (transform.TransformPoint(p.tolist()) for p in np.eye(ndim + 1, ndim, -1))
    matrix = affine_matrix(np.subtract(ends, origin).T, origin)
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:-1, :-1]) < ndim:
        raise InputError(f"{path} holds a matrix that is singular or not finite.")
    return AffineMap(reversed_axes(matrix)), None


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
