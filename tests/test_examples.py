"""The scripts in examples/ run, and show what they claim. One is an oracle for the kernels."""

import runpy
from contextlib import chdir
from functools import cache
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import removed, smooth_field, texture

from napari_laglddmm import core

FOLDER = Path(__file__).parents[1] / "examples"


@cache
def run(name):
    plt.switch_backend("agg")
    with chdir(FOLDER), patch.object(plt, "show", plt.close):
        return runpy.run_path(f"{name}.py")


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_each_example_draws_a_figure_and_is_in_the_manual(script):
    assert run(script.stem)["figure"].axes
    page = (FOLDER.parent / "docs" / "examples.md").read_text(encoding="utf-8")
    assert f"examples/{script.name}" in page
    assert f"examples/{script.stem}.png" in page


@pytest.mark.slow
def test_the_disc_becomes_the_c():
    found = run("c_shape")
    for result in found["results"].values():
        assert removed(result.warped.data, found["disc"], found["letter"]) > 0.95
    assert found["results"]["Time-dependent"].objective < found["results"]["Stationary"].objective


@pytest.mark.slow
def test_only_the_mass_model_keeps_the_activity():
    totals = run("pet_models")["totals"]
    assert totals["mass"] == pytest.approx(1, abs=1e-3)
    assert totals["intensity"] > 1.3


def test_both_optimisers_reach_one_minimum():
    found = run("gauss_newton")
    assert found["point"].value == pytest.approx(found["found"].fun, rel=0.01)
    assert found["point"].value < found["newton_values"][0] / 20


def test_each_own_part_does_its_job():
    errors, spreads = (run("own_parts")[name] for name in ("errors", "spreads"))
    assert errors["Own distance"] < 0.7 * errors["SSD and diffusion"]
    assert spreads["Own regulariser"] < 0.5 * spreads["SSD and diffusion"]


def test_the_numpy_method_registers():
    found = run("method_in_numpy")
    assert (
        removed(found["images"]["Warped, mass model"], found["template"], found["reference"]) > 0.99
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", ["intensity", "mass"])
def test_the_kernels_equal_the_numpy_method(model, seed):
    """The velocity is large enough to carry points across the border."""
    plain = run("method_in_numpy")
    shape, rng = plain["SHAPE"], np.random.default_rng(seed)
    template, reference = (texture(shape, seed + i).astype(float) for i in (0, 9))
    velocity = smooth_field(shape, 6, seed) + 0.2 * rng.normal(size=(2, *shape))
    v, dv = velocity.reshape(2, -1), rng.normal(size=(2, template.size))
    options = {"time_intervals": 0, "time_steps": plain["STEPS"], "alpha": plain["ALPHA"]}
    point = core.Problem(template, reference, preset="paper-pet", model=model, **options)(v.ravel())
    value, gradient, hessian = plain["objective"](
        v, plain[model], template.ravel(), reference.ravel()
    )
    assert point.value == pytest.approx(value, rel=1e-11)
    np.testing.assert_allclose(
        point.warped.ravel(), plain[model](v, template.ravel())[0], atol=1e-11
    )
    np.testing.assert_allclose(point.gradient, gradient.ravel(), atol=1e-11)
    np.testing.assert_allclose(point.hessian(dv.ravel()), hessian(dv).ravel(), atol=1e-11)
