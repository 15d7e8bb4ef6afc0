"""Images that stay on disk never give stale or empty values."""

import gc
import pickle
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
import zarr
from helpers import texture

from napari_laglddmm import InputError, read_image, write_image

DATA = texture((6, 40, 50))
WRITERS = {
    "a.npy": write_image,
    "a.zarr": write_image,
    "plain.tif": lambda data, path: tifffile.imwrite(path, data, byteorder=">"),
    "packed.tif": lambda data, path: tifffile.imwrite(path, data, compression="lzw"),
    "tiled.tif": lambda data, path: tifffile.imwrite(path, data, tile=(16, 16)),
}


@pytest.fixture(autouse=True)
def all_lazy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari_laglddmm.io.lazy._LARGEST_EAGER_BYTES", 0)


@pytest.mark.parametrize("name", WRITERS)
def test_it_pickles_works_from_any_folder_and_is_named_after_its_files(name, tmp_path, monkeypatch):
    WRITERS[name](DATA, name)
    lazy = read_image(name).data
    assert lazy.name == read_image(tmp_path / name).data.name
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy)), DATA)
    np.testing.assert_array_equal(lazy[2, 5:30:2], DATA[2, 5:30:2])

    WRITERS[name](DATA[1:] + 1, tmp_path / name)
    with pytest.raises(InputError, match="has changed since it was opened"):
        lazy.compute()
    np.testing.assert_array_equal(read_image(tmp_path / name), DATA[1:] + 1)


def test_a_store_that_is_edited_gets_a_new_name_and_one_that_is_gone_an_error():
    write_image(DATA, "a.zarr")
    lazy = read_image("a.zarr").data
    zarr.open_array("a.zarr/0")[:] = 7
    assert read_image("a.zarr").data.name != lazy.name
    shutil.rmtree("a.zarr")
    with pytest.raises(InputError, match="does not exist"):
        lazy.compute()


def test_a_lazy_file_is_closed_when_its_image_goes(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(np.ones((64, 64), "u1"), tile=(16, 16), subifds=1, compression="zlib")
        file.write(np.ones((32, 32), "u1"), tile=(16, 16), subfiletype=1, compression="zlib")

    def is_open():
        return any(Path(each.path).name == path.name for each in psutil.Process().open_files())

    image = read_image(path)
    assert (np.asarray(image).sum(), is_open()) == (64 * 64, True)
    del image
    gc.collect()
    assert not is_open()
