"""The mass model's numbers."""

import numpy as np
import pytest
from helpers import gaussian, removed, rotation, texture
from scipy import ndimage

from napari_laglddmm import Image, InputError, Settings, Transform, register
from napari_laglddmm.images.space import Space
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.quality.figures import measure
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import AffineMap


def total(image):
    return image.data.sum(dtype=float) * np.prod(image.spacing)


@pytest.mark.parametrize("shape", [(64, 64), (32, 32, 32)])
def test_equal_gaussians_are_matched_and_the_total_kept(shape):
    template, reference = gaussian(shape, shape[0] / 12), gaussian(shape, shape[0] / 8)
    result = register(template.astype(np.float32), reference, model="mass")
    assert removed(result.warped, template, reference) > 0.99
    assert total(result.warped) == pytest.approx(1, rel=1e-5)


def test_unequal_totals_are_scaled_for_the_fit_and_reported():
    template, reference = gaussian((64, 64), 5), gaussian((64, 64), 7)
    result = register(template, 3 * reference, model="mass")
    assert removed(result.warped, template, reference) > 0.99
    assert total(result.warped) == pytest.approx(1, rel=1e-5)
    assert "3 times the template's" in result.notes[0]


def test_different_spacings_and_a_large_shift_keep_the_total():
    template = Image(gaussian((50, 40), 5, (22, 25), np.array([1.2, 1.6])), (1.2, 1.6))
    reference = Image(gaussian((100, 100), 6, (42, 38), 0.8), 0.8)
    result = register(template, reference, model="mass")
    assert total(result.warped) == pytest.approx(1, rel=1e-5)
    assert np.abs(result.warped.data - reference.data).max() < 0.05 * reference.data.max()


def test_slight_negatives_work_and_ct_values_get_a_message():
    template, reference = gaussian((48, 48), 4), gaussian((48, 48), 6)
    noisy = template + np.random.default_rng(0).normal(0, 0.01 * template.max(), template.shape)
    assert total(register(noisy, reference, model="mass").warped) == pytest.approx(
        noisy.sum(), rel=1e-5
    )
    with pytest.raises(InputError, match=r"largely negative.*model='intensity'"):
        register(1e5 * template - 1024, reference, model="mass")


def test_what_leaves_the_field_of_view_is_reported():
    wide = gaussian((64, 64), 9)
    result = register(wide, Image(wide[:, 20:], origin=(0, 20)), model="mass", prealign="none")
    figures = measure(result)
    assert figures.mass_change == pytest.approx(total(result.warped) - 1, abs=1e-6)
    assert figures.mass_change < -0.01
    assert "outside the reference's field of view" in figures.summary()


@pytest.mark.parametrize("degrees", [0, 10, 45])
@pytest.mark.parametrize("stretch", [2.0, 4.0, 3.3])
def test_expansion_leaves_no_holes_or_moire(stretch, degrees):
    space = Space(Grid((96, 96), affine_matrix([1, 1], -47.5)), None)
    shrink = AffineMap(rotation(degrees) @ affine_matrix([1 / stretch] * 2))
    transform = Transform(Geometry(space, space, (shrink,), None), Settings(model="mass"))
    np.testing.assert_allclose(transform.apply(np.ones((96, 96))) * stretch**2, 1, atol=0.01)
    spread = transform.apply(gaussian((96, 96), 6))
    exact = gaussian((400, 400), 6 * stretch)[152:-152, 152:-152]
    assert np.abs(spread - exact).max() < 0.02 * exact.max()


def test_a_registered_fourfold_expansion_is_smooth():
    template, reference = gaussian((96, 96), 5), gaussian((96, 96), 10)
    result = register(template, reference, model="mass")
    error = (result.warped.data - reference) / reference.max()
    assert np.abs(error - ndimage.gaussian_filter(error, 1.5)).max() < 0.015
    assert removed(result.warped, template, reference) > 0.99
    assert result.jacobian.data[48, 48] == pytest.approx(0.25, abs=0.02)


def test_the_model_can_be_chosen_when_applying():
    transform = register(gaussian((48, 48), 4), gaussian((48, 48), 6), model="mass").transform
    image = texture((48, 48))
    assert transform.apply(image).sum() == pytest.approx(image.sum(), rel=1e-5)
    assert transform.apply(image, model="intensity").sum() != pytest.approx(image.sum(), rel=1e-3)
