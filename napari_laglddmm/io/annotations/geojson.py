"""GeoJSON as QuPath reads and writes it: x and y in pixels, from the image's upper left corner."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.io.files import reading
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.io.tables import texts_of
from napari_laglddmm.numerics.compiled.kernels import Array

Json = dict[str, Any]
# How many lists lie around a geometry's paths. Each of its points counts as a path.
_DEPTHS = {"Point": 0, "LineString": 0, "MultiPoint": 1, "MultiLineString": 1, "Polygon": 1}
_DEPTHS["MultiPolygon"] = 2
_DECIMALS = 3


def is_geojson(path: Path) -> bool:
    """Slicer's markups end in .json too."""
    if path.suffix.lower() == ".json":
        with suppress(OSError, StopIteration):
            text = next(texts_of(path))
            return '"markups"' not in text and ('"coordinates"' in text or '"features"' in text)
    return path.suffix.lower() == ".geojson"


def read_geojson(path: Path) -> Any:
    """Return the document: a collection or a list of features, one feature, or a geometry."""
    with reading(path, "a GeoJSON file") as source:
        document = json.loads(next(texts_of(source)))
        for geometry in geometries_in(document):
            paths_of(geometry)
    return document


def write_geojson(document: Any, path: Path) -> None:
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(document) + "\n", encoding="utf-8")


def objects_in(node: Any) -> Iterator[Json]:
    """Yield the node and all within it. A cell of QuPath has a second geometry, its nucleus."""
    if isinstance(node, dict) and node.get("type") in (*_DEPTHS, "Feature"):
        children = [node.get("geometry"), node.get("nucleusGeometry")]
        children.append((node.get("properties") or {}).get("childObjects"))
    elif isinstance(node, dict) and node.get("type") in ("FeatureCollection", "GeometryCollection"):
        children = node["features" if "features" in node else "geometries"]
    elif isinstance(node, list):
        children = node
    else:
        raise ValueError(f"it holds something that is no feature or geometry: {str(node)[:40]}")
    yield from [node] if isinstance(node, dict) else ()
    for child in filter(lambda each: each is not None, children):
        yield from objects_in(child)


def geometries_in(node: Any) -> list[Json]:
    return [each for each in objects_in(node) if each["type"] in _DEPTHS]


def paths_of(geometry: Json) -> list[Array]:
    """Return its rings, lines or single points, as (n, 2) indices of rows and columns."""
    paths = [geometry["coordinates"]] if geometry["coordinates"] else []
    for _ in range(_DEPTHS[geometry["type"]]):
        paths = [inner for outer in paths for inner in outer]
    arrays = [np.array(path, float, ndmin=2) for path in paths]
    if not all(each.ndim == 2 and each.shape[1] > 1 and np.isfinite(each).all() for each in arrays):
        raise ValueError(f"a {geometry['type']} has a position that is not two numbers")
    if "Polygon" in geometry["type"]:
        arrays = [a if (a[0] == a[-1]).all() else np.concatenate([a, a[:1]]) for a in arrays]
    return [each[:, 1::-1] - 0.5 for each in arrays]


def positions_of(path: Array) -> list[list[float]]:
    """Undo `paths_of` for one path."""
    return list((path[:, ::-1] + 0.5).round(_DECIMALS).tolist())


def plane_of(geometry: Json) -> int | None:
    """Return the number of its plane or frame. QuPath leaves out the first."""
    plane = geometry.get("plane")
    return max(int(plane.get(axis, 0)) for axis in "zt") if isinstance(plane, dict) else None


def move_geometries(geometries: Sequence[Json], move: Callable[[list[Array]], list[Array]]) -> None:
    """Replace their coordinates, all by one call. Whatever else they say stays."""
    moved = iter(move([path for geometry in geometries for path in paths_of(geometry)]))

    def rebuilt(old: Any, depth: int, is_point: bool) -> Any:
        if depth:
            return [rebuilt(each, depth - 1, is_point) for each in old]
        positions, first = positions_of(next(moved)), old if is_point else old[0]
        positions = [each + first[2:] for each in positions] if first[2:] else positions
        return positions[0] if is_point else positions

    for geometry in filter(lambda each: each["coordinates"], geometries):
        kind = geometry["type"]
        geometry["coordinates"] = rebuilt(geometry["coordinates"], _DEPTHS[kind], "Point" in kind)
        # QuPath would draw the upright ellipse in its box, and not the outline.
        geometry.pop("isEllipse", None)
