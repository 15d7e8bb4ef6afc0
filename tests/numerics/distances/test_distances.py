"""Each distance's derivatives and minimum."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import assert_taylor, texture

from napari_laglddmm import InputError
from napari_laglddmm.numerics.distances import DISTANCES, builtin_distance
from napari_laglddmm.numerics.distances.base import ImageLevel


@pytest.mark.parametrize("name", DISTANCES)
@pytest.mark.parametrize("shape", [(13, 17), (7, 9, 8)])
def test_distance(shape, name):
    image, reference, weight = (texture(shape, seed, 1).astype(float) for seed in range(3))
    first, second = np.random.default_rng(6).normal(size=(2, *shape))
    level = ImageLevel(
        reference, weight, np.array([0.7, 1.1, 0.9][: len(shape)]), image, (1e-3, 2e-3)
    )
    distance = partial(builtin_distance(name), level=level)
    mismatch = distance(image)
    assert_taylor(
        lambda h: distance(image + h * first).value,
        np.vdot(mismatch.gradient(), first),
        (1e-5, 1e-6, 1e-7),
    )
    assert np.vdot(mismatch.hessian(first), second) == pytest.approx(
        np.vdot(first, mismatch.hessian(second))
    )
    assert np.vdot(mismatch.hessian(first), first) > 0


@pytest.mark.parametrize("name", ["ssd", "ncc", "lncc", "ngf"])
def test_equal_images_are_a_minimum_with_about_the_gauss_newton_curvature(name):
    reference = texture((20, 24), grain=1).astype(float)
    direction = np.random.default_rng(7).normal(size=reference.shape)
    level = ImageLevel(reference, np.ones_like(reference), np.ones(2), reference)
    distance = partial(builtin_distance(name), level=level)
    at_rest = distance(reference.copy())
    assert abs(at_rest.value) < 1e-10
    assert np.abs(at_rest.gradient()).max() < 1e-10
    curvature = 2 * distance(reference + 1e-4 * direction).value / 1e-8
    assert 0.999 <= np.vdot(at_rest.hessian(direction), direction) / curvature < 2


@pytest.mark.parametrize("name", DISTANCES)
def test_a_caller_may_pass_any_layout_or_type_but_no_other_shape(name):
    image, reference, weight = (texture((13, 17), seed, 1).astype("f4") for seed in range(3))
    level, distance = ImageLevel(reference, weight, np.ones(2), image), builtin_distance(name)
    value, gradient, hessian = distance(image, level)
    for recast in (
        np.asfortranarray,
        partial(np.array, dtype="f8"),
        partial(np.array, dtype=">f4"),
        lambda values: values.repeat(2, 1)[:, ::2],
    ):
        found = distance(recast(image), replace(level, weight=recast(weight)))
        assert found.value == value
        np.testing.assert_array_equal(found.gradient(), gradient)
        np.testing.assert_array_equal(found.hessian(recast(image)), hessian(image))
    for call in (hessian, partial(distance, level=level), lambda cut: replace(level, weight=cut)):
        with pytest.raises(InputError, match=r"shape \(9, 17\), and a reference"):
            call(image[4:])
