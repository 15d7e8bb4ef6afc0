"""The report's picture."""

from dataclasses import replace

import numpy as np
from helpers import warped_pair
from PIL import Image

from napari_laglddmm import register
from napari_laglddmm.quality.figures import compare, measure
from napari_laglddmm.quality.page import write_page


def test_folds_are_green_where_they_lie_and_odd_figures_do_no_harm(tmp_path):
    result = register(*warped_pair()[:2], max_iterations=2)
    odd = [replace(result.history[-1], objective=value) for value in (0.0, np.nan, np.inf)]
    result = replace(result, transform=replace(result.transform, history=(*result.history, *odd)))
    pictures, greens = compare(result), []
    for rows in (slice(0), slice(24), slice(24, None)):
        jacobian = np.ones((48, 56))
        jacobian[rows] = -1
        write_page(
            result, replace(pictures, jacobian=jacobian), measure(result), tmp_path / "a.png"
        )
        with Image.open(tmp_path / "a.png") as page:
            greens.append(np.nonzero((np.asarray(page) == (0, 255, 0)).all(-1))[0])
    none, upper, lower = greens
    assert len(none) < 100 < 20_000 < len(upper)
    assert np.percentile(upper, 99) < np.percentile(lower, 1)


def test_the_pre_alignments_score_does_not_scale_the_plot(tmp_path):
    result = register(*warped_pair()[:2], max_iterations=2)
    (first, *others), figures, pages = result.history, measure(result), []
    assert first.level == 0
    for value in (1.0, 1e-6):
        history = (replace(first, objective=value), *others)
        changed = replace(result, transform=replace(result.transform, history=history))
        write_page(changed, compare(result), figures, tmp_path / "a.png")
        pages.append((tmp_path / "a.png").read_bytes())
    assert pages[0] == pages[1]
