"""Automatic alpha follows the motion that is there, and invents none."""

import numpy as np
import pytest
from helpers import ball, inner_points, mean_miss, recovery_error, texture, tissue, warped_pair

from napari_laglddmm import register


@pytest.mark.parametrize("shape", [(120, 128), pytest.param((40, 44, 42), marks=pytest.mark.slow)])
def test_noise_alone_moves_nothing(shape):
    noisy = tissue(shape, 1, 4) + 0.2 * np.random.default_rng(1).normal(size=(2, *shape))
    result, points = register(*noisy), inner_points(shape)
    assert mean_miss(result.transform, points, points) < 0.15
    assert np.log(result.jacobian.data).std() < 0.01


def test_a_shift_is_found_in_a_few_photons():
    scene, points = 3 * tissue((140, 140), 2, 4) + 0.3, inner_points((128, 128), 16)
    template, reference = np.random.default_rng(2).poisson(
        [scene[:128, 7:135], scene[5:133, 3:131]]
    )
    assert mean_miss(register(template, reference).transform, points, np.add(points, (-5, 4))) < 0.5


def test_detail_without_a_counterpart_gets_a_stiffer_map():
    """Serial sections share their outlines, but not their cells."""
    shape = (192, 200)
    layers, points = tissue(shape, 3, 10), inner_points(shape)
    sections = [layers + 0.8 * texture(shape, seed, 1.2) for seed in (10, 11)]
    result = register(*sections)
    assert result.settings.alpha > 3 * register(layers, layers).history[0].alpha
    assert mean_miss(result.transform, points, points) < 0.6


def test_few_faint_objects_move_independently():
    shape, rng = (200, 220), np.random.default_rng(3)
    centres = np.array([[50, 50], [60, 160], [140, 70], [150, 150]])
    moved = centres + np.array([[6, 0], [-5, 4], [0, -7], [5, 5]])
    template, reference = (
        sum(ball(shape, 8, centre) for centre in each) + rng.normal(0, 0.1, shape)
        for each in (moved, centres)
    )
    result = register(template, reference)
    assert mean_miss(result.transform, moved, centres) < 1
    assert result.verdict.grade == "good"
    assert result.settings.alpha < register(*warped_pair()[:2]).settings.alpha


def test_a_true_start_is_not_left_for_coarse_shading():
    """The fine texture is shared. The coarse pattern lies elsewhere in each image."""
    shape = (200, 200)
    fine, coarse, points = texture(shape, 1, 1.5), tissue(shape, 2, 14), inner_points(shape)
    result = register(fine + np.roll(coarse, 12, 1), fine + coarse)
    assert "not borne out" in {record.stop_reason for record in result.history}
    assert mean_miss(result.transform, points, points) < 0.5


def test_fine_motion_in_clean_images_keeps_the_finest_velocity():
    template, reference, field = warped_pair((96, 100), 3.0)
    result = register(template, reference)
    assert result.settings.velocity_shrink == 2
    assert recovery_error(result.transform, field) < 0.15


def test_the_chosen_settings_can_be_pinned():
    template, reference, _ = warped_pair((96, 100), 3.0)
    first, points = register(template, reference), inner_points((96, 100))
    pinned = register(template, reference, first.settings)
    assert pinned.settings == first.settings
    assert mean_miss(pinned.transform, points, first.transform.apply_points(points)) < 0.05
