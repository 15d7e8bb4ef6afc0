import numpy as np
import pytest
from helpers import assert_taylor, texture
from scipy import ndimage

from napari_laglddmm.numerics.lattice_warp import Lattice, subtract

SHAPES = [((20, 27), (4, 5)), ((7, 12, 15), (3, 3, 4)), ((1, 12, 15), (3, 3, 4))]


def between_nodes(values, shape):
    """Interpolate (d, *nodes) values to the cells."""
    sides = zip(np.indices(shape), shape, values.shape[1:], strict=True)
    places = [(cells + 0.5) * (m - 1) / n for cells, n, m in sides]
    return np.array([ndimage.map_coordinates(part, places, order=1) for part in values])


def at_rest(shape, nodes):
    axes = (np.linspace(-0.5, n - 0.5, m) for n, m in zip(shape, nodes, strict=True))
    return np.array(np.meshgrid(*axes, indexing="ij"))


@pytest.mark.parametrize(("shape", "nodes"), SHAPES)
def test_warping_agrees_with_scipy(shape, nodes):
    rng = np.random.default_rng(0)
    frames = rng.random((2, *shape), np.float32)
    places = at_rest(shape, nodes) + rng.normal(0, 0.7, (2, len(shape), *nodes))
    moved = Lattice(shape, nodes).warp(frames, places)
    for frame, own, warped in zip(frames, places, moved, strict=True):
        cells = between_nodes(own, shape)
        sides = np.reshape(shape, (-1, *[1] * len(shape)))
        is_inside = ((cells >= -0.5) & (cells <= sides - 0.5)).all(0)
        expected = ndimage.map_coordinates(frame, cells, order=1, mode="nearest")
        assert 0 < is_inside.mean() < 1
        np.testing.assert_allclose(warped, np.where(is_inside, expected, np.nan), atol=1e-4)


@pytest.mark.parametrize(("shape", "nodes"), SHAPES)
def test_gathering_is_the_transpose_of_interpolating(shape, nodes):
    rng = np.random.default_rng(0)
    frames, factors = (rng.random((n, *shape), np.float32) for n in (3, 2))
    on_nodes = rng.normal(size=(2, *nodes))
    gathered = Lattice(shape, nodes).gather(frames, factors)
    expected = (frames[:, None] * factors * between_nodes(on_nodes, shape)).reshape(3, -1).sum(1)
    np.testing.assert_allclose((gathered * on_nodes).reshape(3, -1).sum(1), expected, rtol=1e-4)


def test_the_gathered_force_is_the_gradient_of_the_mismatch():
    """On a bilinear image the central differences are exact slopes."""
    shape, nodes, (y, x) = (20, 27), (4, 5), np.indices((20, 27))
    frame, fixed, slopes = (y * x / 100)[None], texture(shape), np.array([x, y]) / 100
    direction, inner = (
        np.random.default_rng(0).normal(size=(2, *nodes)),
        (y % 19 > 0) & (x % 26 > 0),
    )
    lattice, weight = Lattice(shape, nodes), inner.astype("f4")

    def residual(step):
        warped = lattice.warp(frame.astype("f4"), (at_rest(shape, nodes) + step * direction)[None])
        subtract(warped, fixed, weight, np.ones(1))
        return warped

    def mismatch(step):
        moved = np.indices(shape) + step * between_nodes(direction, shape)
        return (weight * (moved.prod(0) / 100 - fixed) ** 2).sum() / 2

    assert (weight * residual(0.3) ** 2).sum() / 2 == pytest.approx(mismatch(0.3), rel=1e-5)
    force = lattice.gather(residual(0), (weight * slopes).astype("f4"))[0]
    assert_taylor(mismatch, (force * direction).sum(), (1e-1, 1e-2, 1e-3))
