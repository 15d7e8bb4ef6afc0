"""NumPy's own format, which holds no geometry."""

from pathlib import Path

import numpy as np

from napari_laglddmm.images.image import Image
from napari_laglddmm.io.lazy import LARGEST_EAGER_BYTES, lazy_array
from napari_laglddmm.numerics.compiled.kernels import Array


def read(path: Path) -> Image:
    mapped, path = _mapped(path), path.resolve()
    if mapped.nbytes <= LARGEST_EAGER_BYTES:
        return Image(np.array(mapped))
    chunks = 128 if sum(n >= 128 for n in mapped.shape) > 2 else 1024
    return Image(lazy_array(_mapped, (path,), mapped, chunks, [path], stays_open=False))


def _mapped(path: Path) -> Array:
    return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def write(image: Image, path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, np.asarray(image.data))
