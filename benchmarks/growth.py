"""How the time grows with ten times the frames, rows or sections. All the data is synthetic."""

import argparse
import io
import json
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from common import print_header, print_row, timed
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.encaps import encapsulate
from scipy import ndimage

from napari_laglddmm import Image, read_image, register, register_series, write_image
from napari_laglddmm.cli import main

Job = Callable[[], object]
RANDOM = np.random.default_rng(0)
PLANE = (255 * ndimage.gaussian_filter(RANDOM.random((48, 48)), 2)).astype(np.uint8)


def dicom() -> Dataset:
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.MRImageStorage, "1.2"
    dataset.set_pixel_data(PLANE, "MONOCHROME2", 8)
    return dataset


def compressed_dicom_frames(folder: Path, count: int) -> Job:
    dataset = dicom()
    dataset.update({"Modality": "XA", "NumberOfFrames": count, "FrameTime": 33})
    dataset.file_meta.TransferSyntaxUID = uid.JPEGLSLossless
    dataset.PixelData = encapsulate([imagecodecs.jpegls_encode(PLANE)] * count, has_bot=False)
    dataset.save_as(folder / "a.dcm", enforce_file_format=True)
    return partial(read_image, folder / "a.dcm")


def dicom_files(folder: Path, count: int) -> Job:
    for number in range(count):
        (dataset := dicom()).ImagePositionPatient = [0, 0, number]
        dataset.save_as(folder / f"{number}.dcm", enforce_file_format=True)
    return partial(read_image, folder)


def appended_tiff_pages(folder: Path, count: int) -> Job:
    with tifffile.TiffWriter(folder / "a.tif") as file:
        for _ in range(count):
            file.write(PLANE)
    return partial(read_image, folder / "a.tif")


def command(*words: object) -> None:
    with redirect_stdout(io.StringIO()):
        if main([*map(str, words), "--quiet"]):
            raise SystemExit(1)


def applying(path: Path) -> Job:
    bent = ndimage.map_coordinates(PLANE, (cells := np.indices(PLANE.shape)) + np.sin(cells / 9))
    register(bent, PLANE).transform.save(saved := path.with_name("a.laglddmm"))
    return partial(command, "apply", saved, path, "-o", path.with_stem("moved"))


def table_rows(folder: Path, count: int) -> Job:
    rows = (f"cell {i},{x},{y}\n" for i, (x, y) in enumerate(48 * RANDOM.random((count, 2))))
    (folder / "a.csv").write_text("name,x,y\n" + "".join(rows))
    return applying(folder / "a.csv")


def geojson_shapes(folder: Path, count: int) -> Job:
    rings = 44 * RANDOM.random((count, 1, 1, 2)) + [[0, 0], [3, 0], [0, 3], [0, 0]]
    shapes = [{"type": "Polygon", "coordinates": ring} for ring in rings.tolist()]
    (folder / "a.geojson").write_text(json.dumps(shapes))
    return applying(folder / "a.geojson")


def frames_moved_in_ome_zarr(folder: Path, count: int) -> Job:
    write_image(Image(np.tile(PLANE, (count, 1, 1)), (1, 1)), folder / "b.zarr")
    return applying(folder / "b.zarr")


def movie_frames(folder: Path, count: int) -> Job:
    frames = [np.roll(PLANE, shift, (0, 1)) for shift in RANDOM.integers(-2, 3, (count, 2))]
    write_image(Image(np.array(frames), (1, 1)), folder / "a.tif")
    return partial(command, "series", folder / "a.tif", "-o", folder / "out", "--mode", "movie")


def sections(_: Path, count: int) -> Job:
    block = ndimage.gaussian_filter(RANDOM.normal(size=(count, 88, 88)), (6, 2, 2), mode="wrap")
    planes = [ndimage.shift(each, RANDOM.uniform(-3, 3, 2), mode="grid-wrap") for each in block]
    return partial(register_series, planes, mode="sections")


COUNTS = {
    compressed_dicom_frames: 1000,
    dicom_files: 300,
    appended_tiff_pages: 1000,
    table_rows: 20_000,
    geojson_shapes: 2000,
    frames_moved_in_ome_zarr: 500,
    movie_frames: 1000,
    sections: 10,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(each.__name__ for each in COUNTS))
    names = parser.parse_args().names
    print_header("What grows", "Count", "Seconds", "With ten times as many", "Ratio")
    for prepare, count in COUNTS.items():
        if names and prepare.__name__ not in names:
            continue
        seconds = []
        for each in (min(count, 20), count, 10 * count):  # The first loads the libraries.
            with tempfile.TemporaryDirectory() as scratch:
                seconds.append(timed(prepare(Path(scratch), each))[1])
        figures = (f"{each:.2f}" for each in (*seconds[1:], seconds[2] / seconds[1]))
        print_row([prepare.__name__.replace("_", " "), f"{count:,}", *figures])
