"""Whether a TIFF is all there. tifffile reads what it can, and only logs the rest."""

import math
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import tifffile

from napari_laglddmm.io.files import Damaged
from napari_laglddmm.io.formats.tiff.calibration import GEOMETRY_TAG, ome_nodes, ome_pixels

# The description, the resolutions, the coarser levels and ImageJ's labels.
_TAGS_READ = {270, 282, 283, 330, 50839, GEOMETRY_TAG}


def check_tags(file: Any) -> None:
    """tifffile passes over a tag whose value is cut off. The OME-XML comes last in a file."""
    layout, handle, start = file.tiff, file.filehandle, file.pages.first.offset
    handle.seek(start)
    (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    for number in range(count):
        offset = start + layout.tagnosize + number * layout.tagsize
        with suppress(tifffile.TiffFileError):  # Its type is unknown.
            tag = tifffile.TiffTag.fromfile(file, offset=offset, validate=False)
            if tag.code in _TAGS_READ and tag.valueoffset + tag.valuebytecount > handle.size:
                raise Damaged("it ends within its metadata")


def check_whole(file: Any, series: Any) -> None:
    """tifffile fills missing planes with zeros, or returns the first alone."""
    declared = (file.imagej_metadata or {}).get("images", 1) * file.pages.first.size
    if file.is_ome and series.kind != "ome":
        declared = math.prod(int(ome_nodes(file, "Pixels")[0].get(f"Size{a}", 1)) for a in "XYZT")
    elif file.is_ome:
        declared = math.prod(
            int(ome_pixels(file, series).attrib[f"Size{axis}"]) for axis in "XYZCT"
        )
        named = {node.get("FileName") for node in ome_nodes(file, "UUID")} - {None}
        missing = [name for name in named if not Path(file.filehandle.dirname, str(name)).exists()]
        if None in series.pages and len(named) > 1 and missing:
            raise FileNotFoundError(2, "No such file", missing[0])
    if (
        series.size < declared
        or not (file.is_imagej or file.is_scanimage or _has_last_page(file))
        or (file.is_ome and None in series.pages)
    ):
        raise Damaged("it holds fewer planes than it declares")
    for last in (level.pages[-1] for level in series.levels):
        if max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))) > (
            last.parent.filehandle.size
        ):
            raise Damaged("it ends early")


def _has_last_page(file: Any) -> bool:
    """Tell whether the chain of pages ends as it should, within the file."""
    layout, handle = file.tiff, file.filehandle
    start, seen = file.pages.first.offset, set()
    try:
        while start and start not in seen:
            seen.add(start)
            handle.seek(start)
            (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
            handle.seek(start + layout.tagnosize + count * layout.tagsize)
            (start,) = struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))
    except struct.error:
        return False
    return True
