"""What the canvas and the verdict show."""

import numpy as np
import pytest
from helpers import texture, tissue, warped_pair

from napari_laglddmm.gui.canvas.styles import FOLD_COLOUR


def colourfulness(overlay):
    return np.abs(overlay[..., 0].astype(float) - overlay[..., 1]).mean()


def test_comparisons_work_before_a_run_which_ends_on_the_match(app):
    app.add_pair()
    app.click("Overlay")
    before = app.layer("overlay").data
    assert app.button("Jacobian").isHidden()
    app.step()
    assert app.visible == {"a", "b", "a warped", "deformed grid", "velocity", "reference outline"}
    app.click("Resume")
    assert app.visible == {"a", "b", "a warped", "overlay"}
    after = app.layer("overlay").data
    assert colourfulness(after) < colourfulness(before) / 3

    app.click("Difference")
    assert np.median(np.abs(app.layer("difference").data - 128.0)) <= 2
    app.click("Checker")
    assert np.median(np.abs(app.layer("checker").data[..., 0] - after[..., 1].astype(int))) <= 2
    app.click("Blink")
    for expected, text in ((before, "Before"), (after, "After")):
        app.qtbot.waitUntil(lambda text=text: text in app.widget.views.key.text())
        np.testing.assert_array_equal(app.layer("blink").data, expected)


@pytest.mark.windowless
def test_a_matched_pair_of_other_tones_is_grey(app):
    template, reference, _ = warped_pair()
    app.viewer.add_image(np.clip(template, 0, None) ** 2)
    app.viewer.add_image(reference)
    app.register()
    assert colourfulness(app.layer("overlay").data) < 8


@pytest.mark.windowless
def test_marks_follow_their_buttons_and_the_layer_list(app):
    app.add_pair()
    app.register()
    for name, word in (
        ("Grid", "grid"),
        ("Arrows", "velocity"),
        ("Jacobian", "Jacobian"),
        ("Doubt", "doubt"),
    ):
        app.click(name)
        assert app.layer(word).visible
        app.layer(word).visible = False
        app.wait()
        assert not app.button(name).isChecked()
    app.viewer.layers.remove(app.layer("grid"))
    app.click("Grid")
    assert app.layer("grid").visible


def test_all_four_lie_apart_and_come_together_again(app):
    app.add_pair()
    app.register()
    app.click("All four")
    layers = [app.layer(word) for word in ("warped", "grid", "velocity", "Jacobian")]
    cells = [tuple(layer.extent.world.mean(0) // (48, 56)) for layer in layers]
    assert (cells, all(layer.visible for layer in layers)) == (
        [(0, 0), (0, 1), (1, 0), (1, 1)],
        True,
    )
    app.click("All four")
    assert {tuple(layer.extent.world.mean(0) // (48, 56)) for layer in layers} == {(0, 0)}


@pytest.mark.windowless
def test_side_by_side_shares_a_grey_scale_and_keeps_colour(app):
    template, reference, _ = warped_pair()
    app.viewer.add_image(2 * template, name="a")
    app.viewer.add_image(reference, name="b")
    app.register()
    app.click("Side by side")
    assert app.layer("view: reference").contrast_limits == app.layer("warped").contrast_limits
    assert app.layer("captions").data.max() == 1
    colour = (np.clip(reference, 0, 1)[..., None] * [250, 180, 90]).astype(np.uint8)
    app.choose(app.viewer.layers["a"], app.viewer.add_image(colour, rgb=True))
    app.click("Side by side")
    np.testing.assert_array_equal(app.layer("view: reference").data, colour)


@pytest.mark.windowless
def test_the_jacobians_colours_are_symmetric_and_its_bar_is_in_the_dock(app):
    app.add_pair()
    app.register()
    app.click("Jacobian")
    layer, bar = app.layer("Jacobian"), app.widget.views.bars["Jacobian"]
    fold, half, one, double = layer.colormap.map(
        np.array([-0.1, 0.5, 1, 2]) / layer.contrast_limits[1]
    )
    assert (one[3], half[3]) == pytest.approx((0, double[3]), abs=0.01)
    assert [colour[:3].argmax() for colour in (double, half)] == [0, 2]
    np.testing.assert_allclose(fold, FOLD_COLOUR)
    assert (bar.isHidden(), layer.colorbar.visible) == (False, False)


@pytest.mark.windowless
def test_the_grid_reads_on_white_and_on_black(app):
    app.add_pair()
    app.register()
    layer = app.layer("grid")
    colours = layer.colormap.map(layer.data.ravel())
    alpha, brightness = layer.opacity * colours[:, 3], colours[:, :3].mean(1)
    for ground in (0, 1):
        assert (alpha * np.abs(brightness - ground) > 0.3).mean() > 0.03


@pytest.mark.parametrize("view", ["Grid", "Side by side", "All four"])
@pytest.mark.first_case_only
def test_the_slice_stays_through_3d_and_rolled_axes(app, view):
    app.add_pair((16, 20, 24), scale=(2, 1, 1))
    app.register()
    app.click(view)
    dims, shown = app.viewer.dims, app.visible
    dims.point = (8, 7, 9)
    dims.ndisplay = 3
    assert app.visible == {"a", "b", "a warped"}
    dims.ndisplay = 2
    assert app.visible == shown
    for _ in range(4):
        hidden = dims.order[0]
        assert (dims.current_step[hidden], dims.nsteps[hidden]) == ((4, 16), (7, 20), (9, 24))[
            hidden
        ]
        dims.roll()


@pytest.mark.windowless
def test_the_curve_falls_across_levels(app):
    app.add_pair((96, 96))
    app.register()
    _, levels, shares = np.transpose(app.state.curve)
    ends = [shares[levels == level][-1] for level in np.unique(levels)]
    assert (shares[0], len(ends) > 2) == (1, True)
    assert ends[1:] == sorted(ends[1:], reverse=True)
    assert ends[-1] < 0.2
    np.testing.assert_array_equal(app.widget.plots.convergence.curve.getData()[1], shares)


@pytest.mark.windowless
def test_a_remedy_mends_the_result_and_goes_with_its_pair(app):
    image = tissue((128, 128))
    app.viewer.add_image(image[:, ::-1])
    app.viewer.add_image(image)
    assert app.register().figures.grade != "good"
    headline = app.widget.verdict.headline
    warning = headline.styleSheet()
    assert app.verdict.index("mirror") < app.verdict.index("Moved by")
    app.click("Allow a mirror image")
    assert (headline.text()[:4], headline.styleSheet() != warning) == ("Good", True)
    app.choose(*(app.viewer.add_image(texture((20, 20), seed)) for seed in (1, 2)))
    assert not app.state.settings.checked().mirror
