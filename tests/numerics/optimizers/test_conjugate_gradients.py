"""PCG."""

import numpy as np

from napari_laglddmm.numerics.optimizers.conjugate_gradients import conjugate_gradients


def test_conjugate_gradients_solve_a_system():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(30, 12)), rng.normal(size=12)
    solution, residuals = conjugate_gradients((root.T @ root).__matmul__, right, np.copy, 1e-10, 40)
    np.testing.assert_allclose(root.T @ root @ solution, right, atol=1e-8)
    assert residuals[-1] <= 1e-10 < residuals[-2]
