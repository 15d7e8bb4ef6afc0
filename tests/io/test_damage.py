"""A file that is cut or corrupted gives all that it held, or an InputError. So does a full disk."""

import bz2
import gzip
import signal
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from dicom_files import dataset_of
from pydicom.uid import RLELossless

from napari_laglddmm import (
    Image,
    InputError,
    Settings,
    load_series,
    load_settings,
    load_transform,
    read_image,
    save_settings,
    write_image,
)
from napari_laglddmm.io.annotations.geojson import read_geojson, write_geojson
from napari_laglddmm.io.files import files_under
from napari_laglddmm.io.images import WRITABLE
from napari_laglddmm.io.tables import write_table

CUTS, FIXTURES = 25, Path(__file__).parents[1] / "promises" / "fixtures"
VOLUME = np.random.default_rng(0).integers(0, 250, (5, 32, 40)).astype(np.uint8)
PLACED = Image(VOLUME, (2, 0.5, 0.25), (1, 2, 3), unit="um", rgb=False)
AFFINE = SimpleITK.AffineTransform([1.1, 0.2, -0.1, 0.9], (3.25, -2.5), (10.125, 20.375))
MOVES = np.random.default_rng(0).normal(0, 0.1, (20, 24, 2))
POINTS = 18 * np.random.default_rng(0).random((400, 2)) + [1, 4]


def ours(path):
    is_picture = WRITABLE["".join(path.suffixes)] == "pictures"
    write_image(Image(VOLUME[0], (2, 3)) if is_picture else PLACED, path)


def by_itk(path, packed=False):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(VOLUME), path, packed)


def by_nibabel(kind, path):
    kind(VOLUME.T, np.diag([2.0, 2, 3, 1])).to_filename(path)


def bzip_nrrd(path):
    header = b"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 40 32 5\nencoding: bzip2\n\n"
    path.write_bytes(header + bz2.compress(VOLUME.tobytes()))


def pyramid(path):
    with tifffile.TiffWriter(path) as file:
        file.write(VOLUME[0], tile=(16, 16), subifds=1, compression="zlib")
        file.write(VOLUME[0, ::2, ::2], tile=(16, 16), subfiletype=1, compression="zlib")


def dicom(syntax, path):
    dataset = dataset_of(VOLUME, Modality="XA", FrameTime=33)
    if syntax:
        dataset.compress(syntax)
    dataset.save_as(path, enforce_file_format=True)


def spline():
    made = SimpleITK.BSplineTransformInitializer(SimpleITK.Image(32, 32, 1), [1, 1])
    made.SetParameters(np.linspace(1, 2, made.GetNumberOfParameters()))
    return made


def field(path, packed=False):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(MOVES, isVector=True), path, packed)


def fixture(pattern, path):
    path.write_bytes(min(FIXTURES.rglob(pattern)).read_bytes())


def image_in(path):
    image = read_image(path)
    return [np.asarray(image.data).tolist(), image.affine.tolist(), image.unit]


def map_in(path):
    transform = load_transform(path)
    return transform.inverse.apply_points(
        POINTS[:, [0, 1, 0][: transform.geometry.source.grid.ndim]]
    ).tolist()


def series_in(path):
    return [each.apply_points(POINTS[:3]).tolist() for each in load_series(path).transforms]


IMAGES = {
    **{f"a{ending}": ours for ending in WRITABLE.keys() - {".tiff", ".ome.tiff", ".zarr", ".jpeg"}},
    **dict.fromkeys(["itk.mhd", "itk.nhdr", "itk.nrrd"], by_itk),
    **dict.fromkeys(["packed.mha", "packed.mhd"], partial(by_itk, packed=True)),
    **dict.fromkeys(["a.hdr", "a.img.gz"], partial(by_nibabel, nibabel.Nifti1Pair)),
    **dict.fromkeys(["a.mgh", "a.mgz"], partial(by_nibabel, nibabel.MGHImage)),
    "bzip.nrrd": bzip_nrrd,
    "pages.tif": lambda path: tifffile.imwrite(path, VOLUME, metadata=None),
    "packed.tif": lambda path: tifffile.imwrite(path, VOLUME, compression="zlib"),
    "pyramid.ome.tif": pyramid,
    "a.dcm": partial(dicom, None),
    "packed.dcm": partial(dicom, RLELossless),
}
TRANSFORMS = {
    **dict.fromkeys(["a.tfm", "a.mat", "a.h5"], partial(SimpleITK.WriteTransform, AFFINE)),
    **dict.fromkeys(["spline.txt", "spline.mat"], partial(SimpleITK.WriteTransform, spline())),
    **dict.fromkeys(["field.nii", "field.nii.gz", "field.nrrd", "field.mha"], field),
    "packed_field.mha": partial(field, packed=True),
    "a.laglddmm": partial(fixture, "2d.laglddmm"),
}
FILES = {
    **{name: (write, image_in) for name, write in IMAGES.items()},
    **{name: (write, map_in) for name, write in TRANSFORMS.items()},
    "series.laglddmm": (partial(fixture, "chain.series"), series_in),
    "a.json": (partial(save_settings, Settings(alpha=0.125)), load_settings),
    "a.geojson": (partial(write_geojson, {"type": "Point", "coordinates": [1, 25]}), read_geojson),
}


def check_damage(folder, name, damaged_copies):
    write, read = FILES[name]
    write(path := folder / name)
    whole, refusals = read(path), 0
    for file in list(files_under(folder)):
        raw = file.read_bytes()
        for damaged in damaged_copies(raw):
            file.write_bytes(damaged)
            try:
                assert read(path) == whole, f"{file.name}: {len(damaged)} of {len(raw)} bytes"
            except InputError:
                refusals += 1
        file.write_bytes(raw)
    assert refusals


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", sorted(FILES))
def test_a_cut_file_is_whole_or_refused(tmp_path, name):
    random = np.random.default_rng(list(name.encode()))

    def cuts(raw):
        # The ends hold the headers, the tables and the checksums.
        near = np.geomspace(1, len(raw), CUTS // 2).astype(int)
        return (raw[:n] for n in {*random.integers(len(raw), size=CUTS), *(len(raw) - near), *near})

    check_damage(tmp_path, name, cuts)


@pytest.mark.parametrize(
    "name",
    [
        "a.nii.gz",
        "a.mgz",
        "a.nrrd",
        "packed.mha",
        "a.png",
        "a.ome.zarr",
        "field.nii.gz",
        "packed_field.mha",
    ],
)
def test_a_checksum_is_read(tmp_path, name):
    def flips(raw):
        for at in np.linspace(0.5, 0.95, 6) * len(raw) if raw[:1] != b"{" else ():
            yield raw[: int(at)] + bytes([raw[int(at)] ^ 4]) + raw[int(at) + 1 :]

    check_damage(tmp_path, name, flips)


def test_gzip_is_written_and_read_without_isal(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_laglddmm.io.formats.gzip_stream._gzip", gzip)
    write_image(PLACED, tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(read_image(tmp_path / "a.nii.gz"), VOLUME)


@contextmanager
def room_for(size):
    import resource

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize(
    "name",
    [
        *(name for name, write in sorted(IMAGES.items()) if write is ours),
        *("a.tfm", "a.mat", "field.nii", "field.nii.gz", "field.nrrd", "field.mha"),
        *("a.laglddmm", "a.csv"),
    ],
)
def test_a_short_write_fails_by_name_and_keeps_the_earlier_file(tmp_path, name):
    SimpleITK.WriteTransform(AFFINE, tmp_path / "given.tfm")
    transform, folder = load_transform(tmp_path / "given.tfm"), tmp_path / "out"
    write = ours if name in IMAGES else partial(transform.export_itk, like=Image(VOLUME[0]))
    others = {"a.laglddmm": transform.save, "a.csv": partial(write_table, "xy", POINTS)}
    (write := others.get(name, write))(folder / name)
    before = {path: path.read_bytes() for path in files_under(folder)}
    size = max(map(len, before.values()))
    for room in (size // 2, size - 9, size - 3):
        with pytest.raises(OSError, match=f"{name} could not be written"), room_for(room):
            write(folder / name)
        assert {path: path.read_bytes() for path in files_under(folder)} == before


def test_a_png_is_refused_by_its_own_checksum_too(tmp_path):
    ours(path := tmp_path / "a.png")
    raw = bytearray(path.read_bytes())
    raw[raw.index(b"IEND") - 5] ^= 1
    path.write_bytes(raw)
    with pytest.raises(InputError, match="is damaged"):
        read_image(path)
