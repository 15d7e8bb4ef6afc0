"""The figures beside the verdict mean what they say."""

import numpy as np
import pytest
from helpers import ball, gaussian, radius, tissue, warped_pair

from napari_laglddmm import register
from napari_laglddmm.quality.figures import measure


@pytest.mark.parametrize("distance", ["lncc", "ssd", "mi", "ngf", "ncc"])
@pytest.mark.parametrize("shape", [(40, 44), (2, 32, 32)], ids=str)
def test_an_image_onto_itself_has_no_mismatch_to_remove(shape, distance):
    image = ball(shape, 9, edge=3)
    figures = measure(register(image, image, distance=distance))
    assert figures.mismatch_removed == pytest.approx(0, abs=0.01)
    assert figures.grade == "good"


@pytest.mark.parametrize("role", ["template", "reference"])
def test_what_a_mask_leaves_out_does_not_count(role):
    scene, seen = tissue((90, 90), 1), radius((80, 80)) < 28
    images = {"template": scene[:80, :80], "reference": scene[3:83, 2:82]}
    images[role] = np.where(seen, images[role], tissue((80, 80), 2))
    figures = measure(register(**images, **{f"{role}_mask": seen}))
    assert figures.mismatch_removed > 0.9
    assert figures.grade == "good"


def test_the_total_is_mentioned_only_for_densities():
    densities = gaussian((48, 48), 4), gaussian((48, 48), 6)
    assert "Total changed by +0.00%" in measure(register(*densities, model="mass")).summary()
    assert "Total changed by +" in measure(register(*densities, prealign="none")).summary()
    picture = measure(register(*warped_pair()[:2]))
    assert "Total" not in picture.summary()
    assert picture.mass_change is not None
