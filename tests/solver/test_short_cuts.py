"""The short cuts on large levels change nothing that a user would notice."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ball, recovery_error, smooth_field, texture, warped_pair
from scipy import ndimage

from napari_laglddmm import register
from napari_laglddmm.numerics.flow.characteristics import Flow
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.solver import level_objective
from napari_laglddmm.solver.schemes import robust
from napari_laglddmm.solver.schemes.base import Level


def object_in_a_void(shape, background):
    radius, centre = min(shape) / 4, np.array(shape) * 0.4
    inside = ball(shape, radius, centre) > 0.5
    reference = np.where(inside, 1 + texture(shape, grain=1.5), background).astype(np.float32)
    moves = smooth_field(shape, 3)
    template = ndimage.map_coordinates(
        reference, np.indices(shape) + moves, order=1, mode="nearest"
    )
    core = ndimage.binary_erosion(inside, iterations=4)
    return template, reference, np.argwhere(core)[::7], moves[:, core].T[::7]


@pytest.mark.parametrize(("shape", "background"), [((190, 200), 3.0), ((44, 48, 40), 0.0)])
def test_an_object_in_a_void_is_matched_as_well_as_on_every_cell(shape, background, monkeypatch):
    template, reference, points, moves = object_in_a_void(shape, background)

    def miss():
        moved = register(template, reference).transform.apply_points(points)
        return np.linalg.norm(moved - points - moves, axis=1).mean()

    short = miss()
    monkeypatch.setattr(level_objective, "SMALL_CELLS", 2**40)
    assert short < min(miss() + 0.03, 0.25)


def test_the_bound_holds_on_every_voxel_and_the_record_is_of_them_all():
    discs = (ball((190, 200), size, (95, 100)) for size in (20, 60))
    with pytest.warns(UserWarning, match="overlap by only"):
        result = register(*discs, prealign="none", jacobian_bound=2)
    jacobian, last = result.jacobian.data, result.history[-1]
    assert (last.jacobian_min, last.jacobian_max) == pytest.approx(
        (jacobian.min(), jacobian.max()), rel=1e-3
    )
    assert 0.499 < jacobian.min() < 0.7
    assert jacobian.max() < 2.002


def test_large_levels_that_hurry_end_as_well(monkeypatch):
    template, reference, field = warped_pair((380, 400), 9)

    def error():
        result = register(template, reference, prealign="none", time_steps=2)
        return recovery_error(result.transform, field, 20)

    hurried = error()
    monkeypatch.setattr(robust, "_SETTLED", 0)
    monkeypatch.setattr(Flow, "rough", lambda flow: flow)
    exact = error()
    assert hurried != exact
    assert hurried < min(1.1 * exact, 0.2)


@pytest.mark.parametrize(
    ("side", "coarseness", "decay", "last"),
    [(200, 2, 0.5, 7), (200, 2, 1.0, None), (200, 1, 0.5, None), (100, 2, 0.5, None)],
    ids=["settled", "still moving", "the last level", "a small level"],
)
def test_a_large_passing_level_ends_when_its_map_settles(side, coarseness, decay, last):
    scheme = robust.RobustScheme(
        image_model=None, velocity_shrink=2, padding=0, max_iterations=70, tolerance=1e-3
    )
    grid = Grid((side, side), np.eye(3))
    converged = scheme.stopping_rule(None, Level(grid, grid, 2, coarseness))
    # The objective goes on falling, so only the moves can end the level.
    places = np.cumsum(decay ** np.arange(20))
    points = [SimpleNamespace(value=0.9**n, x=np.full(5, x)) for n, x in enumerate(places)]
    ends = (n for n, pair in enumerate(pairwise(points), 1) if converged(*pair))
    assert next(ends, None) == last
