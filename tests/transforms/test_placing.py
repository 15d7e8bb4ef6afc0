"""A file without a geometry lies on its image, and an output is never blank or huge unasked."""

import dask.array as da
import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from helpers import ball

from napari_laglddmm import Image, InputError, load_transform, register, write_image
from napari_laglddmm.cli import main

DISC = ball((32, 32), 6, (16, 18))
LABELS = (DISC > 0.5).astype(np.uint16)
WRITERS = {
    "a.tif": tifffile.imwrite,
    "a.npy": np.save,
    "a.nii": lambda path, data: nibabel.Nifti1Image(data.T, np.eye(4)).to_filename(path),
    "a.mha": lambda path, data: SimpleITK.WriteImage(SimpleITK.GetImageFromArray(data), path),
}


def placed(data, origin=(40, -7)):
    return Image(data, (0.25, 0.25), origin, unit="um")


PAIR = placed(DISC), placed(ball((32, 32), 6, (16, 15)))


@pytest.fixture(scope="module")
def transform():
    return register(*PAIR, motion="translation").transform


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_without_a_geometry_moves_as_its_array_does(transform, tmp_path, name):
    WRITERS[name](tmp_path / name, LABELS)
    moved = transform.apply_labels(tmp_path / name, like=tmp_path / name)
    np.testing.assert_array_equal(moved, np.roll(LABELS, -3, 1))
    assert (moved.spacing, moved.origin, moved.unit) == ((0.25, 0.25), (40, -7), "um")


def test_it_may_cover_the_template_at_another_resolution_but_not_in_part(transform, tmp_path):
    np.save(tmp_path / "a.npy", fine := LABELS.repeat(2, 0).repeat(2, 1))
    np.testing.assert_array_equal(transform.apply_labels(tmp_path / "a.npy"), np.roll(fine, -6, 1))
    np.save(tmp_path / "a.npy", LABELS[:20])
    with pytest.raises(InputError, match="no pixel size"):
        transform.apply_labels(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["template_mask", "keep_rigid", "extra_pairs"])
def test_it_guides_a_registration_as_its_array_does(tmp_path, name):
    np.save(path := tmp_path / "a.npy", data := (ball((32, 32), 12, (16, 17)) > 0.5))
    options = {"max_iterations": 2, "levels": 1, "prealign": "none", "distance": "ssd", "alpha": 1}
    given = ([(each, each)] if name == "extra_pairs" else each for each in (path, data))
    np.testing.assert_array_equal(
        *(register(*PAIR, **{name: each}, **options).warped for each in given)
    )


def test_an_output_that_would_be_blank_is_refused(transform):
    beside = placed(DISC, (40, 9))
    for image, like in ((beside, None), (PAIR[0], beside)):
        with pytest.raises(InputError, match="would be blank"):
            transform.apply(image, like=like)
    speck, vast = (
        placed(DISC[16:17, 18:20], (44, -2.5)),
        Image(DISC, (50, 50), (-756, -803), unit="um"),
    )
    assert transform.apply(speck, fill=0).data.max() > 0.9
    assert transform.apply(PAIR[0], like=vast).data.max() > 0.9


@pytest.mark.parametrize("name", ["edge.tif", "edge.zarr"])
def test_the_command_writes_nothing_if_all_that_is_shown_is_lost(
    transform, tmp_path, monkeypatch, capsys, name
):
    monkeypatch.chdir(tmp_path)
    transform.save("a.laglddmm")
    for column, code in ((0, 1), (9, 0)):
        write_image(placed(np.pad([[1]], [(5, 26), (column, 31 - column)])), name)
        assert main(["apply", "a.laglddmm", name, "-o", "out.zarr", "--labels"]) == code
        assert ("would be blank" in capsys.readouterr().err) == bool(code)


def test_a_default_geometry_that_is_believed_in_doubt_gives_a_warning(transform, tmp_path):
    np.save(tmp_path / "a.npy", LABELS)
    SimpleITK.WriteTransform(SimpleITK.AffineTransform(2), tmp_path / "a.tfm")
    with pytest.warns(UserWarning, match="reference has another spacing"):
        load_transform(tmp_path / "a.tfm").apply(tmp_path / "a.npy", like=Image(DISC, (0.5, 0.5)))
    WRITERS["a.mha"](tmp_path / "a.mha", LABELS[::2, ::2])
    with pytest.warns(UserWarning, match="lies elsewhere"):
        transform.apply(tmp_path / "a.mha", like=PAIR[1])


def test_the_outputs_size_decides_on_laziness_and_chunks(transform):
    slide = Image(
        da.zeros((8192, 8192), dtype="u1", chunks=1024), (2**-10,) * 2, (40, -7), unit="um"
    )
    large = transform.apply(PAIR[0], like=slide).data
    assert isinstance(large, da.Array)
    assert large[4096, 3840].compute() > 0.9
    assert max(transform.apply(slide, like=PAIR[1]).data.chunksize) * 256 <= 4096
