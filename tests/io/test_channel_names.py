import numpy as np
import pytest
import tifffile
from yaozarrs import validate_zarr_store

from napari_laglddmm import Image, InputError, read_image, write_image

NAMES = ("DAPI", 'CD3 <ε>, "x" & y=1')


@pytest.mark.parametrize("suffix", ["ome.tif", "tif", "ome.zarr", "nrrd", "mha"])
@pytest.mark.parametrize("shape", [(2, 8, 9), (2, 5, 8, 9)])
def test_names_come_back_from_a_file(suffix, shape, tmp_path):
    values = np.random.default_rng(0).random(shape, np.float32)
    write_image(Image(values, channel_names=NAMES), tmp_path / f"a.{suffix}")
    again = read_image(tmp_path / f"a.{suffix}")
    assert (again.channel_names, again.stack_axes) == (NAMES, "c")
    np.testing.assert_array_equal(again, values)
    if suffix == "ome.zarr":
        validate_zarr_store(tmp_path / f"a.{suffix}")


def test_names_go_with_their_axis():
    image = Image(np.zeros((3, 2, 8, 9)), (1, 1), channel_names=NAMES)
    assert (image.frame(1).channel_names, image.frame(1, 0).channel_names) == (NAMES, None)
    with pytest.raises(InputError, match="3 channel names"):
        Image(np.zeros((3, 2, 8, 9)), (1, 1), channel_names=["a", "b", "c"])


def test_labels_of_planes_are_no_names_of_channels(tmp_path):
    metadata = {"axes": "TCYX", "Labels": [f"plane {i}" for i in range(6)]}
    tifffile.imwrite(
        tmp_path / "a.tif", np.zeros((3, 2, 8, 9), "u1"), imagej=True, metadata=metadata
    )
    assert read_image(tmp_path / "a.tif").channel_names is None
