"""Landmarks, masks, turns and flips by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import tissue
from qtpy.QtWidgets import QApplication

from napari_laglddmm.gui.state.request import landmark_pairs, landmarks_of


def mouse(app, role, *indices, button=1):
    """Press at a voxel of an image's tile, drag through any others, and let go."""
    tile, viewer = app.layer(f"view: {role}"), app.viewer
    viewer.scene.camera.zoom = 4
    places = [np.array(tile.data_to_world(index)) for index in indices]
    if tile.ndim == 3:
        viewer.dims.set_point(0, places[0][0])
    event = SimpleNamespace(position=places[0], pos=4 * places[0], button=button, modifiers=())
    handler = viewer.mouse_drag_callbacks[-1](viewer, event)
    next(handler, None)
    for place in places[1:]:
        vars(event).update(type="mouse_move", position=place, pos=4 * place)
        next(handler, None)
    event.type = "mouse_release"
    next(handler, None)
    app.wait()


@pytest.mark.first_case_only
@pytest.mark.parametrize("shape", [(48, 56), (16, 40, 44)])
def test_pairs_are_clicked_dragged_and_removed_and_each_registers_again(app, shape):
    depth, scale = (5,) * (len(shape) - 2), (3, 2, 2)[-len(shape) :]
    app.add_pair(shape, scale=scale, units="mm")
    app.click("Add landmark pairs")
    mouse(app, "template", (*depth, 30, 30))
    mouse(app, "template", (*depth, 10, 12))
    assert (app.message, app.state.run) == ("Click point 1 on the fixed image.", None)
    mouse(app, "reference", (*depth, 11, 13))
    mouse(app, "reference", (*depth, 30, 31))
    mouse(app, "template", (*depth, 30, 30))
    mouse(app, "reference", (*depth, 30, 31), (*depth, 31, 33))
    mouse(app, "reference", (*depth, 20, 20), (*depth, 25, 20))  # This one pans.
    inputs, transform = app.state.run.request.inputs, app.state.run.result.transform
    points = (
        np.array([[(*depth, 10, 12), (*depth, 30, 30)], [(*depth, 11, 13), (*depth, 31, 33)]])
        * scale
    )
    np.testing.assert_allclose(
        [inputs.template_landmarks, inputs.reference_landmarks], points, atol=1e-4
    )
    assert len(app.state.runs) == 3
    miss = np.linalg.norm(transform.apply_points(points[0, 1]) - points[1, 1])
    assert app.widget.guide.pairs.item(1).text().strip() == f"2: {miss:.3g} mm"
    first, second = app.layer("a landmarks"), app.layer("b landmarks")
    assert list(first.text.values) == ["1", "2"]
    np.testing.assert_array_equal(first.face_color, second.face_color)
    assert not np.array_equal(*first.face_color)

    mouse(app, "template", (*depth, 10, 12), button=2)
    app.click("Done with landmarks")
    np.testing.assert_allclose(landmark_pairs(app.state.pair), points[:, 1:], atol=1e-4)
    np.testing.assert_allclose(second.data, [(*depth, 31, 33)], atol=1e-4)
    assert "have changed" not in app.verdict
    assert not any("view" in layer.name for layer in app.viewer.layers)


@pytest.mark.windowless
def test_the_users_own_points_are_copied_and_counted_in_plain_words(app):
    app.add_pair()
    given = {"template": [[9, 9], [30, 30]], "reference": [[10, 10]]}
    for role, points in given.items():
        app.widget.guide.points[role].layer = app.viewer.add_points(points, name=role)
    app.register()
    assert "the template has 2 and the reference 1" in app.message
    app.click("Add landmark pairs")
    mouse(app, "reference", (31, 31))
    assert len(app.state.run.request.inputs.reference_landmarks) == 2
    assert {role: app.viewer.layers[role].data.tolist() for role in given} == given


@pytest.mark.windowless
def test_another_pair_closes_the_landmark_tool(app):
    app.add_pair()
    callbacks = list(app.viewer.mouse_drag_callbacks)
    app.click("Add landmark pairs")
    app.add_pair(names="cd")
    assert (app.state.tool, app.viewer.mouse_drag_callbacks) == (None, callbacks)
    assert app.visible == set("abcd")


def test_painting_a_mask(app):
    app.add_pair(scale=(2, 3))
    app.register()
    app.region("leave out")
    app.click("Paint the region")
    mask = app.viewer.layers.selection.active
    assert (mask.name, mask.mode, mask is app.viewer.layers[-1]) == ("b mask", "paint", True)
    assert (tuple(mask.scale), app.layer("view: reference").visible) == ((2, 3), True)
    mask.paint((20, 20), 1)
    used = app.register().request.inputs.reference_mask.data
    assert (used[20, 20], used[40, 40]) == (False, True)
    assert not any("view" in layer.name for layer in app.viewer.layers)


@pytest.mark.parametrize(("text", "change"), [("Rotate 90°", np.rot90), ("Flip", np.fliplr)])
@pytest.mark.windowless
def test_turning_and_flipping_change_the_start_and_not_the_layer(app, text, change):
    image = tissue((64, 64))
    template = app.viewer.add_image(change(image).copy(), name="a")
    app.viewer.add_image(image, name="b")
    app.set(prealign="none")
    app.click(text)
    overlay = app.layer("overlay").data.astype(int)
    assert np.abs(overlay[..., 0] - overlay[..., 1]).max() <= 1
    transform = app.register().result.transform
    np.testing.assert_allclose(transform.apply(template.data), image, atol=1e-3)
    np.testing.assert_array_equal(template.data_to_world((1, 2)), (1, 2))
    app.click("Copy as script")
    scope = {"viewer": app.viewer}
    exec(QApplication.clipboard().text(), scope)
    np.testing.assert_allclose(scope["result"].warped.data, image, atol=1e-3)


@pytest.mark.windowless
def test_painting_out_keeps_what_a_mask_means_and_the_brush_is_put_down(app):
    app.add_pair()
    app.click("Paint the region")
    app.register()
    assert ("still empty" in app.message, app.viewer.layers[-1].mode) == (True, "paint")
    own = app.viewer.add_labels(np.tri(48, 56, 20, int), name="own")
    app.region("match", "reference").layer = own
    app.widget.guide.take_up("mask")
    mask = app.viewer.layers.selection.active
    assert (mask is own, mask.mode) == (False, "erase")
    np.testing.assert_array_equal(app.register().request.inputs.reference_mask.data, own.data)
    assert mask.mode == "pan_zoom"


def test_the_camera_finds_a_mask_in_another_unit(app):
    image = tissue((64, 64))
    app.viewer.add_image(image, name="b fixed", scale=(0.5, 0.5), units="um")
    app.viewer.add_image(image, name="a", scale=(5e-4, 5e-4), units="mm")
    app.click("Overlay")
    camera = app.viewer.scene.camera
    centre, zoom = camera.center, camera.zoom
    app.region("match", "template")
    app.click("Paint the region")
    assert camera.center == pytest.approx(centre)
    assert camera.zoom == pytest.approx(zoom * 0.95 / 0.88)  # The margins differ.


def test_landmarks_can_be_clicked_after_the_axes_are_rolled(app):
    app.add_pair((16, 20, 24))
    app.click("Add landmark pairs")
    app.viewer.dims.order = (1, 0, 2)
    app.wait()
    mouse(app, "template", (5, 6, 7))
    np.testing.assert_allclose(landmarks_of(app.state.pair, "template"), [(5, 6, 7)], atol=1e-4)
