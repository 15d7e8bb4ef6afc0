"""TIFF, with the calibration of ImageJ or OME."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import zarr

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.io.formats.orientation import geometry_note, with_geometry_note

# A private tag, for the origin and orientation that neither flavour holds.
_GEOMETRY_TAG = 65431
_LARGEST_EAGER_BYTES = 2**30


def read(path: Path) -> Image:
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        # tifffile fills missing planes with zeros, or returns the first alone.
        declared = (file.imagej_metadata or {}).get("images", 1) * page.size
        if file.ome_metadata:
            pixels = _ome_pixels(file.ome_metadata)
            declared = math.prod(int(pixels[f"Size{axis}"]) for axis in "XYZCT")
        if (
            series.size < declared
            or (_is_cut_short(file) and not file.is_imagej)
            or (file.is_ome and None in series.pages)
        ):
            raise InputError(f"{path} is damaged: it holds fewer planes than it declares.")
        if series.nbytes > _LARGEST_EAGER_BYTES:
            data = Image(
                zarr.open_array(tifffile.imread(path, aszarr=True, level=0), mode="r"), rgb=False
            ).data
        else:
            data = series.asarray()
        sizes, unit = (
            _ome_calibration(file.ome_metadata) if file.ome_metadata else _imagej_calibration(file)
        )
        axes, note = series.axes, page.tags.valueof(_GEOMETRY_TAG)

    rgb = "S" in axes and data.shape[axes.index("S")] in (3, 4)
    # A plain stack of pages is a volume, as in napari.
    depth = "Z" if "Z" in axes else next((axis for axis in reversed(axes) if axis in "QI"), "")
    last = [axes.rindex(axis) for axis in f"{depth}YX{'S' if rgb else ''}"]
    leading = sorted((i for i in range(len(axes)) if i not in last), key=lambda i: axes[i] in "CS")
    spacing = [sizes.get(axis, 1.0) for axis in ("ZYX" if depth else "YX")]
    stack_axes = "".join("c" if axes[i] in "CS" else "t" for i in leading)
    image = Image(
        data.transpose(leading + last), spacing, unit=unit, rgb=rgb, stack_axes=stack_axes
    )
    noted = with_geometry_note(image, note)
    recalibrated = not np.allclose(noted.spacing[-2:], spacing[-2:], rtol=1e-4, atol=0)
    return image if recalibrated else noted


def _is_cut_short(file: Any) -> bool:
    """Tell whether the last readable page points on to another."""
    file.filehandle.seek(file.pages.next_page_offset)
    return any(file.filehandle.read(file.tiff.offsetsize))


def _imagej_calibration(file: Any) -> tuple[dict[str, float], str | None]:
    metadata = file.imagej_metadata
    if not metadata:
        # The dots per inch of an ordinary picture say nothing about the specimen.
        return {}, None
    x, y = file.pages.first.resolution
    unit, depth_unit = (
        re.sub(
            r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(metadata.get(key, ""))
        )
        or None
        for key in ("unit", "zunit")
    )
    depth = abs(metadata.get("spacing", 1.0)) * unit_factor(depth_unit, unit)
    return {"X": 1 / (x or 1), "Y": 1 / (y or 1), "Z": depth or 1.0}, unit


def _ome_pixels(xml: str) -> dict[str, str]:
    return next(
        node for node in ElementTree.fromstring(xml).iter() if node.tag.endswith("Pixels")
    ).attrib


def _ome_calibration(xml: str) -> tuple[dict[str, float], str | None]:
    pixels = _ome_pixels(xml)
    units = {
        axis: pixels.get(f"PhysicalSize{axis}Unit", "um")
        for axis in "XYZ"
        if f"PhysicalSize{axis}" in pixels
    }
    unit = next(iter(units.values()), None)
    return {
        axis: float(pixels[f"PhysicalSize{axis}"]) * unit_factor(units[axis], unit)
        for axis in units
    }, unit


def write(image: Image, path: Path) -> None:
    data, spatial = np.asarray(image.data), "ZYX"[-grid_of(image).ndim :]
    data = data.astype(np.uint8 if data.dtype == bool else data.dtype.newbyteorder("="), copy=False)
    if len(image.stack_axes) > 2:
        raise InputError(f"TIFF holds frames and channels, not shape {data.shape}. Use NRRD.")
    leading = (
        image.stack_axes.upper()
        if image.stack_axes in ("t", "c")
        else "TC"[: len(image.stack_axes)]
    )
    axes = leading + spatial + "S" * image.rgb
    sizes = dict(zip(spatial, image.spacing, strict=True))
    options: dict[str, Any] = {
        "photometric": "rgb" if image.rgb else "minisblack",
        "extratags": [(_GEOMETRY_TAG, "s", 0, geometry_note(image), True)],
    }
    imagej_types = (np.uint8,) if image.rgb else (np.uint8, np.uint16, np.float32)
    if ".ome." not in path.name.lower() and data.dtype in imagej_types and data.nbytes < 2**31:
        order = sorted(range(len(axes)), key=lambda i: "TZCYXS".index(axes[i]))
        metadata = {
            "axes": "".join(axes[i] for i in order),
            "spacing": sizes.get("Z", 1.0),
            "unit": image.unit or "pixel",
        }
        resolution = (1 / sizes["X"], 1 / sizes["Y"])
        tifffile.imwrite(
            path,
            data.transpose(order),
            imagej=True,
            resolution=resolution,
            metadata=metadata,
            **options,
        )
        return
    metadata = {"axes": axes}
    for axis, size in sizes.items():
        metadata[f"PhysicalSize{axis}"] = size
        metadata[f"PhysicalSize{axis}Unit"] = {"um": "µm", None: "pixel"}.get(
            image.unit, image.unit
        )
    if data.dtype.itemsize == 8 and data.dtype.kind in "iu":
        narrow = data.astype(f"{data.dtype.kind}4")
        if not np.array_equal(narrow, data):
            raise InputError("TIFF holds integers of at most 32 bits. Use NRRD or NIfTI.")
        data = narrow
    tifffile.imwrite(path, data, ome=True, metadata=metadata, **options)
