"""Accuracy on the paper's images and other real ones."""

import csv

import numpy as np
import pytest
from helpers import removed
from scipy import ndimage

from napari_laglddmm import read_image, register, register_series
from napari_laglddmm.io.annotations.points import read_points


def paper_pair(data, name):
    return [read_image(data / "paper" / f"{name}_{role}.mha") for role in ("template", "reference")]


@pytest.mark.parametrize(
    ("name", "options", "authors"),
    [
        ("c_shape", {}, 596.4),
        ("gaussian", {}, 3710),
        ("gaussian", {"time_intervals": 1}, 3643),
        ("pet", {}, 58150),
    ],
)
def test_the_papers_cases_reach_the_authors_objective(data, name, options, authors):
    result = register(*paper_pair(data, name), preset=f"paper-{name.replace('_', '-')}", **options)
    assert 0.9 * authors < result.objective <= 1.05 * authors
    assert (result.folds, result.verdict.grade) == (0, "good")


@pytest.mark.parametrize("nudge", [0, 1e-6, -1e-6])
@pytest.mark.long
def test_the_papers_time_dependent_c_shape(data, nudge):
    """With two RK4 steps, rounding decides which of many minima is reached. All of them pass."""
    pair, alpha = paper_pair(data, "c_shape"), 100 * (1 + nudge)
    result = register(*pair, preset="paper-c-shape", time_intervals=2, alpha=alpha)
    for level in (1, 2, 3):
        objectives = [record.objective for record in result.history if record.level == level]
        assert np.all(np.diff(objectives) <= 0)
    # The authors' stationary velocity ends at 596.4.
    assert result.objective < 596.4
    assert removed(result.warped, *pair) > 0.97


def test_mouse_pet(data):
    template, reference = paper_pair(data, "pet")
    result = register(template, reference, model="mass")
    assert removed(result.warped, template, reference) >= 0.99
    assert result.warped.data.sum() == pytest.approx(template.data.sum(), rel=1e-5)
    assert result.folds == 0


def test_the_papers_disc_becomes_its_c(data):
    template, reference = paper_pair(data, "c_shape")
    result = register(template, reference, distance="ssd", time_intervals=2)
    assert removed(result.warped, template, reference) >= 0.99
    assert result.folds == 0


def test_histology_landmarks(data):
    folder, roles = data / "histology", ("template", "reference")
    result = register(*(read_image(folder / f"{role}.jpg") for role in roles))
    start, end = (read_points(folder / f"{role}_landmarks.csv").values for role in roles)
    assert np.linalg.norm(result.transform.apply_points(start) - end, axis=1).mean() <= 7.0
    assert result.folds == 0


def test_neighbouring_nuclei_frames_correlate_better(data):
    frames = read_image(data / "series" / "nuclei.tif").data[:2]
    warped = register_series(frames).warped.data
    assert (
        np.corrcoef(warped.reshape(2, -1))[0, 1] > np.corrcoef(frames.reshape(2, -1))[0, 1] + 0.01
    )


@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.long
def test_a_vignetted_retina_is_good_though_a_coarse_run_drifts_on_it(data, row):
    folder = data / "pairs" / "retina"
    pair = list(csv.DictReader((folder / "pairs.csv").read_text().splitlines()))[row]
    result = register(*(read_image(folder / pair[role]) for role in ("template", "reference")))
    assert result.verdict.grade == "good"


@pytest.mark.parametrize("masked", [False, True])
def test_stripped_t1_and_t2_slices_stay_on_each_other(data, masked):
    template, reference = (
        read_image(next((data / "t1_t2").glob(f"{role}*"))).data
        for role in ("template", "reference")
    )
    brain = ndimage.binary_fill_holes(reference > 30)
    result = register(template, reference, reference_mask=brain if masked else None)
    points = np.argwhere(brain)
    assert np.linalg.norm(result.transform.apply_points(points) - points, axis=1).mean() < 6
    assert not any("edge of the view" in note for note in result.notes)


@pytest.mark.long
def test_a_heart_that_contracts_is_not_left_out_as_a_lesion(data):
    folder = data / "pairs" / "heart_mri"
    with (folder / "pairs.csv").open(newline="") as file:
        row = list(csv.DictReader(file))[8]
    result = register(*(read_image(folder / row[role]) for role in ("template", "reference")))
    assert not any("counterpart" in note for note in result.notes)
