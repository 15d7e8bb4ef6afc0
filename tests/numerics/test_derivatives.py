"""Taylor and adjoint tests of every derivative."""

from dataclasses import replace

import dask
import numpy as np
import pytest
from helpers import assert_taylor, texture

from napari_laglddmm.numerics.compiled import threads
from napari_laglddmm.numerics.constraints import DivergenceFree, FreeNodes, divergence
from napari_laglddmm.numerics.distances.base import ImageLevel
from napari_laglddmm.numerics.distances.ssd import Ssd
from napari_laglddmm.numerics.flow import sensitivity
from napari_laglddmm.numerics.flow.characteristics import BACKWARD, FORWARD, Flow, Velocity
from napari_laglddmm.numerics.grids import Grid, affine_matrix, to_lanes
from napari_laglddmm.numerics.image_match import ImageMatch
from napari_laglddmm.numerics.interpolation.image_model import ImageModel
from napari_laglddmm.numerics.interpolation.splines import CUBIC, LINEAR, QUADRATIC
from napari_laglddmm.numerics.landmarks import Landmarks
from napari_laglddmm.numerics.linear_motion import LinearObjective, corner_cells
from napari_laglddmm.numerics.motions import generators
from napari_laglddmm.numerics.objective import Objective
from napari_laglddmm.numerics.own_parts.regularizer import OwnRegularizer, Spectrum
from napari_laglddmm.numerics.regularizers import REGULARIZERS
from napari_laglddmm.numerics.regularizers.base import LaplacianPower
from napari_laglddmm.numerics.regularizers.cosine_basis import CosineBasis
from napari_laglddmm.numerics.regularizers.steepness import SteepnessPenalty
from napari_laglddmm.numerics.regularizers.volume_change import VolumePenalty
from napari_laglddmm.numerics.support import Support
from napari_laglddmm.numerics.transport import IntensityTransport, LatticeTransport, MassTransport

SHAPES = [(13, 17), (7, 9, 8)]


def grids(shape):
    image = Grid(shape, affine_matrix([0.7, 1.1, 0.9][: len(shape)], 0.3))
    return image, image.resized([n // 2 + 2 for n in shape], 0.5)


def random_velocity(cells, nodes, seed, size=0.5):
    return size * np.random.default_rng(seed).normal(size=(nodes, cells.ndim, *cells.shape))


def transport(model, shape):
    image, cells = grids(shape)
    template = texture(shape, grain=1).astype(float)
    if model == "mass":
        return MassTransport(template, image, image, cells)
    if model == "lattice":
        counted = np.zeros(shape)
        counted[1:, ..., 2:] = np.tri(*shape[-2:], 4)[1 if len(shape) == 2 else 0 :, 2:]
        model = ImageModel(QUADRATIC, "edge")
        return LatticeTransport(template, model, image, image, cells, Support(counted > 0))
    return IntensityTransport(template, ImageModel(model, "edge"), image, image, cells)


@pytest.mark.parametrize("times", [BACKWARD, FORWARD])
@pytest.mark.parametrize("nodes", [1, 2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_characteristics(shape, nodes, times):
    image, cells = grids(shape)
    velocity, direction = (random_velocity(cells, nodes, seed) for seed in (0, 1))
    starts, flow = image.points(cells.to_index, float), Flow(Velocity(velocity), 3, times)
    moves = flow.tangent(starts, Velocity(direction))
    assert_taylor(
        lambda h: Flow(Velocity(velocity + h * direction), 3, times).ends(starts),
        moves,
        (1e-4, 1e-5, 1e-6),
    )

    forces = np.random.default_rng(2).normal(size=starts.shape)
    forces[::3] = 0
    pulled = flow.adjoint(starts, forces, np.ones(len(starts)))
    assert np.vdot(pulled, direction) == pytest.approx(np.vdot(forces, moves), rel=1e-11)


@pytest.mark.parametrize("model", [LINEAR, QUADRATIC, CUBIC, "lattice", "mass"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("recorded_bytes", [0, 2**20])
def test_transport(shape, model, recorded_bytes, monkeypatch):
    monkeypatch.setattr(sensitivity, "_MOST_BYTES", recorded_bytes)
    carry, cells = transport(model, shape), grids(shape)[1]
    velocity, direction = (random_velocity(cells, 2, seed) for seed in (3, 4))
    moved = carry(Velocity(velocity), 2)
    change = moved.linearized.tangent(Velocity(direction))
    assert_taylor(
        lambda h: carry(Velocity(velocity + h * direction), 2).image, change, (1e-4, 1e-5, 1e-6)
    )

    residual = np.random.default_rng(5).normal(size=shape)
    for adjoint in (moved.adjoint, moved.linearized.adjoint):
        assert np.vdot(adjoint(residual), direction) == pytest.approx(
            np.vdot(residual, change), rel=1e-11
        )


def whole_objective(shape, model, regularizer, closed):
    image, cells = grids(shape)
    carry, rng = transport(model, shape), np.random.default_rng(8)
    basis = CosineBasis(cells.shape, cells.spacing, 2, float, closed)
    images = ImageLevel(
        texture(shape, 9).astype(float), np.ones(shape), image.spacing, np.zeros(shape)
    )
    landmarks = Landmarks(
        *(to_lanes(1 + 2 * rng.random((n, len(shape))), float) for n in (4, 4, 1))
    )
    plain = Objective(
        transport=carry,
        distance=Ssd(),
        images=images,
        cell_volume=image.cell_volume,
        basis=basis,
        spectrum=Spectrum(1, REGULARIZERS[regularizer]),
        stiffness=basis.stiffness(REGULARIZERS[regularizer], 0.3),
        alpha=0.2,
        steps=2,
    )
    extras = {
        "landmarks": landmarks,
        "extra_matches": (ImageMatch(transport(CUBIC, shape), Ssd(), images, 0.7),),
        "own_regularizer": OwnRegularizer(LaplacianPower(1), cells.spacing, 2.0),
        "steepness": SteepnessPenalty(cells.spacing, 0.4, 3.0),
        "volume": VolumePenalty(carry.cells, 0.9, 1.1, 4.0),
    }
    return plain, extras, basis.coefficients(random_velocity(cells, 3, 10, 0.3))


@pytest.mark.parametrize(
    "term", ["landmarks", "extra_matches", "own_regularizer", "steepness", "volume"]
)
@pytest.mark.parametrize(("model", "closed"), [("lattice", False), ("mass", True)])
@pytest.mark.parametrize(("shape", "regularizer"), list(zip(SHAPES, REGULARIZERS, strict=True)))
def test_objective(shape, regularizer, model, closed, term):
    plain, extras, x = whole_objective(shape, model, regularizer, closed)
    objective = replace(plain, **{term: extras[term]})
    first, second = np.random.default_rng(11).normal(size=(2, *x.shape))
    point = objective(x)
    assert point.value > 1.001 * plain(x).value
    assert_taylor(
        lambda h: objective(x + h * first).value, np.vdot(point.gradient, first), (1e-5, 1e-6, 1e-7)
    )
    assert np.vdot(point.hessian(first), second) == pytest.approx(
        np.vdot(first, point.hessian(second))
    )
    assert np.vdot(point.hessian(first), first) > np.vdot(plain(x).hessian(first), first) > 0
    np.testing.assert_allclose(
        point.with_alpha(3.0).gradient, replace(objective, alpha=3.0)(x).gradient
    )


@pytest.mark.parametrize("model", [QUADRATIC, "lattice", "mass"])
@pytest.mark.parametrize("shape", SHAPES)
def test_any_number_of_threads_gives_the_same_derivatives(shape, model, monkeypatch):
    plain, extras, x = whole_objective(shape, model, "diffusion", False)
    objective = replace(plain, **extras)
    with dask.config.set(num_workers=1):
        alone = objective(x)
        expected = alone.gradient, alone.hessian(x)
    monkeypatch.setattr(threads, "_SMALLEST_BLOCK_NANOSECONDS", 1)
    with dask.config.set(num_workers=32):
        split = objective(x)
        assert split.value == pytest.approx(alone.value, rel=1e-12)
        np.testing.assert_allclose((split.gradient, split.hessian(x)), expected, atol=1e-10)


def constraint(kind, cells):
    if kind == "volume":
        return DivergenceFree(cells.shape, cells.spacing)
    nodes, numbers = np.ones(cells.shape, bool), np.zeros(cells.shape, int)
    nodes[:2] = kind != "region"
    numbers[2:5, 1:3] = kind in ("bodies", "bodies along")
    return FreeNodes.on(cells, nodes, numbers, 1 if "along" in kind else None)


@pytest.mark.parametrize("kind", ["volume", "along", "region", "bodies", "bodies along"])
@pytest.mark.parametrize("model", ["lattice", "mass"])
@pytest.mark.parametrize("shape", SHAPES)
def test_constrained_objective(shape, model, kind):
    plain, _, x = whole_objective(shape, model, "diffusion", False)
    objective = replace(plain, constraint=constraint(kind, grids(shape)[1]))
    first, second = np.random.default_rng(12).normal(size=(2, *x.shape))
    point = objective(x)
    assert point.value != pytest.approx(plain(x).value)
    assert_taylor(
        lambda h: objective(x + h * first).value, np.vdot(point.gradient, first), (1e-5, 1e-6, 1e-7)
    )
    for symmetric in (point.hessian, objective.projected, objective.tapered):
        assert np.vdot(symmetric(first), second) == pytest.approx(np.vdot(first, symmetric(second)))
    for kept in (objective.projected(first), objective.tapered(first)):
        np.testing.assert_allclose(objective.projected(kept), kept, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_projected_velocity_has_no_divergence(shape):
    cells = grids(shape)[1]
    velocity = random_velocity(cells, 1, 13)
    assert np.abs(divergence(velocity[0])).max() > 0.1
    assert np.abs(divergence(constraint("volume", cells).project(velocity)[0])).max() < 1e-10


@pytest.mark.parametrize("motion", ["translation", "rigid", "affine"])
@pytest.mark.parametrize("shape", SHAPES)
def test_linear_objective(shape, motion):
    plain, image = whole_objective(shape, CUBIC, "diffusion", False)[0], grids(shape)[0]
    cells, template = corner_cells(image), texture(shape, grain=1).astype(float)
    basis = CosineBasis(cells.shape, cells.spacing, 0, float, False)
    carry = IntensityTransport(template, ImageModel(CUBIC, "edge"), image, image, cells)
    plain = replace(plain, transport=carry, basis=basis, stiffness=basis.stiffness(1, 0), alpha=0.0)
    objective = LinearObjective(plain, cells, generators(image, motion))
    x, direction = 0.2 * np.random.default_rng(14).normal(size=(2, len(objective.motions)))
    assert_taylor(lambda h: objective(x + h * direction).value, objective(x).gradient @ direction)
