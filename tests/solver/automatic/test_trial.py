"""A loose pre-alignment is tried against none, and what was tried is not tried again."""

from unittest.mock import Mock

import numpy as np
import pytest
from helpers import bent, inner_points, mean_miss, sine_bent, tissue

from napari_laglddmm import Settings, register
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.solver.alignment.initial import InitialAlignment
from napari_laglddmm.solver.automatic import distance_choice, trial
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.preparation import prepare


@pytest.mark.parametrize("seed", range(3))
def test_an_affine_map_that_fits_one_part_does_not_pull_the_rest_away(seed):
    template, reference, positions = sine_bent(tissue((192, 192), seed), 8, seed)
    result, points = register(template, reference), inner_points(template.shape, 14)[::7]
    assert mean_miss(result.transform, positions[:, *points.T].T, points) < 0.3
    assert result.verdict.grade == "good"


def test_a_shift_beside_the_bend_is_kept():
    scene, points = tissue((160, 160), 4), inner_points((128, 128), 24)
    result = register(bent(scene, 5)[20:148, 5:133], bent(scene, 1)[:128, 25:153])
    moves = result.transform.apply_points(points) - points
    np.testing.assert_allclose(moves.mean(0), (20, -20), atol=3)
    assert result.verdict.grade == "good"


def test_a_warm_run_keeps_the_distance_without_trying_again(monkeypatch):
    scene = tissue((80, 80), 8, 3)
    inputs, trials = (
        Inputs(np.abs(bent(scene) - 0.6), scene),
        Mock(wraps=distance_choice.trial_flow),
    )
    monkeypatch.setattr(distance_choice, "trial_flow", trials)
    first = Registration(inputs, Settings())
    distance, tried = first.finish().settings.distance, trials.call_count
    warm = first.alignment, first.state
    again = Registration(inputs, Settings(alpha=5.0), warm=warm).finish()
    assert (again.settings.distance, trials.call_count) == (distance, tried)
    assert tried > 0
    assert (
        Registration(inputs, Settings(distance="ncc"), warm=warm).finish().settings.distance
        == "ncc"
    )


def test_a_flow_is_tried_once_for_each_start_and_distance(monkeypatch):
    scene, runs = tissue((48, 48), 8, 3), Mock(wraps=trial.solve)
    monkeypatch.setattr(trial, "solve", runs)
    pair, shifted = prepare(Inputs(bent(scene), scene), Settings()), np.eye(3) + np.eye(3, k=2)
    tries = [(np.eye(3), "lncc"), (np.eye(3), "ssd"), (shifted, "lncc"), (np.eye(3), "lncc")]
    flows = [trial.trial_flow(pair, InitialAlignment(m), [d], lambda: None) for m, d in tries]
    assert runs.call_count == 3
    assert flows[3] is flows[0] is not flows[2]
