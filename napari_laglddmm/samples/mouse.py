"""The paper's gated PET of a mouse heart, downloaded on demand."""

import numpy as np
import pooch
import scipy.io

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image

CREDIT = "Data: European Institute for Molecular Imaging, University of Münster, through FAIR."
URL = "https://raw.githubusercontent.com/C4IR/FAIR.m/975edebd37b833ae76696792870de5c05efcb9cb/kernel/data/mice3D.mat"
SHA256 = "ed7488776f044f8ec1046f9ba1ed74bfebebda0b5fe33a19ca2b0dd47b8f7e00"
_TIMEOUT_SECONDS = 10


def pair() -> tuple[Image, Image]:
    """Return systole and diastole, from the user's cache if they are there."""
    cache, download = (
        pooch.os_cache("napari-laglddmm"),
        pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS),
    )
    try:
        path = pooch.retrieve(URL, f"sha256:{SHA256}", "mice3D.mat", cache, downloader=download)
    except OSError as error:
        raise InputError(
            f"The mouse PET could not be downloaded from {URL}. Check the internet connection, or "
            f"put the file in {cache}. The synthetic cardiac PET sample works offline."
        ) from error
    except ValueError as error:
        raise InputError(
            f"The download from {URL} has the wrong checksum and was discarded."
        ) from error
    file = scipy.io.loadmat(path)
    lengths = np.diff(file["omega"].astype(float).reshape(3, 2)).ravel()
    template, reference = (
        Image(np.ascontiguousarray(file[key], np.float32), lengths / file[key].shape)
        for key in ("dataT", "dataR")
    )
    return template, reference
