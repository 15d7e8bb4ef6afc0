"""NumPy's own format, which holds no geometry."""

from pathlib import Path

import dask.array as da
import numpy as np

from napari_laglddmm.images.image import Image

_LARGEST_EAGER_BYTES = 2**30


def read(path: Path) -> Image:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if mapped.nbytes <= _LARGEST_EAGER_BYTES:
        return Image(np.array(mapped))
    return Image(da.from_array(np.asarray(mapped), chunks=128, name=False))


def write(image: Image, path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, np.asarray(image.data))
