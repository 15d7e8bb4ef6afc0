"""The lessons as they are written, then real pairs one after another, with a real mouse and keys.

The screenshots are left in pytest's temporary folder.
"""

import os
import shutil

import numpy as np
import pytest
from gui.user import User
from qtpy.QtWidgets import QApplication

from napari_laglddmm.gui.demo import open_demo
from napari_laglddmm.gui.state.lessons import LESSONS
from napari_laglddmm.gui.state.pair import SIDES
from napari_laglddmm.io.annotations.points import read_points

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(
        not shutil.which("xdotool") or "xvfb" not in os.environ.get("XAUTHORITY", ""),
        reason="moves the pointer, so it needs xdotool and a screen of its own from xvfb-run",
    ),
]


@pytest.fixture
def user(make_napari_viewer, monkeypatch, tmp_path):
    viewer = make_napari_viewer(show=True)
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    (widget,) = open_demo("c_shape").window.dock_widgets.values()
    return User(viewer, widget, tmp_path)


def load(user, key):
    user.pick(user.widget.job.demos, LESSONS[key].title)
    user.wait()


def register(user, name, button="Register"):
    user.press(button)
    return user.look(name), user.state.run.figures


def magenta(picture):
    """Return the share of the left half that is magenta, and of the right."""
    found = (picture[..., 0] > 200) & (picture[..., 1] < 80) & (picture[..., 2] > 200)
    return [half.mean() for half in np.array_split(found, 2, axis=1)]


def test_the_c_shape_lesson(user):
    start = user.look("start")
    assert user.widget.window().size() == QApplication.primaryScreen().availableSize()
    assert start.any()
    assert not start[:, [0, -1]].any()
    assert register(user, "c")[1].grade == "good"
    user.section("Teach")
    user.press("Play the flow")
    user.until(lambda: user.viewer.dims.point[0] > 0.4)
    user.look("flow")
    user.press("End the flow")
    user.press("Present")
    user.widget.window().activateWindow()
    for key in ("a", "Down", "Left"):
        user.do("key", key)
        user.wait()
    user.look("presentation")
    assert (user.state.scene.shown.picture, user.state.scene.frame.result.level) == ("All four", 3)
    user.do("key", "Escape")
    user.section("More settings")
    user.type_in(user.widget.settings.controls["time_intervals"], "0")
    register(user, "stationary")
    assert len(user.state.run.result.velocity) == 1

    load(user, "few_steps")
    solved, exact = magenta(register(user, "few_steps")[0])
    assert exact > 4 * solved
    user.type_in(user.widget.settings.controls["time_steps"], "auto")
    assert max(magenta(register(user, "auto_steps")[0])) < exact / 2

    load(user, "small_alpha")
    picture, figures = register(user, "folds")
    assert (figures.grade, max(magenta(picture)) > 0.02) == ("failed", True)
    picture, figures = register(user, "mended", "Use automatic alpha and steps")
    assert (figures.folds, max(magenta(picture))) == (0, 0)


def test_the_pet_lesson(user):
    def walls(picture):
        below_captions = picture[picture.shape[0] * 2 // 5 :]
        return [np.percentile(half, 99) for half in np.array_split(below_captions, 2, axis=1)]

    load(user, "intensity_pet")
    warped, reference = walls(register(user, "intensity")[0])
    assert warped > 1.2 * reference
    user.pick(user.widget.settings.controls["model"].native, "mass")
    warped, reference = walls(register(user, "mass")[0])
    assert warped == pytest.approx(reference, rel=0.05)
    load(user, "gated_pet")
    user.press("Register")
    user.look("gates")
    assert [tile.caption.split()[-1] for tile in user.state.scene.tiles] == [
        "noisy",
        "blurred",
        "sharp",
    ]


def test_four_real_pairs_in_one_viewer(user, data):
    widget, layers = user.widget, user.viewer.layers

    def open_pair(folder, names):
        for button, name in zip(widget.inputs.open_buttons.values(), names, strict=True):
            user.answer(button, data / folder / name)

    def landmarks(folder):
        files = (data / folder / f"{role}_landmarks.csv" for role in ("template", "reference"))
        return [read_points(path).values for path in files]

    def mean_miss(folder):
        start, end = landmarks(folder)
        return np.linalg.norm(
            user.state.run.result.transform.apply_points(start) - end, axis=1
        ).mean()

    open_pair("brain", ["na02.nii.gz", "na01.nii.gz"])
    user.press("Overlay")
    before = user.look("brain_before")
    after, figures = register(user, "brain")
    assert (figures.grade, np.ptp(after, axis=2).mean() < np.ptp(before, axis=2).mean() / 3) == (
        "good",
        True,
    )
    user.section("Apply to other layers")
    user.answer(widget.apply.open_button, data / "brain" / "na02_labels.nii.gz")
    user.press("Apply")
    user.look("brain_labels")
    moved, given = (layers[f"na02_labels{ending}"].data for ending in (" warped", ""))
    assert set(np.unique(moved)) <= set(np.unique(given))
    before = user.viewer.dims.point
    user.drag(*(layers["three planes"].data_to_world((0, y, 150)) for y in (500, 520)))
    assert user.viewer.dims.point[0] > before[0]
    assert user.viewer.dims.point[1] == before[1]
    user.section("Apply to other layers", is_open=False)

    open_pair("lung", ["template.mha", "reference.mha"])
    user.section("Guide and correct")
    for role, side in SIDES.items():
        user.pick(widget.guide.side, f"the {side} image")
        user.answer(widget.guide.open_button, data / "lung" / f"{role}_mask.mha")
    register(user, "lung")
    assert mean_miss("lung") < 1.6

    open_pair("histology", ["template.jpg", "reference.jpg"])
    register(user, "histology")
    assert mean_miss("histology") < 8
    for view in ("Checker", "Side by side"):
        user.press(view)
        user.look(f"histology_{view}")

    open_pair("hands", ["template.mha", "reference.mha"])
    register(user, "hands")
    unguided = mean_miss("hands")
    user.press("Add landmark pairs")
    inputs = user.state.run.request.inputs
    for pair in zip(*(points[:3] for points in landmarks("hands")), strict=True):
        for role, point in zip(("template", "reference"), pair, strict=True):
            index = np.linalg.solve(getattr(inputs, role).affine, [*point, 1])[:2]
            user.point_on_canvas(layers[f"view: {role}"].data_to_world(index))
            user.do("click", 1)
        user.wait()
    user.look("hands_landmarks")
    assert (widget.guide.pairs.count(), mean_miss("hands") < unguided) == (3, True)
    assert sum(layer.name.endswith("warped") for layer in layers) == 5
