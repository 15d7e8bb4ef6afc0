"""The measure's kernels beside their formulas in NumPy."""

import numpy as np
import pytest

from napari_laglddmm.numerics.agreement.correlation import highest_peaks, shift_scores, spectrum
from napari_laglddmm.numerics.agreement.directions import Directions
from napari_laglddmm.numerics.agreement.patches import PatchSums


def directions(shape, seed, batch=()):
    rng = np.random.default_rng(seed)
    weight = rng.random((*(n - 1 for n in shape), *batch), "f4")
    return Directions(rng.random((*shape, *batch), "f4"), np.ones(len(shape)), weight), weight


def by_kind(products, ndim):
    return np.array([products[:ndim].sum(0), products[ndim:].sum(0)])


@pytest.mark.parametrize("shape", [(7, 6), (4, 5, 3)])
def test_the_sums_are_those_of_channels_centred_in_each_patch(shape):
    (first, weight), (second, _) = (directions(shape, seed, (21,)) for seed in (0, 1))
    flat, centred = weight.reshape(-1, 21), []
    for each in (first, second):
        channels = each.channels(np.ones_like(weight))[:-1].reshape(-1, *flat.shape)
        centred.append(channels - (channels * flat).sum(1, keepdims=True) / flat.sum(0))
    a, b = centred
    terms = np.array([by_kind(flat * each, len(shape)) for each in (a * b, a * a, b * b)])
    found = PatchSums(first.normals, second.normals, weight)
    np.testing.assert_allclose(found.sums, terms.sum(2), atol=1e-4)
    np.testing.assert_allclose(found.terms(), [terms[0], terms[1:].mean(0)], atol=1e-5)


@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 7)])
def test_the_orientation_channels_are_the_traceless_outer_product(shape):
    (first, weight), (second, _) = directions(shape, 0), directions(shape, 1)
    a, b = (each.channels(np.ones_like(weight)) for each in (first, second))
    expected = 2 * ((first.normals * second.normals).sum(0) ** 2 - a[-1] * b[-1] / len(shape))
    np.testing.assert_allclose(by_kind((a * b)[:-1], len(shape))[1], expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 7)])
def test_every_shift_is_scored_as_if_it_were_tried(shape):
    whole, part = (found.channels(w) for found, w in (directions(shape, seed) for seed in (0, 1)))
    padded, axes = tuple(n + 1 for n in shape), tuple(range(1, len(shape) + 1))
    scores = shift_scores(spectrum(whole, padded), np.array([9 * whole, part]), padded, 0.2)[1]
    whole, part = (np.pad(each, [(0, 0)] + [(0, 2)] * len(shape)) for each in (whole, part))
    sums = np.array([(whole * np.roll(part, s, axes)).sum(axes) for s in np.ndindex(padded)]).T
    signed, orientation = by_kind(sums[:-1], len(shape))
    expected = (signed**2 + orientation.clip(0) ** 2) / sums[-1].clip(0.2 * sums[-1].max())
    np.testing.assert_allclose(scores.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 7)])
def test_each_image_has_its_own_peaks_and_a_slope_across_the_border_is_none(shape):
    images, ones = np.zeros((2, *shape), "f4"), np.ones(len(shape), int)
    for image, first, second in zip(images, (0, 3), (2, 1), strict=True):
        for place, height in ((first, 3), (first - 1, 2), (second, 1)):
            image[*place * ones] = height
    cells, heights = highest_peaks(images, 2, ones)
    np.testing.assert_array_equal(cells, np.multiply.outer([[0, 2], [3, 1]], ones))
    np.testing.assert_array_equal(heights, [[3, 1], [3, 1]])
