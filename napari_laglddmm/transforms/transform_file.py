"""The `.laglddmm` file: a zip of one JSON document and tiles of velocity. See docs/formats.md."""

import hashlib
import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any, cast

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import World, as_matrix
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.files import Damaged, PathLike, one_line, reading
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.io.settings_file import check_format
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.flow import MOST_TIME_STEPS
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.regions import Region, last_axes, shared_region, within
from napari_laglddmm.settings import Settings, newer_settings, stored_settings
from napari_laglddmm.transforms.field_map import FieldMap
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.history import History, IterationRecord
from napari_laglddmm.transforms.itk import MOST_FIELD_VOXELS
from napari_laglddmm.transforms.maps import AffineMap, FlowMap, Map

FORMAT = "laglddmm-transform"
VERSION = 3
"""The newest. A file gets the oldest that can hold it, so that older releases open it too."""
_DOCUMENT, SERIES_DOCUMENT = "transform.json", "series.json"
_KIND = "a transform file"
_TILE_SIDE = {2: 256, 3: 32}
_DTYPES = ("<f4", "<f8")

LARGEST_DOCUMENT_BYTES = 2**26
LARGEST_GRID_CELLS = 2**40
LARGEST_VELOCITY_BYTES = 2**38
MOST_MAPS = 1000
"""Beside two for each stored flow: a frame at the end of a long chain has that many."""
_LONGEST_UNIT = 40
_LARGEST_EAGER_BYTES = 2**29


def write_transform_file(
    geometry: Geometry, settings: Settings, history: History, path: PathLike
) -> None:
    """Write the file, whole or not at all."""
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        write_transform(geometry, settings, history, archive, "")


def write_transform(
    geometry: Geometry, settings: Settings, history: History, archive: zipfile.ZipFile, folder: str
) -> None:
    """Write the document and the tiles into a folder of an archive, which ends in a slash."""
    spaces = geometry.source, geometry.target
    has_itk_parts = any(isinstance(m, FieldMap) for m in geometry.maps) or any(
        s.is_itk for s in spaces
    )
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION if newer_settings(settings) else 2 if has_itk_parts else 1,
        "template": _describe_space(geometry.source),
        "reference": _describe_space(geometry.target),
        "unit": geometry.unit,
        "maps": [_describe_map(part) for part in geometry.maps],
        "settings": stored_settings(settings),
        "history": [asdict(record) for record in history],
    }
    archive.writestr(folder + _DOCUMENT, json.dumps(document), zipfile.ZIP_DEFLATED)
    for number, (part, fields) in enumerate(zip(geometry.maps, document["maps"], strict=True)):
        if not isinstance(part, AffineMap):
            for name, tile in _tiles(f"{folder}maps/{number}", part.grid.shape, part.grid.whole):
                values = _vectors_of(part)[(slice(None), slice(None), *tile)]
                archive.writestr(name, values.astype(fields["dtype"]).tobytes())


def transform_digest(geometry: Geometry) -> str:
    """Digest the maps as a file would hold them."""
    maps = [part for part in geometry.maps if not isinstance(part, AffineMap)]
    total = hashlib.sha256(json.dumps([_describe_map(part) for part in geometry.maps]).encode())
    for part in maps:
        stored = _vectors_of(part)
        for _, tile in _tiles("", part.grid.shape, part.grid.whole):
            total.update(stored[(slice(None), slice(None), *tile)].tobytes())
    return total.hexdigest()


def _vectors_of(part: FlowMap | FieldMap) -> Any:
    return part.velocity if isinstance(part, FlowMap) else part.displacement[None]


def _describe_space(space: Space) -> dict[str, Any]:
    world = {"world": asdict(space.world)} if space.world else {}
    itk = {"itk": True, "has_grid": space.has_grid} if space.is_itk else {}
    return {**describe_grid(space.grid), "unit": space.unit, **world, **itk}


def describe_grid(grid: Grid) -> dict[str, Any]:
    return {"shape": list(grid.shape), "affine": grid.to_world.tolist()}


def _describe_map(part: Map) -> dict[str, Any]:
    if isinstance(part, AffineMap):
        return {"kind": "affine", "matrix": part.matrix.tolist()}
    if isinstance(part, FieldMap):
        grid = describe_grid(part.grid)
        use = {"shares": list(part.shares), "continues": part.continues}
        return {"kind": "field", **grid, "dtype": "<f4", **use}
    in_memory = isinstance(part.velocity, np.ndarray)
    return {
        "kind": "flow",
        **describe_grid(part.grid),
        "time_nodes": part.velocity.shape[0],
        "dtype": part.velocity.dtype.newbyteorder("<").str,
        "steps": part.steps,
        "times": list(part.times),
        "speed_limit": float(np.abs(part.velocity).max()) if in_memory else part.speed_limit,
        "lazy": not in_memory,
    }


def _tiles(folder: str, shape: tuple[int, ...], region: Region) -> Iterator[tuple[str, Region]]:
    """Yield the name and the cells of each tile that meets `region`."""
    side = _TILE_SIDE[len(shape)]
    for index in product(*(range(part.start // side, -(-part.stop // side)) for part in region)):
        cells = tuple(
            slice(i * side, min((i + 1) * side, n)) for i, n in zip(index, shape, strict=True)
        )
        yield f"{folder}/{'.'.join(map(str, index))}", cells


@dataclass(frozen=True)
class _StoredVectors:
    """Reads like an array of `shape`, tile by tile. The checksums pin it to the file as it was."""

    path: Path
    folder: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    checksums: dict[str, int]

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        with reading(self.path, _KIND), zipfile.ZipFile(self.path) as archive:
            return self.read(archive, key[2:])

    def read(self, archive: zipfile.ZipFile, region: Region) -> Array:
        leading = self.shape[:2]
        out = np.empty(leading + tuple(part.stop - part.start for part in region), self.dtype)
        for name, tile in _tiles(self.folder, self.shape[2:], region):
            if self.checksums[name] != archive.getinfo(name).CRC:
                raise InputError(f"{self.path} has changed since it was loaded. Load it again.")
            values = np.frombuffer(archive.read(name), self.dtype).reshape(
                leading + tuple(p.stop - p.start for p in tile)
            )
            shared = shared_region(tile, region)
            out[last_axes(within(shared, region))] = values[last_axes(within(shared, tile))]
        require(np.isfinite(out).all(), "a velocity is not finite")
        return out


def read_transform_file(path: PathLike) -> tuple[Geometry, Settings, History]:
    """Read a file. Sizes are checked against the limits before anything is allocated."""
    if holds_series(path):
        raise InputError(
            f"{path} holds a series, with a transform for each frame. Open it with load_series, "
            "or give it to `laglddmm apply` alone."
        )
    with reading(path, _KIND) as source, opened(source) as archive:
        flows = {name.rpartition("/")[0] for name in archive.namelist() if name.startswith("maps/")}
        return read_transform(archive, "", source, MOST_MAPS + 2 * len(flows))


def holds_series(path: PathLike) -> bool:
    """Tell whether a file begins as a series file does."""
    return first_entry(Path(path)).startswith(SERIES_DOCUMENT.encode())


def read_transform(
    archive: zipfile.ZipFile, folder: str, source: Path, most_maps: int = MOST_MAPS
) -> tuple[Geometry, Settings, History]:
    """Read what `write_transform` wrote."""
    text = document_text(archive, folder + _DOCUMENT, source)
    # Counted before the text is parsed, too, which for a million maps takes seconds.
    _within_limit(text.count(b'"kind"'), most_maps, "maps", source)
    document = json.loads(text)
    check_format(document, FORMAT, VERSION, source)
    _within_limit(len(document["maps"]), most_maps, "maps", source)
    with faults_as_damage():
        return _contents(document, archive, folder, source)


def document_text(archive: zipfile.ZipFile, name: str, source: Path) -> bytes:
    _within_limit(archive.getinfo(name).file_size, LARGEST_DOCUMENT_BYTES, "bytes of JSON", source)
    return archive.read(name)


@contextmanager
def faults_as_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise Damaged(one_line(error)) from error


def _contents(
    document: Any, archive: zipfile.ZipFile, folder: str, source: Path
) -> tuple[Geometry, Settings, History]:
    unit = _unit(document["unit"])
    ndim = len(document["reference"]["shape"])
    template, reference = (
        _space(document[role], ndim, unit, source) for role in ("template", "reference")
    )
    maps = tuple(
        _map(fields, f"{folder}maps/{number}", ndim, archive, source)
        for number, fields in enumerate(document["maps"])
    )
    history = tuple(
        IterationRecord(**{**fields, "shape": tuple(fields["shape"])})
        for fields in document["history"]
    )
    geometry = Geometry(template, reference, maps, unit)
    return geometry, Settings(**document["settings"]), history


def first_entry(path: Path) -> bytes:
    """Return the start of a zip's first name, which can be read even if its end is cut off."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(64)[30:]
    return b""


def opened(path: Path) -> zipfile.ZipFile:
    is_ours = first_entry(path).startswith((_DOCUMENT.encode(), SERIES_DOCUMENT.encode()))
    if is_ours and not zipfile.is_zipfile(path):
        raise Damaged("it ends early")
    return zipfile.ZipFile(path)


def _unit(name: Any) -> str | None:
    is_word = isinstance(name, str) and len(name) <= _LONGEST_UNIT
    require(name is None or is_word, "a unit is not a word")
    return cast(str | None, name)


def _space(fields: dict[str, Any], ndim: int, map_unit: str | None, path: Path) -> Space:
    unit, world = _unit(fields["unit"]), fields.get("world")
    try:
        unit_factor(unit, map_unit)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if world is not None:
        codes = int(world["code"]), int(world["qform_code"])
        require(all(0 <= code <= 5 for code in codes), "a space code is unknown")
        matrices = (
            world[key] and as_matrix(_matrix(world[key], ndim)) for key in ("to_qform", "to_itk")
        )
        world = World(*codes, *matrices)
    flags = bool(fields.get("itk")), bool(fields.get("has_grid", True))
    return Space(read_grid(fields, ndim, path), unit, world, *flags)


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise Damaged(fault)


def _within_limit(declared: int, limit: int, what: str, path: Path) -> None:
    if declared > limit:
        raise InputError(f"{path} declares {declared:,} {what}, and the limit is {limit:,}.")


def _matrix(values: Any, ndim: int) -> Array:
    matrix = np.array(values, float).reshape(ndim + 1, ndim + 1)
    require(np.isfinite(matrix).all() and np.linalg.det(matrix) != 0, "a matrix is singular")
    return matrix


def read_grid(fields: dict[str, Any], ndim: int, path: Path) -> Grid:
    shape = tuple(fields["shape"])
    require(
        len(shape) == ndim and ndim in (2, 3) and all(type(n) is int and n > 0 for n in shape),
        "a shape is impossible",
    )
    _within_limit(math.prod(shape), LARGEST_GRID_CELLS, "cells in a grid", path)
    return Grid(shape, _matrix(fields["affine"], ndim))


def _map(
    fields: dict[str, Any], folder: str, ndim: int, archive: zipfile.ZipFile, path: Path
) -> Map:
    if fields["kind"] == "affine":
        return AffineMap(_matrix(fields["matrix"], ndim))
    grid = read_grid(fields, ndim, path)
    is_known = fields["kind"] in ("flow", "field") and fields["dtype"] in _DTYPES
    require(is_known, "a map is of an unknown kind")
    dtype = np.dtype(fields["dtype"])
    if fields["kind"] == "field":
        start, end = map(float, fields["shares"])
        require(min(grid.shape) > 1 and 0 <= start <= 1 and 0 <= end <= 1, "a field is impossible")
        _within_limit(grid.size, MOST_FIELD_VOXELS, "cells in a field", path)
        stored = _stored(folder, (1, ndim, *grid.shape), dtype, archive, path)
        moves = stored.read(archive, grid.whole)[0]
        return FieldMap(moves, grid, (start, end), bool(fields["continues"]))
    nodes, steps = int(fields["time_nodes"]), int(fields["steps"])
    start, end = map(float, fields["times"])
    require(
        min(grid.shape) > 1 and nodes > 0 and 0 < steps <= MOST_TIME_STEPS, "a flow is impossible"
    )
    require(
        0 <= start <= 1 and 0 <= end <= 1 and 0 <= fields["speed_limit"] < math.inf,
        "a flow is impossible",
    )
    velocity: Any = _stored(folder, (nodes, ndim, *grid.shape), dtype, archive, path)
    if not fields["lazy"] and math.prod(velocity.shape) * dtype.itemsize <= _LARGEST_EAGER_BYTES:
        velocity = velocity.read(archive, grid.whole)
    return FlowMap(velocity, grid, steps, (start, end), float(fields["speed_limit"]))


def _stored(
    folder: str, shape: tuple[int, ...], dtype: np.dtype[Any], archive: zipfile.ZipFile, path: Path
) -> _StoredVectors:
    """Check the sizes of a map's tiles, without reading them."""
    cells, cell_bytes = shape[2:], shape[0] * shape[1] * dtype.itemsize
    _within_limit(math.prod(cells) * cell_bytes, LARGEST_VELOCITY_BYTES, "bytes of velocity", path)
    checksums = {}
    for name, tile in _tiles(folder, cells, tuple(slice(0, n) for n in cells)):
        entry = archive.getinfo(name)
        expected = cell_bytes * math.prod(part.stop - part.start for part in tile)
        require(entry.file_size == entry.compress_size == expected, "a tile has the wrong size")
        checksums[name] = entry.CRC
    return _StoredVectors(path.resolve(), folder, shape, dtype, checksums)
