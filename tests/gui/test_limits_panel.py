"""What may move, by its controls."""

import numpy as np
import pytest
import SimpleITK as sitk
from helpers import radius
from qtpy.QtWidgets import QApplication

pytestmark = pytest.mark.windowless


def test_a_rigid_run_tells_its_motion_and_exports_a_matrix(app, tmp_path):
    app.add_pair()
    app.set(motion="rigid")
    assert app.register().result.transform.matrix is not None
    assert "centre moves by" in app.verdict
    app.will_answer(tmp_path / "m.tfm")
    app.click("Export for ITK…")
    assert sitk.ReadTransform(tmp_path / "m.tfm").IsLinear()


def test_layers_limit_the_flow_and_are_in_the_copied_call(app):
    shape = app.add_pair()[0].data.shape
    region, piece = (app.viewer.add_labels((radius(shape) < n).astype(int)) for n in (20, 5))
    app.region("correct on its own").layer = region
    app.region("keep rigid").layer = piece
    app.set(along=1)
    moves = app.register().result.transform.displacement().data
    assert np.abs(moves[0]).max() < 1e-4
    assert np.abs(moves[1][region.data == 0]).max() < 1e-4
    assert np.ptp(moves[1][radius(shape) < 3]) < 0.01 < np.abs(moves[1]).max()
    app.click("Copy as script")
    exec(QApplication.clipboard().text(), scope := {"viewer": app.viewer})
    np.testing.assert_allclose(scope["result"].transform.displacement().data, moves, atol=1e-3)

    app.set(motion="rigid")
    app.register()
    assert 'A region to correct does not go with "What may move: rigid"' in app.message
    app.viewer.layers.remove(region)
    app.click("Swap")
    assert [choice.limit for choice in app.state.pair.choices] == [None, None]
