"""Finding the images in a TIFF and reading them, lazily if they are large or are pyramids."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr
from zarr.storage import WrapperStore

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, with_header
from napari_laglddmm.io.files import Damaged
from napari_laglddmm.io.formats.geometry_note import with_geometry_note
from napari_laglddmm.io.formats.tiff.calibration import (
    GEOMETRY_TAG,
    calibration,
    channel_names,
    ome_nodes,
)
from napari_laglddmm.io.formats.tiff.completeness import check_tags, check_whole
from napari_laglddmm.io.lazy import chunks_of_frames, largest_eager_bytes, lazy_array
from napari_laglddmm.numerics.compiled.kernels import Array

_EXTRAS = {"thumbnail", "label", "macro", "overview", "label image", "macro image"}
_CHUNK_SIDE = 1024


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with _with_metadata(path) as file:
        if not _is_appended(file):
            yield file
            return
    with tifffile.TiffFile(path, is_shaped=False) as file:
        yield file


def _is_appended(file: Any) -> bool:
    """Each such page calls itself a whole image. Listing those as series takes quadratic time."""
    first = file.pages.first
    return (
        first.is_shaped
        and "truncated" not in first.description
        and len(file.pages) > 1
        and all(
            page.is_shaped
            and not page.subifds
            and (page.shape, page.dtype) == (first.shape, first.dtype)
            for page in file.pages
        )
    )


def _companion(path: Path) -> Path | None:
    """Return the file to which an OME-TIFF leaves its metadata, if it does."""
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise Damaged("it ends before its first page")
        check_tags(file)
        if not (file.is_ome and "BinaryOnly" in file.pages.first.description):
            return None
        names = [node.get("MetadataFile", "") for node in ome_nodes(file, "BinaryOnly")]
    if names and not (path.parent / names[0]).is_file():
        raise InputError(
            f"{path} keeps its metadata in a companion file that is missing: {names[0]}"
        )
    return path.parent / names[0] if names else None


def _with_metadata(path: Path) -> Any:
    if (companion := _companion(path)) is None:
        return tifffile.TiffFile(path)
    if companion.suffix.lower() in (".ome", ".xml"):
        return tifffile.TiffFile(path, omexml=companion.read_text(encoding="utf-8-sig").strip())
    with tifffile.TiffFile(companion) as main:
        return tifffile.TiffFile(path, omexml=main.ome_metadata)


def _images(file: Any) -> list[Any]:
    """Return the series, without a slide's label and previews."""
    series, name = file.series, file.filename
    if "BinaryOnly" in file.pages.first.description:  # Its companion may describe a whole plate.
        series = [
            s for s in series if any(p and p.parent.filename == name for p in s.pages)
        ] or series
    first, *others = series
    is_extra = [(s.name or "").lower() in _EXTRAS or s.keyframe.is_reduced for s in others]
    return [first, *(each for each, extra in zip(others, is_extra, strict=True) if not extra)]


def count(path: Path) -> int:
    with _opened(path) as file:
        return len(_images(file))


def members(path: Path) -> list[Path]:
    """An OME-TIFF may keep planes in other files."""
    with _with_metadata(path) as file:
        nodes = ome_nodes(file, "UUID") if file.is_ome else []
    others = {path.parent / name for node in nodes if (name := node.get("FileName"))}
    return [path, *sorted(filter(Path.is_file, {*others, _companion(path) or path} - {path}))]


def read(path: Path, number: int = 0) -> Image:
    path = path.resolve()
    with _opened(path) as file:
        series = _images(file)[number]
        check_whole(file, series)
        if series.nbytes > largest_eager_bytes() or len(series.levels) > 1:
            levels = [_lazy(path, number, i, level) for i, level in enumerate(series.levels)]
        else:
            levels = [series.asarray().reshape(series.shape)]
        sizes, unit, timing = calibration(file, series)
        axes, note = series.axes, series.keyframe.tags.valueof(GEOMETRY_TAG)
        colours, names = series.keyframe.photometric, channel_names(file, series)

    is_rgb = colours != tifffile.PHOTOMETRIC.MINISBLACK
    shape = levels[0].shape
    rgb = "S" in axes and shape[axes.index("S")] in (3, 4) and (is_rgb or axes[-1] == "S")
    # A plain stack of pages is a volume, as in napari.
    depth = "Z" if "Z" in axes else next((axis for axis in reversed(axes) if axis in "QI"), "")
    last = [axes.rindex(axis) for axis in f"{depth}YX{'S' if rgb else ''}"]
    leading = sorted((i for i in range(len(axes)) if i not in last), key=lambda i: axes[i] in "CS")
    spacing = [sizes.get(axis, 1.0) for axis in ("ZYX" if depth else "YX")]
    stack_axes = "".join("c" if axes[i] in "CS" else "t" for i in leading)
    ordered = [level.transpose(leading + last) for level in levels]
    if rgb and colours == tifffile.PHOTOMETRIC.SEPARATED and ordered[0].shape[-1] == 4:
        ordered = [_from_inks(level) for level in ordered]
    image = Image(ordered, spacing, unit=unit, rgb=rgb, stack_axes=stack_axes)
    image = with_geometry_note(image, note, ("spacing",))
    timing = timing if "t" in image.stack_axes else None
    return with_header(
        image, timing=timing, channel_names=names if "c" in image.stack_axes else None
    )


def _from_inks(cmyk: Any) -> Any:
    """Return red, green and blue."""
    full = np.iinfo(cmyk.dtype).max if cmyk.dtype.kind == "u" else 1
    return ((full - cmyk[..., :3]) * (1 - cmyk[..., 3:] / full)).astype(cmyk.dtype)


def _lazy(path: Path, number: int, index: int, level: Any) -> Any:
    page = level.keyframe
    lengths = dict(zip(level.axes, level.shape, strict=True))
    if level.dataoffset is not None and not page.is_tiled and not level.is_multifile:
        chunks = tuple({"Y": _CHUNK_SIDE, "X": _CHUNK_SIDE, "S": -1}.get(a, 1) for a in level.axes)
        chunks = chunks_of_frames(level.shape) or chunks
        dtype = level.dtype.newbyteorder(page.parent.byteorder).str
        arguments = path, dtype, level.dataoffset, level.shape
        return lazy_array(_mapped, arguments, level, chunks, [path], stays_open=False)
    height, width = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, 0)
    sides = {
        "Y": height * max(_CHUNK_SIDE // height, 1),
        "X": width * max(_CHUNK_SIDE // width, 1) if width else lengths["X"],
        "S": -1,
    }
    chunks = tuple(sides.get(axis, 1) for axis in level.axes)
    return lazy_array(_decoded, (path, number, index), level, chunks, members(path))


def _mapped(path: Path, dtype: str, offset: int, shape: tuple[int, ...]) -> Array:
    return np.memmap(path, dtype, "r", offset, shape)


class _WithRanges(WrapperStore[Any]):
    """zarr may ask for a part of a chunk, and tifffile's store gives only whole ones."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        whole = await super().get(key, prototype)
        if whole is None or byte_range is None:
            return whole
        return whole[byte_range.start : byte_range.end]


def _decoded(path: Path, number: int, level: int) -> Any:
    with _opened(path) as file:
        store = _images(file)[number].aszarr(level=level)
    array = zarr.open_array(_WithRanges(store), mode="r")
    weakref.finalize(array, store.close)
    return array
