"""`check_derivatives` passes right derivatives, and no others."""

import numpy as np
import pytest
from helpers import warped_pair
from own_parts import Charbonnier, Squares, TotalVariation, returning

from napari_laglddmm import InputError, core

RIGHT = [*core.DISTANCES.values(), *core.REGULARIZERS.values(), Charbonnier(), TotalVariation()]


@pytest.mark.parametrize("shape", [(12, 14), (5, 6, 7)])
@pytest.mark.parametrize(
    "part", [*RIGHT, Squares(1e-9), Squares(1e9)], ids=lambda p: type(p).__name__
)
def test_right_derivatives_pass(part, shape):
    test = core.check_derivatives(part, shape)
    assert test.order == pytest.approx(2, abs=0.2)
    assert len(str(test).splitlines()) == len(test.steps) + 2


@pytest.mark.parametrize("options", [{}, {"model": "mass"}, {"preset": "paper-brain"}], ids=str)
def test_a_whole_problem_passes(options):
    problem = core.Problem(*warped_pair()[:2], **options)
    assert core.check_derivatives(problem).order == pytest.approx(2, abs=0.3)


def test_a_remainder_that_is_only_rounding_is_not_taken_for_a_slow_fall():
    absolute = returning(core.Distance, lambda a: (abs(a).sum(), np.sign(a)))
    assert "at once to rounding" in str(core.check_derivatives(absolute))


def without_first(values):
    return np.where(np.arange(values.size).reshape(values.shape) == 0, 0, values)


@pytest.mark.parametrize(
    ("gradient", "hessian", "fault"),
    [
        (np.negative, np.copy, "gradient"),
        (lambda a: 1.002 * a, np.copy, "gradient"),
        (np.zeros_like, np.copy, "gradient"),
        (without_first, np.copy, "gradient"),
        (np.copy, lambda d: np.roll(d, 1), "hessian that is not symmetric"),
        (np.copy, np.negative, "hessian that is not positive"),
    ],
)
@pytest.mark.parametrize("kind", [core.Distance, core.Regularizer])
def test_wrong_derivatives_fail(kind, gradient, hessian, fault):
    part = returning(kind, lambda a: ((a**2).sum() / 2, gradient(a), hessian))
    with pytest.raises(InputError, match=f"Mine has a {fault}"):
        core.check_derivatives(part)


@pytest.mark.parametrize(
    ("arguments", "message"), [(("ssd",), "not a str"), ((Squares(), (5,)), "two or three")]
)
def test_other_things_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        core.check_derivatives(*arguments)
