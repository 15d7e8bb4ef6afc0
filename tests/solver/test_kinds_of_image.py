"""With default settings, the distance and the borders suit what the images show."""

import numpy as np
import pytest
from helpers import (
    ball,
    bent,
    inner_points,
    mean_miss,
    radius,
    recovery_error,
    smooth_field,
    texture,
    tissue,
)
from scipy import ndimage
from skimage.data import camera

from napari_laglddmm import register


@pytest.mark.parametrize(
    ("shade", "distance"),
    [(np.sqrt, "lncc"), (lambda v: np.abs(v - 0.65), "mi"), (np.negative, "mi")],
    ids=["same order", "folded", "inverted"],
)
def test_the_distance_suits_the_contrasts(shade, distance):
    scene = tissue((96, 100), 1, 3)
    template, field = bent(scene), smooth_field(scene.shape, 2.5)
    result = register(shade(np.abs(template)), scene)
    assert result.settings.distance == distance
    assert recovery_error(result.transform, field) < 0.35


def test_plain_shapes_are_matched_by_their_difference():
    disc, away = radius((72, 72)) < 16, radius((72, 72))
    horseshoe = (away > 11) & (away < 24)
    horseshoe[:36, 29:43] = False
    result = register(disc, horseshoe)
    assert result.settings.distance == "ssd"
    assert ((result.warped.data > 0.5) != horseshoe).sum() < 0.15 * horseshoe.sum()


@pytest.mark.parametrize("shape", [(96, 100), (36, 40, 38)])
def test_a_vignette_does_not_blind_the_dark_part(shape):
    scene = 0.5 + tissue(shape, 2)
    template, field = bent(scene, 2), smooth_field(scene.shape, 2)
    fall = 20.0 ** -(np.indices(shape)[0] / shape[0])
    dark = inner_points(shape)[inner_points(shape)[:, 0] > 0.65 * shape[0]]
    found = register(template * fall, scene).transform
    assert mean_miss(found, dark, dark + field[(slice(None), *dark.T)].T) < 0.3


@pytest.mark.parametrize("biased", ["template", "reference"])
def test_a_steep_bias_field_does_not_shift_an_outline(biased):
    shape = (40, 44, 42)
    scene = ball(shape, 15, edge=0.5) * (1 + tissue(shape, 9))
    template, field = bent(scene, 1.5), smooth_field(scene.shape, 1.5)
    images = {"template": template, "reference": scene}
    images[biased] = images[biased] * 12.0 ** -(np.indices(shape)[1] / 30)
    points = np.argwhere(radius(shape) < 15)
    truth = points + field[(slice(None), *points.T)].T
    assert mean_miss(register(**images).transform, points, truth) < 0.3


def test_faint_texture_beside_a_bright_object_is_followed():
    scene = 0.03 * texture((96, 100), 3, 1.5) + ball((96, 100), 9, (20, 20))
    template, field = bent(scene), smooth_field(scene.shape, 2.5)
    assert recovery_error(register(template, scene).transform, field) < 0.3


@pytest.mark.parametrize("cut", ["reference", "template", "both"])
def test_the_edge_of_a_round_view_does_not_pull(cut):
    scene, view = 1 + tissue((130, 130), 4, 3), radius((110, 110)) < 46
    images = {"reference": scene[10:120, 10:120], "template": scene[4:114, 15:125]}
    images = {
        role: image * view if cut in (role, "both") else image for role, image in images.items()
    }
    result, points = register(**images), np.argwhere(radius((110, 110)) < 36)
    assert mean_miss(result.transform, np.add(points, (6, -5)), points) < 0.2
    assert any("edge of the view" in note for note in result.notes)


def test_the_outline_of_an_object_does_pull():
    def stripped(axes):
        places = (np.indices((90, 90)).T - 44.5) / axes + 44.5
        inside = ndimage.map_coordinates(texture((90, 90), 5, 6), places.T, order=1)
        return (radius((90, 90), axes=axes) < 30) * (1 + 0.2 * inside)

    template, reference = stripped((1.2, 0.85)), stripped((1, 1))
    result = register(template, reference)
    assert ((result.warped.data > 0.5) != (reference > 0)).sum() < 0.01 * (reference > 0).sum()
    assert not any("edge of the view" in note for note in result.notes)


def test_the_outline_of_a_bent_object_pulls_though_its_interior_suits_another_affine_map():
    shape = (56, 60, 48)
    inside = np.clip((22 - radius(shape, axes=(1, 0.95, 0.65))) / 2, 0, 1)
    template, cells = inside * (0.2 + texture(shape, 2, 2)), np.indices(shape)
    moves = 2 * np.sin(np.roll(cells, -1, 0) / 7 + 5) * np.cos(cells / 11 + 10)
    reference = ndimage.map_coordinates(template, cells + moves, order=1)
    result = register(template, reference)
    assert not any("edge of the view" in note for note in result.notes)
    assert ((result.warped.data > 0.1) != (reference > 0.1)).sum() < 0.05 * (reference > 0.1).sum()


@pytest.mark.parametrize("offset", [2, 5])
def test_two_vignetted_views_a_little_apart_are_no_object(offset):
    scene = 1 + tissue((130, 130), 4, 3)
    reach = [radius((110, 110), (54.5 + shift, 54.5)) / 44 for shift in (0, offset)]
    template, reference = (scene[:110, :110] * (r < 1) * (1 - 0.3 * r**8) for r in reach)
    result, points = register(template, reference), np.argwhere(reach[0] < 0.75)
    assert mean_miss(result.transform, points, points) < 0.2
    assert any("edge of the view" in note for note in result.notes)


def test_a_noisy_surround_is_still_the_edge_of_the_view():
    scene, view = 1 + tissue((130, 130), 4, 3), radius((110, 110)) < 46
    noise = np.random.default_rng(0).normal(0, 0.05, (2, 110, 110))
    result = register(
        scene[4:114, 15:125] * view + noise[0], scene[10:120, 10:120] * view + noise[1]
    )
    points = np.argwhere(radius((110, 110)) < 36)
    assert mean_miss(result.transform, np.add(points, (6, -5)), points) < 0.2
    assert any("edge of the view" in note for note in result.notes)


def test_slivers_of_fill_from_an_earlier_resampling_do_not_pull():
    scene = camera().reshape(256, 2, 256, 2).mean((1, 3))
    field = smooth_field(scene.shape, 3)
    template = ndimage.map_coordinates(scene, np.indices(scene.shape) + field)
    assert 0 < (template == 0).mean() < 0.05
    result = register(template, scene)
    assert recovery_error(result.transform, field) < 0.15
    assert any("surround of the template" in note for note in result.notes)
