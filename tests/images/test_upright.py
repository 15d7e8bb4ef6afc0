"""Planes lie upright however a file stores its axes."""

from itertools import permutations, product

import nibabel
import numpy as np
import pytest

from napari_laglddmm import Image, read_image, write_image
from napari_laglddmm.images.upright import upright_planes
from napari_laglddmm.quality.overlay import is_brightfield, overlay


def test_the_top_front_right_corner_is_shown_at_the_top_left(tmp_path):
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        to_ras = np.eye(4)
        to_ras[:3, :3] = np.eye(3)[list(order)] * signs
        values = np.tensordot(to_ras[:3, :3].sum(0), np.indices((4, 5, 6)), 1)
        nibabel.save(nibabel.Nifti1Image(values, to_ras), tmp_path / "a.nii")
        image = read_image(tmp_path / "a.nii")
        planes = upright_planes(image)
        assert [plane.letters for plane in planes] == ["APRL", "SIRL", "SIAP"]
        assert [plane.shown(image.data.take(1, plane.axis)).argmax() for plane in planes] == [0] * 3
        lengths = abs(to_ras[:3, :3]) @ (4, 5, 6)
        assert planes[0].shown(image.data.take(0, planes[0].axis)).shape == (lengths[1], lengths[0])


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha", "a.tif"])
@pytest.mark.parametrize("unit", [None, "um", "mm"])
def test_only_medical_files_in_millimetres_get_letters(tmp_path, name, unit):
    write_image(Image(np.ones((5, 6, 7)), (2, 1, 1), unit=unit), tmp_path / name)
    has_letters = bool(upright_planes(read_image(tmp_path / name))[0].letters)
    assert has_letters == (unit == "mm" and name != "a.tif")


@pytest.mark.parametrize("ground", [0, 1])
def test_what_only_the_template_shows_is_magenta_on_either_ground(ground):
    fixed = np.full((20, 20), ground, float)
    fixed[4:9, 4:9] = 1 - ground
    picture = overlay(np.roll(fixed, 7, 1), fixed, is_brightfield(fixed))
    assert (picture[6, 13].tolist(), picture[6, 6].tolist()) == ([1, 0, 1], [0, 1, 0])
