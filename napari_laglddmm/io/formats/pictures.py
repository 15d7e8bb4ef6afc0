"""PNG and JPEG. They have no geometry of their own, so ours goes in a comment."""

import struct
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import PIL.ExifTags
import PIL.Image
from PIL.PngImagePlugin import PngInfo

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image
from napari_laglddmm.io.files import Damaged
from napari_laglddmm.io.formats.geometry_note import geometry_note, with_geometry_note
from napari_laglddmm.io.outputs import new_file
from napari_laglddmm.numerics.compiled.kernels import Array

# Positions in a PNG, whose first chunk is always its header.
_BIT_DEPTH, _END_OF_HEADER = 24, 33
# For each EXIF orientation: whether rows and columns trade places, and the axes then flipped.
_EXIF_TURNS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


def read(path: Path, indices: bool = False) -> Image:
    """Read a picture as viewers show it. With `indices`, a palette is left unapplied."""
    with PIL.Image.open(path) as file:
        try:
            file.verify()  # Decoding passes over a PNG's checksums.
        except SyntaxError as error:
            raise Damaged(error) from None
    with PIL.Image.open(path) as file:
        data = _values(file, path, indices)
        turn = _EXIF_TURNS.get(file.getexif().get(PIL.ExifTags.Base.Orientation, 1))
        if turn:
            data = np.flip(data.swapaxes(0, 1) if turn[0] else data, turn[1]).copy()
        image = Image(data, rgb=data.ndim == 3)
        return image if turn else with_geometry_note(image, file.info.get("comment"))


def read_labels(path: Path) -> Image:
    return read(path, indices=True)


def _values(file: Any, path: Path, indices: bool) -> Array:
    has_samples = file.format == "PNG" and file.mode in ("RGB", "RGBA", "LA")
    if has_samples and (raw := path.read_bytes())[_BIT_DEPTH] == 16:  # Pillow would keep 8 bits.
        file.load()
        data = np.asarray(imagecodecs.png_decode(raw))
        return data[..., 0] if data.shape[-1] == 2 else data
    if file.mode in ("1", "L", "RGB", "RGBA", "I", "F") or file.mode.startswith("I;16"):
        return np.array(file)
    if file.mode == "P" and indices:
        return np.array(file)
    if file.mode != "P":
        return np.array(file.convert("L" if file.mode == "LA" else "RGB"))
    colours = np.array(file.convert("RGBA"))[..., :3]
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours


def write(image: Image, path: Path) -> None:
    data, is_png = np.asarray(image.data), path.suffix.lower() == ".png"
    if data.ndim - image.rgb != 2:
        raise InputError(
            f"{path.suffix} holds one 2D image, not shape {data.shape}. Use TIFF or NIfTI."
        )
    values, note = _whole_numbers(data, 65535 if is_png else 255, path), geometry_note(image)
    if not is_png:
        picture = PIL.Image.fromarray(values).convert("RGB" if image.rgb else "L")
        with new_file(path) as file:
            picture.save(file, "JPEG", quality=95, comment=note)
    elif image.rgb and values.dtype == np.uint16:
        raw, text = bytes(imagecodecs.png_encode(values)), b"tEXtcomment\0" + note.encode()
        chunk = struct.pack(">I", len(text) - 4) + text + struct.pack(">I", zlib.crc32(text))
        path.write_bytes(raw[:_END_OF_HEADER] + chunk + raw[_END_OF_HEADER:])
    else:
        info = PngInfo()
        info.add_text("comment", note)
        PIL.Image.fromarray(values).save(path, "PNG", pnginfo=info)


def _whole_numbers(data: Array, most: int, path: Path) -> Array:
    """Round to the narrowest type that fits. Fractions from 0 to 1 are taken to mean 0 to 255."""
    rounded = np.rint(
        data.astype(float) * 255
        if data.dtype.kind in "fb" and data.max() <= 1
        else data.astype(float)
    )
    if not (rounded.min() >= 0 and rounded.max() <= most):
        raise InputError(
            f"{path.suffix} holds values from 0 to {most}, not "
            f"{data.min():g} to {data.max():g}. Use TIFF."
        )
    is_narrow = rounded.max() <= 255 and (most == 255 or data.dtype.str[1:] != "u2")
    return rounded.astype(np.uint8 if is_narrow else np.uint16, order="C")
