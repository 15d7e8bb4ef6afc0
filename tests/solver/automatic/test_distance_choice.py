"""Unlike modalities are found, and matched by a distance that suits them."""

import numpy as np
import pytest
from helpers import inner_points, mean_miss, recovery_error, rotation, smooth_field, texture, tissue
from scipy import ndimage

from napari_laglddmm import register


def other_modality(scene, seed):
    """The same borders, with the intensities in another order, under a texture of its own."""
    return np.abs(scene - 0.6) + 0.15 * texture(scene.shape, seed, 1.0)


@pytest.mark.parametrize(("degrees", "scale"), [(12, 1.15), (-25, 0.85)])
def test_another_modality_is_found_at_another_rotation_and_scale(degrees, scale):
    scene, linear = tissue((220, 220), 6, 4), scale * rotation(degrees)[:2, :2]
    offset = (119, 102) - linear @ (70, 70)
    view = ndimage.affine_transform(other_modality(scene, 7), linear, offset, (140, 140), order=1)
    result, points = register(view, scene), inner_points((140, 140), 20)[::7]
    assert mean_miss(result.transform, points, points @ linear.T + offset) < 0.5
    assert result.verdict.grade == "good"


def test_a_bend_across_modalities_is_followed():
    scene, field = tissue((128, 128), 8, 3), smooth_field((128, 128), 5)
    template = ndimage.map_coordinates(scene, np.indices(scene.shape) + field, mode="nearest")
    result = register(other_modality(template, 9), scene)
    assert recovery_error(result.transform, field) < 0.5
    assert result.settings.distance in ("mi", "ngf")
