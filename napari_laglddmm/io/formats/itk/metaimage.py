"""MetaImage: MHA, and MHD with its data files."""

import math
import os
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import names_as_text
from napari_laglddmm.images.image import Image, grid_of, header_of
from napari_laglddmm.io.files import Damaged
from napari_laglddmm.io.formats.itk.access import plain_name, quiet, reachable, sitk, write_itk
from napari_laglddmm.io.formats.itk.images import from_itk, to_itk
from napari_laglddmm.io.formats.orientation import storable

_LONGEST_HEADER = 2**20
_TOO_FEW = "it holds fewer values than its header declares"
_DATA_FILE = re.compile(rb"^[ \t]*ElementDataFile[ \t]*=[ \t]*(.*?)[ \t\r]*(?:\n|\Z)", re.MULTILINE)


def members(path: Path) -> list[Path]:
    """Return a MetaImage's header and its data files."""
    name = os.fsdecode((found := _header(path))[1])
    if name.upper() == "LOCAL":
        return [path]
    if name.upper().startswith("LIST"):
        names = [line.strip() for line in os.fsdecode(found.string[found.end() :]).splitlines()]
    elif numbered := re.fullmatch(r"(.*)%\d*d(\S*)(\s+\d+)*", name):
        names = sorted(str(each) for each in path.parent.glob(f"{numbered[1]}[0-9]*{numbered[2]}"))
        return [path, *map(Path, names)]
    else:
        names = [name]
    return [path, *(path.parent / each for each in names if each)]


def read(path: Path) -> Image:
    files = members(path)
    held = _bytes_held(files)
    reader = sitk.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    with reachable(path, files) as name, quiet():
        if name != str(path) and files[1:]:
            _name_copies(Path(name), files[1:])
        reader.SetFileName(name)
        reader.ReadImageInformation()
        if held < _bytes_declared(reader):  # On Windows, ITK can crash where it finds that out.
            raise Damaged(_TOO_FEW)
        try:
            file = reader.Execute()
        except RuntimeError as error:
            if "cannot be read" not in str(error):
                raise
            raise Damaged(_TOO_FEW) from None
    return from_itk(file, "mm")


def _header(path: Path) -> re.Match[bytes]:
    """Find the header's last field, which says where the values are."""
    with path.open("rb") as file:
        found = _DATA_FILE.search(file.read(_LONGEST_HEADER))
    if found is None:
        raise ValueError("it has no MetaImage header")
    return found


def _bytes_declared(reader: Any) -> int:
    width = sitk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
    return int(math.prod(reader.GetSize()) * reader.GetNumberOfComponents() * width)


def _bytes_held(files: list[Path]) -> float:
    """A compressed stream is unpacked for this: ITK takes what it can from a damaged one."""
    found = _header(files[0])
    fields, start = found.string[: found.start()], 0 if files[1:] else found.end()
    total = sum(path.stat().st_size - start for path in files[1:] or files)
    if re.search(rb"^\s*BinaryData\s*=\s*[Ff0]", fields, re.MULTILINE):
        return math.inf
    is_packed = re.search(rb"^\s*CompressedData\s*=\s*[Tt1]", fields, re.MULTILINE)
    return sum(_unpacked_size(path, start) for path in files[1:] or files) if is_packed else total


def _unpacked_size(path: Path, start: int) -> int:
    stream, size = zlib.decompressobj(zlib.MAX_WBITS | 32), 0
    with path.open("rb") as file:
        file.seek(start)
        while not stream.eof and (packed := file.read(2**16)):
            size += len(stream.decompress(packed))
    if not stream.eof:
        raise Damaged(f"the values in {path.name} end early")
    return size


def _name_copies(header: Path, originals: list[Path]) -> None:
    """Make a header's copy point to those of its data files."""
    found, names = _header(header), [plain_name(each) for each in originals]
    lines = [found[1].decode() if found[1].upper().startswith(b"LIST") else "LIST"]
    header.unlink()  # It may be a link to the original.
    listed = "\n".join(lines * bool(names[1:]) + names)
    header.write_bytes(found.string[: found.start(1)] + f"{listed}\n".encode())


def write(image: Image, path: Path) -> None:
    """Write a MetaImage. Volumes in time get a fourth axis, and other stacks are components."""
    data, grid, timing = storable(image.data), grid_of(image), header_of(image).timing
    if len(image.stack_axes) + image.rgb > 1:
        raise InputError(
            f"MHA holds one axis of frames or channels, not shape {data.shape}. Use NRRD or TIFF."
        )
    notes = {"Unit": image.unit or "pixel", "Components": "colour" if image.rgb else "channels"}
    notes["UnitSpacing"] = repr(float(grid.spacing[-1]))
    timing = timing if image.stack_axes == "t" else None
    if timing and grid.ndim == 3:
        frames = [to_itk(frame, grid) for frame in data]
        file = sitk.JoinSeries(frames, timing.offset, timing.interval)
    else:
        file = to_itk(np.moveaxis(data, 0, -1) if image.stack_axes else data, grid)
        notes.update({"StackAxes": image.stack_axes} if image.stack_axes else {})
        if timing:
            notes.update(FrameInterval=repr(timing.interval), TimeOffset=repr(timing.offset))
    if timing and timing.unit:
        notes["TimeUnit"] = timing.unit
    if image.channel_names:
        notes["ChannelNames"] = names_as_text(image.channel_names)
    for key, value in notes.items():
        file.SetMetaData(key, value)
    write_itk(file, path, ".mha", read)
