"""Automatic alpha and automatic time steps."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import inner_points, removed, warped_pair

from napari_laglddmm import iterate, register
from napari_laglddmm.numerics.flow.jacobian import Determinants
from napari_laglddmm.samples import SAMPLES
from napari_laglddmm.solver.schemes.base import JacobianBound
from napari_laglddmm.solver.schemes.safeguards import AutomaticAlpha


@pytest.mark.parametrize("bound", [1.5, 2.0, 12.0])
def test_automatic_alpha_keeps_the_bound(bound):
    disc, letter = (image.data[::2, ::2] for image in SAMPLES["c_shape"].make())
    steps = list(iterate(disc, letter, distance="ssd", time_intervals=2, jacobian_bound=bound))
    jacobian = steps[-1].jacobian.data
    assert 1 / bound <= jacobian.min() * 1.001
    assert np.sqrt(bound) < max(jacobian.max(), 1 / jacobian.min()) <= bound * 1.001
    assert not any(record.folds for record in steps[-1].history)
    assert (steps[-1].settings.alpha > steps[0].settings.alpha) == (bound < 12)


def test_the_chosen_alpha_can_be_pinned():
    template, reference, _ = warped_pair()
    free = register(template, reference)
    pinned = register(template, reference, alpha=free.settings.alpha)
    # Under automatic alpha the coarse levels see every other column, so the paths differ.
    np.testing.assert_allclose(pinned.warped.data, free.warped.data, atol=1e-3)


def test_automatic_steps_make_the_c_shape_invertible():
    disc, letter = SAMPLES["c_shape"].make()
    result = register(disc, letter, distance="ssd", time_intervals=2)
    assert removed(result.warped, disc, letter) > 0.99
    flow, cells = result.transform.geometry.maps[0], inner_points((128, 128), 0)
    starts = np.pad(
        cells @ flow.grid.to_index[:2, :2].T + flow.grid.to_index[:2, 2], ((0, 0), (0, 2))
    )
    miss = (flow.inverse().trace(flow.trace(starts.copy())) - starts)[:, :2] * flow.grid.spacing
    assert np.percentile(np.linalg.norm(miss, axis=1), 99) < 0.1


def test_a_single_overshoot_gets_another_iteration_before_alpha_rises():
    def point(lowest, alpha=1.0):
        return SimpleNamespace(
            objective=SimpleNamespace(alpha=alpha, stiffness=None),
            transported=SimpleNamespace(jacobian=Determinants(None, lowest, 1.0, 0)),
            with_alpha=lambda other: point(lowest, other),
        )

    def outcomes(*lowest):
        safeguard = AutomaticAlpha(JacobianBound(4.0, 1.0))
        reviews = [
            safeguard.reviewed(point(low), "converged", 9 - i) for i, low in enumerate(lowest)
        ]
        return [(held.objective.alpha > 1, reason) for held, reason in reviews]

    assert outcomes(0.2, 0.26) == [(False, None), (False, "converged")]
    assert outcomes(0.2, 0.2, 0.2) == [(False, None), (False, None), (True, None)]
