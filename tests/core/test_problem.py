"""The objective on one level, as a user calls it."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_taylor, gaussian, recovery_error, removed, texture, warped_pair
from own_parts import Scaled, Squares
from scipy.optimize import minimize

from napari_laglddmm import Image, InputError, Settings, core, iterate, load_transform

PAPER = Settings.from_preset("paper-pet", model="intensity")


def smooth_vector(problem, seed, size=0.5):
    smooth = problem.precondition(np.random.default_rng(seed).normal(size=problem.size))
    return size * smooth / np.abs(smooth).max()


@pytest.mark.parametrize("own", [False, True], ids=["ours", "own"])
@pytest.mark.parametrize("scheme", ["robust", "paper"])
@pytest.mark.parametrize("model", ["intensity", "mass"])
@pytest.mark.parametrize("shape", [(18, 21), (9, 10, 11)])
def test_the_derivatives_are_those_of_the_value(shape, model, scheme, own):
    spacing = (0.7, 1.1, 0.9)[: len(shape)]
    pair = (Image(texture(shape, seed, 2), spacing) for seed in (0, 1))
    parts = {"distance": Squares(), "regularizer": Scaled("curvature")} if own else {}
    problem = core.Problem(*pair, model=model, scheme=scheme, time_intervals=1, alpha=0.1, **parts)
    x, first, second = (smooth_vector(problem, seed) for seed in range(3))
    point = problem(x)
    assert point.value == pytest.approx(point.distance + 0.1 * point.regularization)
    assert_taylor(
        lambda h: problem(x + h * first).value, point.gradient @ first, (1e-3, 1e-4, 1e-5)
    )
    assert point.hessian(first) @ second == pytest.approx(first @ point.hessian(second))
    assert point.hessian(first) @ first > 0
    assert problem.precondition(first) @ second == pytest.approx(
        first @ problem.precondition(second)
    )


@pytest.mark.parametrize("model", ["intensity", "mass"])
@pytest.mark.parametrize("nt", [0, 2])
@pytest.mark.parametrize("name", ["2d", "3d"])
def test_a_problem_gives_the_authors_values(name, nt, model):
    with np.load(Path(__file__).parents[1] / "reference_values" / f"{name}.npz") as file:
        case = dict(file)
    pair = (Image(case[role], case["spacing"]) for role in ("template", "reference"))
    padding = float(case["padding"] / (case["spacing"] * case["template"].shape).min())
    options = {"model": model, "time_intervals": nt, "time_steps": 3, "padding": padding}
    problem = core.Problem(*pair, PAPER, alpha=1e-9, **options)
    point = problem(case["velocity"][: nt + 1].ravel())
    ours = {
        f"{model}_warped": point.warped,
        f"{model}_ssd": point.distance,
        f"{model}_gradient": point.gradient,
        f"{model}_hessian_direction": point.hessian(case["direction"][: nt + 1].ravel()),
        "diffusion": point.regularization,
    }
    for key, value in ours.items():
        theirs = case[f"nt{nt}_{key}"].ravel()
        assert np.abs(np.ravel(value) - theirs).max() < 1e-7 * np.abs(theirs).max(), key


@pytest.mark.parametrize("model", ["intensity", "mass"])
def test_it_is_the_objective_that_a_run_starts_on(model):
    pair = warped_pair()[:2]
    settings = Settings(model=model, distance="ssd", alpha=0.1, levels=1, prealign="none")
    problem, masks = core.Problem(*pair, settings), {"reference_mask": np.ones(pair[1].shape)}
    first = next(iterate(*pair, settings, **masks))
    assert problem(np.zeros(problem.size)).value == pytest.approx(first.objective, rel=1e-4)


@pytest.mark.parametrize("method", ["L-BFGS-B", "Newton-CG", "trust-krylov"])
def test_scipy_recovers_a_known_warp(method):
    template, reference, field = warped_pair(amplitude=1.5)
    problem = core.Problem(template, reference, alpha=0.002)
    hessian = {} if method == "L-BFGS-B" else {"hessp": lambda x, dx: problem(x).hessian(dx)}
    found = minimize(
        lambda x: ((point := problem(x)).value, point.gradient),
        np.zeros(problem.size),
        jac=True,
        method=method,
        options={"maxiter": 15 if hessian else 150},
        **hessian,
    )
    assert recovery_error(problem.transform(found.x), field) < 0.15


def test_the_mass_model_keeps_the_total_and_its_transform_saves(tmp_path):
    template, reference = gaussian((32, 36), 4), gaussian((32, 36), 3)
    problem = core.Problem(template, reference, model="mass", alpha=0.001)
    found = minimize(
        lambda x: ((p := problem(x)).value, p.gradient),
        np.zeros(problem.size),
        jac=True,
        method="L-BFGS-B",
    )
    problem.transform(found.x).save(tmp_path / "a.laglddmm")
    warped = load_transform(tmp_path / "a.laglddmm").apply(template)
    assert removed(warped, template, reference) > 0.99
    assert warped.sum() == pytest.approx(template.sum(), rel=1e-4)
    assert problem(found.x).warped.sum() == pytest.approx(template.sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "affine"),
    [
        ((200, 190), np.eye(3)),
        ((30, 34), [[0, -2, 7], [0.5, 0, 1], [0, 0, 1]]),
        ((30, 1, 34), np.diag([1, 5, -1, 1])),
        ((12, 14, 13), [[0, 0, -1, 0], [2, 0, 0, 3], [0, 1, 0, 0], [0, 0, 0, 1]]),
    ],
    ids=["large", "transposed", "flat", "3D"],
)
def test_the_warped_image_lies_on_the_reference_in_the_templates_intensities(shape, affine):
    values = 100 + 500 * np.clip(texture(shape, 1) - 0.4, 0, 1)
    template, reference = (Image(a, affine=np.array(affine, float)) for a in (values, values / 9))
    problem = core.Problem(template, reference, image_model="linear", velocity_shrink=1)
    np.testing.assert_allclose(problem(np.zeros(problem.size)).warped, values, rtol=1e-6)
    x = smooth_vector(problem, 0, 1.0)
    inner = tuple(slice(3, -3) if n > 1 else slice(None) for n in shape)
    moved, delivered = problem(x).warped[inner], problem.transform(x).apply(template).data[inner]
    assert np.abs(moved - delivered).mean() < 0.1 * np.abs(moved - values[inner]).mean()


def test_nothing_adapts_and_no_argument_is_changed():
    problem = core.Problem(*warped_pair()[:2])
    assert "auto" not in (problem.settings.alpha, problem.settings.time_steps)
    assert (problem.settings.distance, problem.size) == ("ssd", np.prod(problem.shape))
    x = smooth_vector(problem, 0)
    kept, point = x.copy(), problem(x)
    problem(30 * x).hessian(x)
    transform, points = problem.transform(x), [[20.0, 20.0]]
    before = transform.apply_points(points)
    assert problem(x).value == point.value
    np.testing.assert_array_equal(x, kept)
    x *= 2
    np.testing.assert_array_equal(point.gradient, problem(kept).gradient)
    np.testing.assert_array_equal(transform.apply_points(points), before)


@pytest.mark.parametrize("image_model", ["linear", "quadratic", "spline"])
@pytest.mark.parametrize("scheme", ["robust", "paper"])
def test_equal_images_match_at_rest_up_to_their_border(scheme, image_model):
    scene = 1 + texture((20, 24))
    problem = core.Problem(scene, scene, scheme=scheme, image_model=image_model)
    assert problem(np.zeros(problem.size)).value < 1e-12


def test_a_wrong_vector_is_refused():
    problem = core.Problem(*warped_pair()[:2])
    with pytest.raises(InputError, match="flat vector of 1,344"):
        problem(np.zeros(5))
    with pytest.raises(InputError, match="dx holds a NaN"):
        problem(np.zeros(problem.size)).hessian(np.full(problem.size, np.nan))
