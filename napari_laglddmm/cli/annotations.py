"""`apply` on files of points, tables and shapes."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.annotations import geojson
from napari_laglddmm.io.annotations.cell_tables import has_only_centroids, read_cell_table
from napari_laglddmm.io.annotations.outlines import moved_paths
from napari_laglddmm.io.annotations.points import read_points, write_points
from napari_laglddmm.io.images import extension
from napari_laglddmm.jobs.series.result import SeriesResult
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.transforms.geometry import straight_length
from napari_laglddmm.transforms.transform import Transform

_SAME = ", with the same columns"
_NO_GRID = "{} holds voxel positions, and a transform from ITK does not know their image."


class Notes(NamedTuple):
    """How the input was read, and the end of the sentence on what was written."""

    before: str
    after: str = ""


def move_points(transform: Transform, arguments: Namespace, output: Path) -> Notes:
    path, (source, target) = arguments.input, (transform.geometry.source, transform.geometry.target)
    if extension(output) or output.suffix.lower() == ".geojson":
        raise InputError(f"Points cannot be written as {output.name}. Use .csv.")
    if has_only_centroids(path):
        _check_tables(path, output)
        if not (source.has_grid and target.has_grid):
            raise InputError(_NO_GRID.format(path))
        cells = read_cell_table(path, source.grid.ndim, arguments.point_space)
        cells.move([(source, target)], transform.apply_points, output)
        return Notes(f"{cells.note}.", _SAME)
    points = read_points(path, arguments.point_space)
    if points.space == "voxel" and not source.has_grid:
        raise InputError(f"{_NO_GRID.format(path)} Give world positions.")
    write_points(transform.apply_points(points.on(source)), target, output, points)
    where = "world positions (LPS)" if target.world or target.is_itk else "world positions"
    unit = f"in {target.unit}" if target.unit else "in the unit of the reference's spacing"
    return Notes(points.note, f", as {where} {unit}")


def move_tracks(series: SeriesResult, arguments: Namespace, output: Path) -> Notes:
    """Move each row of a table by the transform of its frame."""
    _check_tables(arguments.input, output)
    ends = [(each.geometry.source, each.geometry.target) for each in series.transforms]
    cells = read_cell_table(arguments.input, ends[0][0].grid.ndim, arguments.point_space)
    cells.move(ends, series.apply_points, output)
    return Notes(f"{cells.note}, with the frame in the column {cells.frame_column}.", _SAME)


def _check_tables(path: Path, output: Path) -> None:
    suffixes = {path.suffix.lower(), output.suffix.lower()}
    if extension(output) or suffixes & {".fcsv", ".json", ".geojson"}:
        raise InputError("These points go from a table to a table, with their columns. Use .csv.")


def move_shapes(
    transforms: Sequence[Transform],
    arguments: Namespace,
    output: Path,
    plane: dict[str, int] | None,
) -> Notes:
    """With several transforms, each shape takes that of its plane. `plane` replaces theirs."""
    path, first = arguments.input, transforms[0].geometry
    if output.suffix.lower() not in (".geojson", ".json"):
        raise InputError(f"Shapes cannot be written as {output.name}. Use .geojson.")
    if first.source.grid.ndim != 2:
        raise InputError(f"{path} holds 2D shapes, but the transform is 3D.")
    if arguments.point_space not in (None, "voxel"):
        raise InputError("GeoJSON is read in pixels, as QuPath does. Leave out --point-space.")
    if not (first.source.has_grid and first.target.has_grid):
        raise InputError(_NO_GRID.format(path))
    document = geojson.read_geojson(path)
    geometries, by_frame = geojson.geometries_in(document), defaultdict(list)
    planes = [geojson.plane_of(each) if transforms[1:] else 0 for each in geometries]
    if set(planes) == {None}:
        raise InputError(f"{path} does not say on which frame it was drawn. Give --from.")
    for frame, geometry in zip(planes, geometries, strict=True):
        by_frame[frame or 0].append(geometry)
    if not set(by_frame) <= set(range(len(transforms))):
        raise InputError(f"{path} has shapes in planes that the {len(transforms)} frames lack.")
    for frame, own in by_frame.items():
        geojson.move_geometries(own, partial(_moved, transforms[frame]))
    for each in geojson.objects_in(document):
        each.pop("bbox", None)
        if plane is not None and "coordinates" in each:
            each.pop("plane", None)
            each.update({"plane": plane} if plane.get("z") or plane.get("t") else {})
    geojson.write_geojson(document, output)
    return Notes(f"{path.name} was read in pixels from the image's corner.", ", in the same way")


def _moved(transform: Transform, paths: list[Array]) -> list[Array]:
    ends = transform.geometry

    def move(pixels: Array) -> Array:
        moved = transform.apply_points(apply_affine(ends.source.grid.to_world, pixels))
        return np.asarray(apply_affine(ends.target.grid.to_index, moved))

    return moved_paths(paths, move, straight_length(ends))
