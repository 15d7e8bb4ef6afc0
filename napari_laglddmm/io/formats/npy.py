"""NumPy's own format, which holds no geometry."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.images.image import Image
from napari_laglddmm.io.files import Damaged
from napari_laglddmm.io.lazy import chunks_of_frames, largest_eager_bytes, lazy_array
from napari_laglddmm.io.outputs import new_file
from napari_laglddmm.numerics.compiled.kernels import Array

_MAPPED_BEYOND_THE_END = 8  # Windows calls that a lack of memory.


def read(path: Path) -> Image:
    mapped, path = _mapped(path), path.resolve()
    if mapped.nbytes <= largest_eager_bytes():
        return Image(np.array(mapped))
    chunks = 128 if sum(n >= 128 for n in mapped.shape) > 2 else 1024
    return Image(
        lazy_array(
            _mapped,
            (path,),
            mapped,
            chunks_of_frames(mapped.shape) or chunks,
            [path],
            stays_open=False,
        )
    )


def _mapped(path: Path) -> Array:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except OSError as error:
        if getattr(error, "winerror", None) == _MAPPED_BEYOND_THE_END:
            raise Damaged("it holds fewer values than it declares") from None
        raise


def write(image: Image, path: Path) -> None:
    with new_file(path) as file:
        np.save(file, np.asarray(image.data))


def write_slabs(image: Image, slabs: Iterable[Array], path: Path, *_: Any) -> None:
    fields = {"descr": np.lib.format.dtype_to_descr(image.data.dtype), "fortran_order": False}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {**fields, "shape": tuple(map(int, image.data.shape))}
        )
        for slab in slabs:
            file.write(np.ascontiguousarray(slab, image.data.dtype).data)
