"""Known maps are recovered, by every part that can be chosen."""

import dataclasses

import numpy as np
import pytest
from helpers import ball, recovery_error, removed, texture, warped_pair

from napari_laglddmm import InputError, Settings, iterate, register
from napari_laglddmm.errors import Cancelled
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.numerics.distances import DISTANCES
from napari_laglddmm.solver.inputs import Inputs


@pytest.mark.parametrize(
    "options",
    [
        *({"distance": name} for name in DISTANCES),
        *({"distance": name, "optimizer": "gauss-newton"} for name in DISTANCES),
        {"regularizer": "curvature"},
        {"time_intervals": 2, "time_smoothness": 0.1},
        {"image_model": "linear"},
        {"image_model": "spline"},
        {"preset": "fast"},
        {"preset": "accurate"},
        {"padding": 0.2, "prealign": "none"},
        {"precision": "float64"},
        {"normalize": False},
    ],
    ids=str,
)
def test_a_known_warp_is_recovered(options):
    template, reference, field = warped_pair((64, 72), 3.0)
    result = register(template, reference, **options)
    assert recovery_error(result.transform, field) < 0.3
    assert result.folds == 0


def test_a_known_warp_is_recovered_in_3d():
    template, reference, field = warped_pair((29, 36, 33), 2.5)
    assert recovery_error(register(template, reference).transform, field) < 0.2


@pytest.mark.parametrize("distance", ["mi", "ngf"])
def test_across_contrasts(distance):
    template, reference, field = warped_pair((64, 72), 3.0)
    result = register(np.abs(template - 0.4), reference, distance=distance)
    assert recovery_error(result.transform, field) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "gauss-seidel", "direct"])
def test_every_preconditioner_reaches_the_same_objective(preconditioner):
    pair = 255 * ball((16, 18), 4), 255 * ball((16, 18), 5)
    options = {"preset": "paper-c-shape", "levels": 1, "time_intervals": 1, "alpha": 1000}
    expected = register(*pair, **options).objective
    assert register(*pair, **options, preconditioner=preconditioner).objective == pytest.approx(
        expected, rel=0.02
    )


def test_assembling_a_large_hessian_is_refused():
    with pytest.raises(InputError, match=r"assembles the Hessian.*spectral"):
        register(texture((200, 200)), texture((200, 200), 1), preconditioner="direct")


@pytest.mark.parametrize("role", ["template", "reference"])
def test_what_a_mask_leaves_out_has_no_effect(role):
    template, reference, field = warped_pair((64, 72), 2.0)
    images, mask = {"template": template, "reference": reference}, np.ones(template.shape, np.uint8)
    mask[20:36, 24:44] = 0
    clean = register(**images, **{f"{role}_mask": mask})
    images[role] = np.where(mask, images[role], 5 * texture(template.shape, 9))
    spoilt = register(**images, **{f"{role}_mask": mask})
    np.testing.assert_array_equal(spoilt.velocity, clean.velocity)
    assert recovery_error(spoilt.transform, field) < 0.4


def test_landmarks_pull_where_the_image_says_nothing():
    disc = ball((64, 64), 26)
    start, end = [[30.0, 28.0]], [[33.0, 33.0]]
    result = register(
        disc, disc, template_landmarks=start, reference_landmarks=end, prealign="none"
    )
    np.testing.assert_allclose(result.transform.apply_points(start), end, atol=0.3)
    assert result.folds == 0


def test_steps_are_snapshots_and_the_history_tells_the_story():
    template, reference, _ = warped_pair()
    steps = list(iterate(template, reference, levels=2, alpha=0.5, time_steps=2))
    history = steps[-1].history
    assert [record.level for record in history if record.stop_reason] == [0, 1, 2]
    assert [step.progress for step in steps] == sorted(step.progress for step in steps)
    assert [step.progress for step in steps].index(1) == len(steps) - 1
    for level in (1, 2):
        assert np.all(
            np.diff([record.objective for record in history if record.level == level]) < 0
        )
    assert removed(steps[0].warped, template, reference) < removed(
        steps[-1].warped, template, reference
    )
    assert history[-1].jacobian_min == pytest.approx(steps[-1].jacobian.data.min(), rel=1e-3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        steps[0].progress = 1


def test_a_run_repeats_bit_for_bit():
    template, reference, _ = warped_pair((40, 44, 42))
    first, second = (register(template, reference, max_iterations=5) for _ in range(2))
    np.testing.assert_array_equal(first.velocity, second.velocity)


def test_cancelling_reaches_inside_the_linear_solver():
    checks = []

    def checkpoint():
        checks.append(None)
        if len(checks) == stop_at:
            raise Cancelled

    stop_at, settings = None, Settings.from_preset("paper-c-shape", levels=1)
    run = iter(
        Registration(
            Inputs(255 * ball((32, 32), 8), 255 * ball((32, 32), 11)),
            settings,
            JobContext(checkpoint),
        )
    )
    next(run)
    stop_at = len(checks) + 4
    with pytest.raises(Cancelled) as raised:
        next(run)
    assert any(entry.name == "conjugate_gradients" for entry in raised.traceback)
