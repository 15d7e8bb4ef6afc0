"""Pixel sizes, frame intervals and channel names, as each flavour of TIFF states them."""

import math
import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

from napari_laglddmm.images.header import Timing
from napari_laglddmm.images.units import in_one_unit

GEOMETRY_TAG = 65431
"""A private tag, for the origin and orientation that no flavour holds."""
# The length of each resolution unit, in micrometres: inches and centimetres.
_MICROMETRES = {2: 25400.0, 3: 10000.0}
# Printers and desk scanners have larger pixels than this, in micrometres.
_FINEST_PRINT = 5.0


class Calibration(NamedTuple):
    sizes: dict[str, float]
    """By axis letter."""
    unit: str | None = None
    timing: Timing | None = None


def calibration(file: Any, series: Any) -> Calibration:
    if series.kind == "ome":
        return _from_ome(ome_pixels(file, series).attrib)
    if file.imagej_metadata:
        return _from_imagej(file.imagej_metadata, series.keyframe)
    page = series.keyframe
    if file.is_svs and (found := re.search(r"\|\s*MPP\s*=\s*([\d.]+)", page.description)):
        return Calibration(dict.fromkeys("XY", float(found[1])), "um")
    return _from_resolution(page)


def _from_resolution(page: Any) -> Calibration:
    """Dots per inch say nothing about the specimen, unless no printer would have them."""
    length = _MICROMETRES.get(page.resolutionunit)
    x, y = ((length or 1) / (dots or math.inf) for dots in page.resolution)
    is_fine = length is not None and max(x, y) < _FINEST_PRINT
    if not (x and y) or (math.isclose(x, y, rel_tol=1e-3) and not is_fine):
        return Calibration({})
    return Calibration({"X": x, "Y": y}, "um" if length else None)


def ome_nodes(file: Any, name: str) -> list[ElementTree.Element]:
    nodes = ElementTree.fromstring(file.ome_metadata).iter()
    return [node for node in nodes if node.tag.rpartition("}")[2] == name]


def ome_pixels(file: Any, series: Any) -> ElementTree.Element:
    """Return what the OME-XML says about the pixels of one image."""
    return ome_nodes(file, "Pixels")[[each is series for each in file.series].index(True)]


def channel_names(file: Any, series: Any) -> tuple[str, ...] | None:
    """ImageJ has a label for each plane. They name the channels if each of those keeps its own."""
    if series.kind == "ome":
        nodes = (node for node in ome_pixels(file, series) if node.tag.endswith("Channel"))
        names = [node.get("Name", "") for node in nodes]
    else:
        metadata = file.imagej_metadata or {}
        labels, count = list(map(str, metadata.get("Labels", ()))), metadata.get("channels", 1)
        names = labels[:count] if labels == labels[:count] * (len(labels) // count) else []
    return tuple(names) if any(names) else None


def _from_ome(pixels: dict[str, str]) -> Calibration:
    stated = {
        axis: (float(pixels[f"PhysicalSize{axis}"]), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "XYZ"
        if f"PhysicalSize{axis}" in pixels
    }
    timing = Timing.stated(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    return _in_one_unit(stated, timing)


def _from_imagej(metadata: dict[str, Any], page: Any) -> Calibration:
    def text(key: str, default: str) -> str:
        escaped = str(metadata.get(key, default))
        return re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), escaped)

    (x, y), unit = page.resolution, text("unit", "")
    stated = {
        "X": (1 / (x or 1), unit),
        "Y": (1 / (y or 1), text("yunit", unit)),
        "Z": (float(metadata.get("spacing", 1.0)), text("zunit", unit)),
    }
    return _in_one_unit(stated, Timing.stated(metadata.get("finterval"), text("tunit", "s")))


def _in_one_unit(stated: dict[str, tuple[float, str]], timing: Timing | None) -> Calibration:
    unit, factors = in_one_unit(unit for _, unit in stated.values())
    sizes = zip(stated.items(), factors, strict=False)
    return Calibration({axis: abs(size) * f or 1.0 for (axis, (size, _)), f in sizes}, unit, timing)
