"""Starts, extra pairs, chains and a series' mean, by their controls."""

import numpy as np
import pytest
import SimpleITK as sitk
from helpers import ball, recovery_error, warped_pair
from qtpy.QtWidgets import QApplication

pytestmark = pytest.mark.windowless


@pytest.fixture
def shift(tmp_path):
    sitk.WriteTransform(sitk.TranslationTransform(2, [3, 0]), str(tmp_path / "shift.tfm"))
    return tmp_path / "shift.tfm"


def test_a_run_starts_from_a_file_or_the_result_and_takes_labels(app, shift):
    template, reference = app.add_pair()
    panel, field = app.widget.guide.start, warped_pair()[2]
    labels = [
        app.viewer.add_labels((each.data > 0.5).astype(int)) for each in (template, reference)
    ]
    app.will_answer(shift)
    panel.file_button.click()
    app.wait()
    shown = app.state.scene.frame.warped.data
    np.testing.assert_allclose(shown[:, :-3], template.data[:, 3:], atol=1e-4)

    panel.extras["template"].layer = labels[0]
    app.register()
    assert "both an extra template" in app.message
    panel.extras["reference"].layer = labels[1]
    panel.weight.setValue(0.5)
    first = app.register().result
    assert recovery_error(first.transform, field) < 0.4
    assert "matched as labels" in app.verdict
    app.click("Copy as script")
    exec(QApplication.clipboard().text(), scope := {"viewer": app.viewer})
    np.testing.assert_allclose(scope["result"].warped.data, first.warped.data, atol=1e-3)

    panel.result_button.click()
    app.wait()
    second = app.register().result
    assert second.transform.geometry.maps[2:] == first.transform.geometry.maps
    assert recovery_error(second.transform, field) < 0.4
    app.click("Swap")
    assert (app.state.pair.initial, panel.extras["template"].layer) == (None, labels[1])


def test_apply_chains_onto_the_grid_of_a_layer(app, shift):
    template, _ = app.add_pair()
    warped, panel = app.register().result.warped.data, app.widget.apply
    coarse = app.viewer.add_image(np.zeros((20, 20)), name="coarse", scale=(2, 2))
    points = app.viewer.add_points([[10.0, 20]], name="dots")
    panel.load(shift, panel.then)
    panel.layer.layer, panel.like.layer = template, coarse
    app.click("Apply")
    made = app.viewer.layers[-1]
    np.testing.assert_allclose(made.data, warped[:40:2, 3:43:2], atol=1e-4)
    np.testing.assert_allclose(made.scale, 2)

    panel.load(shift)
    panel.layer.layer, panel.like.layer = points, None
    app.click("Apply")
    made = app.viewer.layers[-1]
    np.testing.assert_allclose(made.data_to_world(made.data[0]), [10, 14])
    panel.then_inverse.setChecked(True)
    app.click("Apply")
    np.testing.assert_allclose(app.viewer.layers[-1].data, points.data)


def test_a_series_goes_to_its_mean(app):
    app.viewer.add_image(np.stack([ball((32, 32), 6, (16, x)) for x in (13, 19)]), name="frames")
    app.choose_job("series")
    app.pick(app.widget.series.fixed, "mean")
    app.register_series()
    np.testing.assert_allclose(app.layer("frames mean").data, ball((32, 32), 6, (16, 16)), atol=0.1)
