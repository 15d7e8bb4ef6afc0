"""A start that is given by hand becomes part of the map."""

import numpy as np
import pytest
from helpers import tissue

from napari_laglddmm import Image, Settings, load_transform
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.numerics.grids import affine_matrix
from napari_laglddmm.solver.inputs import Inputs


@pytest.mark.parametrize(("spacing", "unit"), [(1, "mm"), (1000, "um")])
def test_a_flip_carries_the_mask_and_landmarks_and_is_saved(spacing, unit, tmp_path):
    image, points = tissue((64, 64)), np.array([[10.0, 12], [50, 20], [30, 50]])
    mirrored, mask = points * [1, -1] + [0, 63], np.ones((64, 64), bool)
    template = image[:, ::-1].copy()
    template[:, :8], mask[:, :10] = 1, False
    inputs = Inputs(
        Image(template, (spacing, spacing), unit=unit),
        Image(image, (1, 1), unit="mm"),
        template_mask=mask,
        template_landmarks=spacing * mirrored,
        reference_landmarks=points,
        start=affine_matrix([1, -1], [0, 63 * spacing]),
    )
    result = Registration(inputs, Settings()).finish()
    result.transform.save(tmp_path / "t.laglddmm")
    moved = load_transform(tmp_path / "t.laglddmm").apply_points(spacing * mirrored)
    np.testing.assert_allclose(moved, points, atol=0.2)
    assert np.abs(result.warped.data - image)[:, :50].mean() < 0.01
    assert (result.folds, result.verdict.grade) == (0, "good")
    assert "flipped by hand" in " ".join(result.notes)
