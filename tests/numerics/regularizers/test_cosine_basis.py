"""The regularisers in the cosine basis."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

from napari_laglddmm.numerics.regularizers.cosine_basis import CosineBasis
from napari_laglddmm.numerics.regularizers.cosine_transform import cosine_transform

shapes = st.lists(st.integers(2, 9), min_size=2, max_size=3).map(tuple)
seeds = st.integers(0, 1000)


@given(shapes, seeds, st.integers(0, 3))
def test_regularisers_equal_their_finite_differences(shape, seed, intervals):
    rng, ndim = np.random.default_rng(seed), len(shape)
    spacing, world = 0.5 + rng.random(ndim), rng.normal(size=(intervals + 1, ndim, *shape))
    basis = CosineBasis(shape, spacing, intervals, float)
    squares = basis.coefficients(world / spacing.reshape(-1, *[1] * ndim)) ** 2
    weights = np.convolve(np.ones(intervals), [0.5, 0.5]) / intervals if intervals else np.ones(1)

    def integral(values):
        return spacing.prod() * weights @ (values**2).reshape(len(values), -1).sum(1)

    steps = [np.diff(world, axis=2 + a) / h for a, h in enumerate(spacing)]
    laplacian = sum(
        np.diff(step, axis=2 + a, prepend=0, append=0) / spacing[a] for a, step in enumerate(steps)
    )
    in_time = spacing.prod() * intervals * (np.diff(world, axis=0) ** 2).sum()
    diffusion = sum(map(integral, steps))
    assert (basis.stiffness(1) * squares).sum() == pytest.approx(diffusion)
    assert (basis.stiffness(2) * squares).sum() == pytest.approx(integral(laplacian))
    assert (basis.stiffness(1, 2.0) * squares).sum() == pytest.approx(diffusion + 2 * in_time)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("cells", [(2, 3), (17, 128), (33, 2, 48), (75, 9, 20), (170, 5)])
def test_the_transform_is_scipys(cells, dtype):
    values = np.random.default_rng(0).normal(size=(2, len(cells), *cells)).astype(dtype)
    for inverse, transform in enumerate((scipy.fft.dctn, scipy.fft.idctn)):
        expected = transform(values, axes=range(2, values.ndim), norm="ortho")
        found = cosine_transform(values.copy(), bool(inverse))
        np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps)
