"""The map that is found before the flow."""

import numpy as np
import pytest
from helpers import assert_taylor, ball, prealigned, texture
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_laglddmm import Image, Settings, register
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.solver.agreement.measure import PyramidPair
from napari_laglddmm.solver.alignment.affine_fit import AffineObjective
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.preparation import prepare


@pytest.mark.parametrize(("degrees", "shift"), [(40, 0), (-40, 0), (0, 1 / 3), (30, -0.2)])
@pytest.mark.parametrize("shape", [(64, 72), (30, 34, 32)])
def test_prealignment_survives_rotations_and_shifts(shape, degrees, shift):
    ndim, centre = len(shape), (np.array(shape) - 1) / 2
    reference = texture(shape) * ball(shape, min(shape) * 0.42)
    axis = np.array([0, 0, 1] if ndim == 2 else [2, 1, 2]) / (1 if ndim == 2 else 3)
    angles = Rotation.from_rotvec(axis * np.radians(degrees)).as_matrix()[:ndim, :ndim]
    offset = centre - angles @ centre + shift * shape[0] * np.eye(ndim)[0]
    template = ndimage.affine_transform(reference, angles, offset, order=1)
    aligned = prealigned(template, reference)
    points = centre + np.random.default_rng(0).uniform(-6, 6, (20, ndim))
    np.testing.assert_allclose(
        aligned.transform.apply_points(points), points @ angles.T + offset, atol=0.5
    )


@pytest.mark.parametrize("kind", ["none", "translation", "rigid", "affine"])
def test_prealignment_keeps_to_its_kind(kind):
    reference = texture((48, 48)) * ball((48, 48), 18)
    template = ndimage.affine_transform(reference, [[1.1, 0.15], [-0.15, 1.0]], (-4, 5), order=1)
    matrix = register(template, reference, prealign=kind).transform.geometry.maps[-1].matrix
    linear = matrix[:2, :2]
    assert np.allclose(matrix, np.eye(3)) == (kind == "none")
    assert np.allclose(linear, np.eye(2)) == (kind in ("none", "translation"))
    assert np.allclose(linear @ linear.T, np.eye(2)) == (kind != "affine")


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


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["translation", "rigid", "affine"])
@pytest.mark.parametrize("shape", [(23, 27), (11, 13, 12)])
def test_the_affine_gradient(shape, kind, sign):
    rng, scene = np.random.default_rng(12), texture(shape, 1, 1.5)
    reference = Image(sign * scene + 0.3 * texture(shape, 2, 1), (1.1, 0.9, 1.0)[: len(shape)])
    inputs = Inputs(scene, reference, reference_mask=ball(shape, 9) > 0.5)
    pair = prepare(inputs, Settings(precision="float64"))
    start = affine_matrix([0.9, 1.1, 1.0][: len(shape)], 0.2)
    overlays = PyramidPair.of(pair.template, pair.reference).overlays(start, (8, 32))
    objective = AffineObjective(overlays, start, kind)
    x, direction = 0.3 * rng.normal(size=(2, len(objective.motions)))
    assert_taylor(lambda h: objective(x + h * direction).value, objective(x).gradient @ direction)
