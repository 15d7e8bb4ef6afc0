"""Chains of our own transforms, other output grids, and the displacement."""

import numpy as np
import pytest
import SimpleITK as sitk
from helpers import smooth_field, texture
from scipy import ndimage

from napari_laglddmm import Image, InputError, load_transform, register, write_image
from napari_laglddmm.cli import main

SHAPE = (40, 44)
POINTS = np.random.default_rng(0).uniform(8, 32, (30, 2))


@pytest.fixture(scope="module")
def scenes():
    """Three views of one scene, the middle one in another unit, and the two steps between them."""
    fields = [np.indices(SHAPE) + smooth_field(SHAPE, 2, seed) for seed in range(3)]
    values = [ndimage.map_coordinates(texture(SHAPE), field, mode="nearest") for field in fields]
    a, c = (Image(values[i], (1, 1), unit="mm") for i in (0, 2))
    b = Image(values[1], (1000, 1000), unit="um")
    return a, b, c, register(a, b).transform, register(b, c).transform


def test_a_chain_does_both_and_resamples_once(scenes, tmp_path):
    a, _, c, first, second = scenes
    first.then(second).save(tmp_path / "chain.laglddmm")
    chain = load_transform(tmp_path / "chain.laglddmm")
    moved = chain.apply_points(POINTS)
    np.testing.assert_allclose(moved, second.apply_points(first.apply_points(POINTS)), atol=1e-5)
    np.testing.assert_allclose(chain.inverse.apply_points(moved), POINTS, atol=1e-5)
    assert np.abs(chain.apply(a).data - c.data)[6:-6, 6:-6].mean() < 0.01
    half = second.at(0.5).apply_points(first.at(0.5).apply_points(POINTS))
    np.testing.assert_allclose(chain.at(0.5).apply_points(POINTS), half, atol=1e-5)

    noise = np.random.default_rng(0).random(SHAPE, np.float32)
    once, twice = first.then(first.inverse).apply(noise), first.inverse.apply(first.apply(noise))
    assert np.abs(once - noise).mean() < 0.01 < 0.1 < np.abs(twice - noise).mean()

    chain.export_itk(tmp_path / "field.mha")
    exported = load_transform(tmp_path / "field.mha")
    np.testing.assert_allclose(exported.apply(a).data, chain.apply(a).data, atol=1e-4)


def test_like_chooses_the_grid(scenes):
    a, b, _, first, _ = scenes
    like = Image(np.zeros((12, 15)), affine=[[0, 2, 6], [2, 0, 8], [0, 0, 1]], unit="mm")
    part = (slice(6, 36, 2), slice(8, 32, 2))
    moved = first.apply(a, like=like)
    np.testing.assert_allclose(moved.data, first.apply(a).data[part].T, atol=1e-4)
    assert (moved.affine.tolist(), moved.unit) == (like.affine.tolist(), "mm")
    labels = (a.data * 5).astype(np.uint8)
    np.testing.assert_array_equal(
        first.apply_labels(labels, like=like), first.apply_labels(labels)[part].T
    )
    fine = Image(a.data.repeat(2, 0), (0.5, 1), (-0.25, 0), unit="mm")
    assert (first.apply(fine).data.shape, first.apply(fine, like=b).data.shape) == ((80, 44), SHAPE)


def test_the_displacement_leads_from_the_reference_to_the_template(scenes):
    first = scenes[3]
    field = first.displacement()
    assert (field.data.shape, field.unit, field.stack_axes) == ((2, *SHAPE), "um", "c")
    places = 1000.0 * np.moveaxis(np.indices(SHAPE), 0, -1)
    expected = 1000 * first.inverse.apply_points(places) - places
    assert np.abs(expected).max() > 1000
    np.testing.assert_allclose(np.moveaxis(field.data, 0, -1), expected, atol=0.01)


def test_transforms_that_do_not_meet_are_refused(scenes, tmp_path):
    a, _, _, first, _ = scenes
    far = Image(a.data, (1, 1), (500, 500), unit="mm")
    sitk.WriteTransform(sitk.AffineTransform(3), str(tmp_path / "3d.mat"))
    result = register(far, far)
    for other, cause in (
        (result.transform, "do not overlap"),
        (tmp_path / "3d.mat", "3D"),
        (result, "its .transform"),
    ):
        with pytest.raises(InputError, match=cause):
            first.then(other)


def test_the_commands_chain_ours_and_theirs(scenes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, _, c, first, second = scenes
    first.save("first.laglddmm")
    second.inverse.save("back.laglddmm")
    sitk.WriteTransform(sitk.TranslationTransform(2, [2, 0]), "shift.tfm")
    write_image(a, "a.nrrd")
    write_image(c, "c.nrrd")
    chain = "first.laglddmm --then-inverse back.laglddmm --then shift.tfm --like c.nrrd"
    assert main(f"export {chain} -o chain.laglddmm".split()) == 0
    assert main(f"apply {chain} a.nrrd -o moved.npy".split()) == 0
    expected = first.then(second).apply(a).data[:, 2:]
    np.testing.assert_allclose(np.load("moved.npy")[:, :-2], expected, atol=1e-4)
    np.testing.assert_allclose(
        load_transform("chain.laglddmm").apply(a.data)[:, :-2], expected, atol=1e-4
    )
    assert main(f"apply {chain} a.nrrd -o c.nrrd --force".split()) == 1
