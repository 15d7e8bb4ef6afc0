"""DICOM, through pydicom: a series by its folder or one of its files. Read only."""

from pathlib import Path

from napari_laglddmm.images.image import Image
from napari_laglddmm.io.files import files_under

_PREAMBLE = 128
# Without the preamble, a file begins with an element of group 2 or 8.
_BARE_STARTS = (b"\x02\x00\x00\x00", b"\x02\x00\x01\x00", b"\x08\x00")


def has_signature(path: Path) -> bool:
    """Tell, without loading pydicom, whether a file looks like DICOM."""
    if not path.is_file() or path.name.startswith("._") or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        start = file.read(_PREAMBLE + 4)
    is_bare = start.startswith(_BARE_STARTS) and b"1.2.840.10008" in start
    return start[_PREAMBLE:] == b"DICM" or is_bare or path.suffix.lower() in (".dcm", ".ima")


def members(path: Path) -> list[Path]:
    """Return the files of the series."""
    from napari_laglddmm.io.formats.dicom.series import find_series

    return sorted({frame.path for frame in find_series(path, _candidates(path))})


def parts(path: Path) -> list[Path]:
    """Return one file of each series in a folder that holds several."""
    from napari_laglddmm.io.formats.dicom.series import all_series

    series = all_series(_candidates(path)) if path.is_dir() else []
    return [frames[0].path for frames in series] if len(series) > 1 else [path]


def read(path: Path) -> Image:
    from napari_laglddmm.io.formats.dicom.series import find_series
    from napari_laglddmm.io.formats.dicom.stacking import stacked

    return stacked(find_series(path, _candidates(path)), path)


def _candidates(path: Path) -> list[Path]:
    """Return the DICOM files beside a file, or in a folder, or else in its subfolders."""
    folder = (path if path.is_dir() else path.parent).resolve()
    found = sorted(filter(has_signature, folder.iterdir()))
    return found or list(filter(has_signature, files_under(folder)))
