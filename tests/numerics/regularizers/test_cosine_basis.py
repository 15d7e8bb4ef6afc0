"""The regularisers in the cosine basis."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_laglddmm.numerics.regularizers.cosine_basis import CosineBasis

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
