"""A user's distance and regulariser work wherever ours do."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import inner_points, mean_miss, radius, recovery_error, texture, warped_pair
from own_parts import Charbonnier, Scaled, Squares, TotalVariation, returning

from napari_laglddmm import (
    InputError,
    Settings,
    core,
    iterate,
    load_settings,
    load_transform,
    register,
    register_series,
    save_settings,
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "mass"},
        {"optimizer": "gauss-newton"},
        {"time_intervals": 2, "time_smoothness": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["diffusion", "curvature"])
def test_copies_of_our_parts_at_any_scale_give_our_result(name, options):
    pair, points = warped_pair()[:2], inner_points((48, 56))
    ours = register(*pair, distance="ssd", regularizer=name, **options)
    own = register(*pair, distance=Squares(300), regularizer=Scaled(name, 0.02), **options)
    assert own.settings.alpha == pytest.approx(ours.settings.alpha * 300 / 0.02, rel=1e-3)
    assert mean_miss(own.transform, points, ours.transform.apply_points(points)) < 0.05


@pytest.mark.parametrize("name", core.REGULARIZERS)
def test_a_regulariser_called_as_an_object_is_the_one_that_the_solver_applies(name):
    pair, options = warped_pair()[:2], {"alpha": 1.0, "time_intervals": 2, "time_smoothness": 0.3}
    problems = [core.Problem(*pair, regularizer=each, **options) for each in (name, Scaled(name))]
    x = np.random.default_rng(0).normal(size=problems[0].size)
    ours, own = (problem(x) for problem in problems)
    assert own.value == pytest.approx(ours.value, rel=1e-12)
    np.testing.assert_allclose(own.gradient, ours.gradient, atol=1e-9)
    np.testing.assert_allclose(own.hessian(x), ours.hessian(x), atol=1e-9)
    np.testing.assert_allclose(*(problem.precondition(x) for problem in problems), atol=1e-9)


@pytest.mark.parametrize("shape", [(96, 100), (26, 28, 30)])
def test_new_parts_recover_a_warp_through_all_levels(shape):
    template, reference, field = warped_pair(shape)
    parts = {"distance": Charbonnier, "regularizer": TotalVariation()}
    *steps, result = iterate(template, reference, **parts)
    assert {step.level for step in steps} == set(range(result.settings.levels + 1))
    assert result.settings.levels > 1
    assert isinstance(result.settings.distance, Charbonnier)
    assert recovery_error(result.transform, field) < 0.2
    assert (result.folds, result.verdict.grade) == (0, "good")


def test_a_distance_that_forgets_the_weight_still_honours_a_mask():
    template, reference, field = warped_pair((64, 70))
    spoilt = np.where(radius(reference.shape) < 12, texture(reference.shape, 9), reference)
    mask = radius(reference.shape) > 13
    result = register(template, spoilt, distance=Charbonnier(), reference_mask=mask)
    assert recovery_error(result.transform, field) < 0.15


def test_our_parts_are_objects_of_the_same_kinds():
    for name, part in core.DISTANCES.items():
        assert isinstance(part, core.Distance)
        assert Settings(distance=part) == Settings(distance=name)
    for name, part in core.REGULARIZERS.items():
        assert isinstance(part, core.Regularizer)
        assert Settings(regularizer=part) == Settings(regularizer=name)


def test_a_distance_can_build_on_ours():
    class Blend(core.Distance):
        def __call__(self, warped, level):
            first, second = (core.DISTANCES[name](warped, level) for name in ("lncc", "ngf"))
            return [a + b for a, b in zip([*first][:2], [*second][:2], strict=True)]

    template, reference, field = warped_pair()
    assert recovery_error(register(-template, reference, distance=Blend()).transform, field) < 0.2


@pytest.mark.slow
def test_a_transform_opens_without_the_code_that_made_it(tmp_path):
    template, reference, _ = warped_pair()
    transform = register(template, reference, distance=Squares(), regularizer=Scaled()).transform
    transform.save(path := tmp_path / "own.laglddmm")
    with zipfile.ZipFile(path) as archive:
        document = json.loads(archive.read("transform.json"))
    assert (document["version"], document["settings"]["distance"]) == (3, "own:Squares")
    program = (
        "from napari_laglddmm import load_transform\n"
        "print(*load_transform('own.laglddmm').apply_points([20, 20]))"
    )
    shown = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    np.testing.assert_allclose(np.array(shown.split(), float), transform.apply_points([20, 20]))


def test_saved_settings_ask_for_the_part_again(tmp_path):
    pair = warped_pair()[:2]
    register(*pair, distance=Squares()).transform.save(tmp_path / "own.laglddmm")
    loaded = load_transform(tmp_path / "own.laglddmm")
    with pytest.raises(InputError, match=r"own:Squares.*holds no code"):
        register(*pair, loaded.settings)
    assert register(*pair, loaded.settings, distance=Squares()).verdict.grade == "good"
    assert register(*pair, initial=loaded).verdict.grade == "good"


def test_a_settings_file_takes_no_own_part(tmp_path):
    path = Path(tmp_path, "settings.json")
    with pytest.raises(InputError, match="holds no code"):
        save_settings(Settings(regularizer=Scaled()), path)
    assert not path.exists()
    save_settings(Settings(distance="mi"), path)
    path.write_text(path.read_text().replace('"mi"', '"own:os.system"'))
    with pytest.raises(InputError, match="holds no code"):
        load_settings(path)


def test_a_series_resumes_only_with_the_same_part(tmp_path):
    stack = np.stack([np.roll(texture((32, 32)), shift, 0) for shift in range(2)])
    first, again = (register_series(stack, distance=Squares(), work_dir=tmp_path) for _ in range(2))
    np.testing.assert_array_equal(first.warped.data, again.warped.data)
    assert first.transforms[1].history == again.transforms[1].history
    with pytest.raises(InputError, match="other inputs or settings"):
        register_series(stack, distance=Squares(2), work_dir=tmp_path)


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a: ((a**2).sum(), a.ravel()), "returned a gradient of shape"),
        (lambda a: (a**2, a), "returned a value of shape"),
        (lambda a: (np.nan, a), "returned a value with a NaN"),
        (lambda a: ((a**2).sum(), a + np.inf), "returned a gradient with an infinity"),
        (lambda a: ((a**2).sum(), None), "returned a gradient that is not made of real numbers"),
        (lambda a: (a**2).sum(), "must return"),
        (lambda a: ((a**2).sum(), 2 * a, a), "must return its hessian as a function"),
        (lambda a: ((a**2).sum(), 2 * a), "returns no hessian"),
        (lambda a: ((a**2).sum(), 2 * a, np.ravel), "returned a hessian product of shape"),
    ],
)
@pytest.mark.parametrize("kind", [core.Distance, core.Regularizer])
def test_a_wrong_answer_names_the_part(kind, function, fault):
    options = {kind.__name__.lower(): returning(kind, function), "optimizer": "gauss-newton"}
    with pytest.raises(InputError, match=f"The (distance|regulariser) Mine {fault}"):
        register(*warped_pair((24, 26))[:2], prealign="none", **options)


@pytest.mark.parametrize("kind", [core.Distance, core.Regularizer])
def test_a_part_cannot_change_the_solvers_arrays(kind):
    options = {kind.__name__.lower(): returning(kind, lambda a: a.fill(0))}
    with pytest.raises(InputError, match="Mine may not change its arguments"):
        register(*warped_pair()[:2], **options)


def test_a_parts_own_error_keeps_its_type_and_names_the_part():
    with pytest.raises(IndexError) as caught:
        register(*warped_pair()[:2], distance=returning(core.Distance, lambda a: a[0, 0, 0]))
    assert "Mine raised this" in caught.value.__notes__[0]


def test_a_wrong_gradient_is_warned_of_at_the_callers_line():
    part = returning(core.Distance, lambda a: ((a**2).sum(), -2 * a))
    with pytest.warns(UserWarning, match="Mine has a gradient that is not") as caught:
        register(*warped_pair()[:2], distance=part)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance": Scaled()}, "core.Distance, and Scaled is neither"),
        ({"regularizer": np.sum}, "core.Regularizer, and sum is neither"),
        ({"distance": core.Distance}, "cannot be made"),
    ],
)
def test_a_part_of_the_wrong_kind_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Settings(**options)
