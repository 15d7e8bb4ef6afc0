"""Between GeoJSON and napari's Shapes and Points. Classes and names become features."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.layers.placement import LayerData, Placement
from napari_laglddmm.gui.layers.shapes import paths_in, polygon_of
from napari_laglddmm.io.annotations import geojson
from napari_laglddmm.io.annotations.geojson import Json
from napari_laglddmm.numerics.compiled.kernels import Array

# The feature with all else that the file says of a shape. Shapes of one object share it.
_REST = "geojson"
_COLUMNS = ("class", "name", "part", _REST)
_NUCLEUS, _USUAL_COLOUR = "nucleus", (255, 0, 0)
_TYPES = {"polygon": "Polygon", "path": "LineString", "point": "Point"}


class _Mark(NamedTuple):
    vertices: Array
    kind: str
    features: tuple[str, ...]
    colour: list[float]


def layers_of(document: Any, name: str, image: Placement | None) -> list[LayerData]:
    """Return the shapes and the points, on the pixels of an `image` if there is one."""
    features = [each for each in geojson.objects_in(document) if each["type"] == "Feature"]
    features = features or [{"geometry": each} for each in geojson.geometries_in(document)]
    has_planes = any(map(geojson.plane_of, geojson.geometries_in(document)))
    marks = [mark for number, f in enumerate(features) for mark in _marks(f, number, has_planes)]
    points, shapes = ([m for m in marks if (m.kind == "point") == k] for k in (True, False))
    if not marks:
        raise InputError(f"{name} holds no shapes or points.")
    width = max(float(np.ptp(np.concatenate([m.vertices for m in marks]), axis=0).max()) / 400, 1)

    def shared(own: list[_Mark]) -> dict[str, Any]:
        columns = np.array([mark.features for mark in own], object).T
        return {
            **(image.attributes(has_planes) if image else {}),
            "features": dict(zip(_COLUMNS, columns, strict=True)),
            "feature_defaults": dict.fromkeys(_COLUMNS, ""),
        }

    layers: list[LayerData] = []
    if shapes:
        look = {"edge_color": [m.colour for m in shapes], "edge_width": width, "name": name}
        look["face_color"] = [[*mark.colour, 0.25] for mark in shapes]
        look["shape_type"] = [mark.kind for mark in shapes]
        layers.append(([mark.vertices for mark in shapes], shared(shapes) | look, "shapes"))
    if points:
        look = {"face_color": [m.colour for m in points], "size": 5 * width}
        look["name"] = f"{name} points" if shapes else name
        layers.append(
            (np.concatenate([m.vertices for m in points]), shared(points) | look, "points")
        )
    return layers


def _marks(feature: Json, number: int, has_planes: bool) -> Iterator[_Mark]:
    properties = {k: v for k, v in (feature.get("properties") or {}).items() if k != "childObjects"}
    given = properties.get("classification") or {}
    given = given if isinstance(given, dict) else {"name": given}
    colour = [
        each / 255 for each in (given.get("color") or properties.get("color") or _USUAL_COLOUR)
    ]
    for part, key in (("", "geometry"), (_NUCLEUS, "nucleusGeometry")):
        for geometry in geojson.geometries_in(feature.get(key) or []):
            rest = {"number": number, "id": feature.get("id"), "properties": properties}
            rest |= {"type": geometry["type"], "plane": geometry.get("plane")}
            texts = _class_of(properties), str(properties.get("name") or ""), part, json.dumps(rest)
            for vertices, kind in _pieces(geometry):
                plane = [geojson.plane_of(geometry) or 0] * has_planes
                placed = np.insert(vertices, [0] * has_planes, plane, axis=1) if plane else vertices
                yield _Mark(placed, kind, texts, colour[:3])


def _class_of(properties: Json) -> str:
    given = properties.get("classification") or {}
    if not isinstance(given, dict):
        return str(given)
    return str(given.get("name") or ": ".join(given.get("names", ())))


def _pieces(geometry: Json) -> list[tuple[Array, str]]:
    if "Polygon" not in geometry["type"]:
        kind = "point" if "Point" in geometry["type"] else "path"
        return [(path, kind) for path in geojson.paths_of(geometry)]
    own = geometry["coordinates"]
    parts = filter(None, own if geometry["type"] == "MultiPolygon" else [own])
    rings = (geojson.paths_of({"type": "Polygon", "coordinates": each}) for each in parts)
    return [(polygon_of(each), "polygon") for each in rings]


def document_of(layers: Sequence[LayerData]) -> Json:
    """Return Shapes and Points layers as one collection, in their own pixels."""
    features, ids = [], set[Any]()
    for data, attributes, layer_type in layers:
        kinds = attributes["shape_type"] if layer_type == "shapes" else ["point"] * len(data)
        table = attributes["features"]
        rows = table.to_dict("records") if len(table.columns) else [{}] * len(data)
        objects = defaultdict(list)
        for index, (vertices, kind, row) in enumerate(zip(data, kinds, rows, strict=True)):
            shape = np.array(vertices, float, ndmin=2), kind, row
            if shape[0].shape[1] > 3 or np.ptp(shape[0][:, :-2], axis=0).any():
                raise InputError("GeoJSON holds shapes that lie in the planes of one stack.")
            key = row.get(_REST) if _rest_of(row) else index
            objects[key, *shape[0][0, :-2].round(), _text(row, "class"), _text(row, "name")].append(
                shape
            )
        for feature in map(_feature, objects.values()):
            if feature.get("id") in ids:  # QuPath would take a copy for the same object.
                del feature["id"]
            ids.update(filter(None, [feature.get("id")]))
            features.append(feature)
    return {"type": "FeatureCollection", "features": features}


def _rest_of(row: dict[str, Any]) -> Json:
    with suppress(ValueError):
        if isinstance(rest := json.loads(_text(row, _REST)), dict):
            return rest
    return {}


def _text(row: dict[str, Any], column: str) -> str:
    value = row.get(column)
    return "" if value is None or value != value else str(value)


def _feature(shapes: list[tuple[Array, str, dict[str, Any]]]) -> Json:
    row = shapes[0][2]
    rest = _rest_of(row)
    properties = dict(rest.get("properties") or {"objectType": "annotation"})
    if (name := _text(row, "class")) != _class_of(properties):
        properties["classification"] = {"name": name} if name else None
    properties["name"] = _text(row, "name") or None
    properties |= {str(key): _text(row, key) for key in row if key not in _COLUMNS}
    feature = {"type": "Feature", "id": rest.get("id")}
    nuclei = [each for each in shapes if _text(each[2], "part") == _NUCLEUS]
    others = [each for each in shapes if _text(each[2], "part") != _NUCLEUS]
    feature["geometry"] = _geometry(others or nuclei, rest)
    feature["nucleusGeometry"] = (
        _geometry(nuclei, {**rest, "type": ""}) if nuclei and others else None
    )
    feature["properties"] = {key: value for key, value in properties.items() if value is not None}
    return {key: value for key, value in feature.items() if value is not None}


def _geometry(shapes: list[tuple[Array, str, dict[str, Any]]], rest: Json) -> Json:
    parts = defaultdict(list)
    for vertices, kind, _ in shapes:
        flat = vertices[:, -2:]
        paths = [*map(geojson.positions_of, [flat] if kind == "point" else paths_in(flat, kind))]
        name = _TYPES.get(kind, "LineString" if kind == "line" else "Polygon")
        parts[name].append({"Polygon": paths, "LineString": paths[0], "Point": paths[0][0]}[name])
    geometries: list[Json] = [
        {"type": f"Multi{name}", "coordinates": own}
        if own[1:] or rest.get("type") == f"Multi{name}"
        else {"type": name, "coordinates": own[0]}
        for name, own in parts.items()
    ]
    whole: Json = (
        {"type": "GeometryCollection", "geometries": geometries}
        if geometries[1:]
        else geometries[0]
    )
    if plane := round(shapes[0][0][0, :-2].sum()):
        axis = "t" if (rest.get("plane") or {}).get("t") else "z"
        whole["plane"] = {"c": -1, "z": 0, "t": 0, axis: plane}
    return whole
