"""PNG and JPEG. They have no geometry of their own, so ours goes in a comment."""

from pathlib import Path

import numpy as np
import PIL.Image
from PIL.PngImagePlugin import PngInfo

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image
from napari_laglddmm.io.formats.orientation import geometry_note, with_geometry_note
from napari_laglddmm.numerics.compiled.kernels import Array


def read(path: Path) -> Image:
    with PIL.Image.open(path) as file:
        plain = file.mode in ("1", "L", "RGB", "RGBA", "I", "F") or file.mode.startswith("I;16")
        data = np.array(file if plain else file.convert("L" if file.mode == "LA" else "RGB"))
        return with_geometry_note(Image(data, rgb=data.ndim == 3), file.info.get("comment"))


def write(image: Image, path: Path) -> None:
    data, is_png = np.asarray(image.data), path.suffix.lower() == ".png"
    if data.ndim - image.rgb != 2:
        raise InputError(
            f"{path.suffix} holds one 2D image, not shape {data.shape}. Use TIFF or NIfTI."
        )
    picture = PIL.Image.fromarray(
        _whole_numbers(data, 65535 if is_png and not image.rgb else 255, path)
    )
    if is_png:
        info = PngInfo()
        info.add_text("comment", geometry_note(image))
        picture.save(path, "PNG", pnginfo=info)
    else:
        picture.convert("RGB" if image.rgb else "L").save(
            path, "JPEG", quality=95, comment=geometry_note(image)
        )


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
    return rounded.astype(
        np.uint8 if rounded.max() <= 255 and (most == 255 or data.dtype != np.uint16) else np.uint16
    )
