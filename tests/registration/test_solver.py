"""Known maps are recovered, by every part that can be chosen."""

import dataclasses

import numpy as np
import pytest
from helpers import ball, inner_points, recovery_error, removed, texture, warped_pair
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_laglddmm import InputError, Settings, Transform, iterate, register
from napari_laglddmm.numerics.errors import Cancelled
from napari_laglddmm.numerics.parts import DISTANCES
from napari_laglddmm.registration.pair import Inputs
from napari_laglddmm.registration.run import Run
from napari_laglddmm.registration.transform import geometry_of
from napari_laglddmm.registration.work import Work
from napari_laglddmm.samples import SAMPLES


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


@pytest.mark.parametrize(("degrees", "shift"), [(40, 0), (-40, 0), (0, 1 / 3), (30, -0.2)])
@pytest.mark.parametrize("shape", [(64, 72), (30, 34, 32)])
def test_prealignment_survives_turns_and_shifts(shape, degrees, shift):
    ndim, centre = len(shape), (np.array(shape) - 1) / 2
    reference = texture(shape) * ball(shape, min(shape) * 0.42)
    axis = np.array([0, 0, 1] if ndim == 2 else [2, 1, 2]) / (1 if ndim == 2 else 3)
    turn = Rotation.from_rotvec(axis * np.radians(degrees)).as_matrix()[:ndim, :ndim]
    offset = centre - turn @ centre + shift * shape[0] * np.eye(ndim)[0]
    template = ndimage.affine_transform(reference, turn, offset, order=1)
    aligned = next(step for step in iterate(template, reference) if step.stop_reason)
    points = centre + np.random.default_rng(0).uniform(-6, 6, (20, ndim))
    assert aligned.level == 0
    np.testing.assert_allclose(
        aligned.transform.apply_points(points), points @ turn.T + offset, atol=0.5
    )


@pytest.mark.parametrize("kind", ["none", "translation", "rigid", "affine"])
def test_prealignment_keeps_to_its_kind(kind):
    reference = texture((48, 48)) * ball((48, 48), 18)
    template = ndimage.affine_transform(reference, [[1.1, 0.15], [-0.15, 1.0]], (-4, 5), order=1)
    matrix = geometry_of(register(template, reference, prealign=kind).transform).maps[-1].matrix
    linear = matrix[:2, :2]
    assert np.allclose(matrix, np.eye(3)) == (kind == "none")
    assert np.allclose(linear, np.eye(2)) == (kind in ("none", "translation"))
    assert np.allclose(linear @ linear.T, np.eye(2)) == (kind != "affine")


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


def test_landmarks_start_the_prealignment():
    reference = texture((48, 48))
    points = np.array([[10.0, 12], [35, 14], [20, 38]])
    result = register(
        np.rot90(reference, 2),
        reference,
        template_landmarks=47 - points,
        reference_landmarks=points,
    )
    assert np.abs(result.warped.data - reference).mean() < 0.01


def test_landmarks_pull_where_the_image_says_nothing():
    disc = ball((64, 64), 26)
    start, end = [[30.0, 28.0]], [[33.0, 33.0]]
    result = register(
        disc, disc, template_landmarks=start, reference_landmarks=end, prealign="none"
    )
    np.testing.assert_allclose(result.transform.apply_points(start), end, atol=0.3)
    assert result.folds == 0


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
    np.testing.assert_array_equal(pinned.warped.data, free.warped.data)


def test_automatic_steps_make_the_c_shape_invertible():
    disc, letter = SAMPLES["c_shape"].make()
    result = register(disc, letter, distance="ssd", time_intervals=2)
    assert removed(result.warped, disc, letter) > 0.99
    flow, cells = geometry_of(result.transform).maps[0], inner_points((128, 128), 0)
    starts = np.pad(
        cells @ flow.grid.to_index[:2, :2].T + flow.grid.to_index[:2, 2], ((0, 0), (0, 2))
    )
    miss = (flow.inverse().trace(flow.trace(starts.copy())) - starts)[:, :2] * flow.grid.spacing
    assert np.percentile(np.linalg.norm(miss, axis=1), 99) < 0.1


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
        Run(
            Inputs(255 * ball((32, 32), 8), 255 * ball((32, 32), 11)),
            settings,
            Transform,
            Work(checkpoint),
        )
    )
    next(run)
    stop_at = len(checks) + 4
    with pytest.raises(Cancelled) as raised:
        next(run)
    assert any(entry.name == "conjugate_gradients" for entry in raised.traceback)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be a number from 1e-09 .* or 'auto', not -1"),
        ({"alpha": float("nan")}, "alpha must be"),
        ({"regulariser": "curvature"}, "Did you mean 'regularizer'"),
        ({"model": "volume"}, "'intensity' or 'mass'"),
        ({"preset": "best"}, "Choose from fast"),
        ({"distance": "mi", "normalize": False}, "needs normalize=True"),
        ({"template_landmarks": [[1, 2]]}, "come in pairs"),
        ({"reference_mask": np.ones((3, 3))}, r"mask has shape \(3, 3\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        register(texture((16, 16)), texture((16, 16), 1), **options)
