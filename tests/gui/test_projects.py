"""A project comes back whole, wherever its folder goes."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import ball, radius, warped_pair

from napari_laglddmm import Image, write_image

pytestmark = pytest.mark.windowless


def reopen(app, path):
    app.viewer.layers.clear()
    app.wait()
    app.state.settings.reset()
    app.will_answer(path)
    app.click("Open a project…")


@pytest.fixture
def project(app, tmp_path):
    """A file that was moved by hand, an image in memory, a mask, landmarks and three runs."""
    template, reference, _ = warped_pair()
    write_image(Image(template, (2, 3), unit="um"), tmp_path / "work" / "data" / "a.nrrd")
    app.will_answer(tmp_path / "work" / "data" / "a.nrrd")
    app.widget.inputs.open_buttons["template"].click()
    app.wait()
    place = {"scale": (2, 3), "units": "um"}
    app.viewer.layers["a"].rotate = 3
    app.viewer.add_image(reference, name="<b>", colormap="green", **place)
    app.set(motion="rigid")
    app.register()
    app.region("leave out").layer = app.viewer.add_labels(
        radius((48, 56)) < 4, name="hole", **place
    )
    for role in ("template", "reference"):
        app.widget.guide.points[role].layer = app.viewer.add_points([[9, 12]], name=role, **place)
    app.set(motion="deformable", alpha=2.0, landmark_weight=0.0)
    app.register()
    app.widget.measure.labels["template"].layer = app.viewer.layers["hole"]
    app.click("Measure regions")
    app.region("correct on its own")
    app.click("Paint the region")
    app.viewer.layers.selection.active.data[10:40, 10:40] = 1
    app.register()
    app.viewer.add_image(np.eye(4), name="unrelated", units="um")
    path = app.save("Save project…", tmp_path / "work" / "p.laglddmm-project")
    assert app.message.endswith("These layers are no part of it: unrelated.")
    return path


def test_all_comes_back_after_the_folder_has_moved(app, project, tmp_path):
    def seen():
        state, layers = app.state, app.viewer.layers
        names = ("a", "<b>", "hole", "template", "a warped", "hole warped", "<b> correction")
        return {
            "layers": [
                (layers[n].data, layers[n].data_to_world((1, 2)), layers[n].units) for n in names
            ],
            "runs": [(run.number, run.figures, run.curve) for run in state.runs],
            "rest": [app.verdict, state.settings.values, state.pair.guides(), state.table.columns],
            "look": layers["<b>"].colormap.name,
        }

    before = seen()
    with zipfile.ZipFile(project) as archive:
        assert "layers/0.npy" not in archive.namelist()
    project.parent.rename(tmp_path / "moved")
    reopen(app, tmp_path / "moved" / project.name)
    np.testing.assert_equal(seen(), before)
    app.click("Undo: back to run 2")
    earlier = app.state.run.result.transform.displacement().data
    np.testing.assert_array_equal(app.register().result.transform.displacement().data, earlier)

    app.save("Save project…", tmp_path / "moved" / project.name)
    source = tmp_path / "moved" / "data" / "a.nrrd"
    write_image(Image(warped_pair(seed=4)[0], (2, 3), unit="um"), source)
    reopen(app, tmp_path / "moved" / project.name)
    assert app.message.startswith(f"Changed since the project was saved: {source}")
    assert "have changed" in app.verdict
    source.unlink()
    reopen(app, tmp_path / "moved" / project.name)
    assert ("missing: data/a.nrrd" in app.message, len(app.viewer.layers)) == (True, 0)


def test_each_stacks_result_comes_back(app, tmp_path):
    frames = np.stack([ball((32, 32), 6, (16, x)) for x in (13, 16, 19)])
    app.viewer.add_image(frames, name="first")
    app.set(motion="translation")
    app.register_series()
    app.widget.apply.layer.layer = app.viewer.add_points([[2, 16, 19.0]], name="dot")
    app.click("Apply")
    verdict, warped = app.verdict, app.layer("registered").data
    app.widget.series.layer.layer = app.viewer.add_image(frames[1:], name="second")
    app.register_series()
    reopen(app, app.save("Save project…", tmp_path / "p.laglddmm-project"))
    assert (app.state.job, "2 frames" in app.verdict) == ("series", True)
    app.widget.series.layer.layer = app.viewer.layers["first"]
    app.wait()
    assert app.verdict == verdict
    for name in ("first registered", "view: after"):
        np.testing.assert_array_equal(app.layer(name).data, warped)
    np.testing.assert_allclose(app.layer("dot warped").data, [[2, 16, 13]], atol=0.05)


def test_a_result_is_saved_though_its_image_was_deleted(app, tmp_path):
    _, reference = app.add_pair()
    warped = app.register().result.warped.data
    app.viewer.layers.remove(reference)
    reopen(app, app.save("Save project…", tmp_path / "p.laglddmm-project"))
    np.testing.assert_array_equal(app.layer("warped").data, warped)


def test_a_bad_file_is_named_and_no_code_in_it_runs(app, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    def changed(name, write):
        with zipfile.ZipFile(good) as old, zipfile.ZipFile(bad, "w") as new:
            for entry in old.namelist():
                with new.open(entry, "w") as file:
                    write(file) if entry == name else file.write(old.read(entry))
        reopen(app, bad)
        assert len(app.viewer.layers) == 0
        return app.message

    def document(**changes):
        with zipfile.ZipFile(good) as archive:
            text = json.dumps(json.loads(archive.read("project.json")) | changes)
        return changed("project.json", lambda file: file.write(text.encode()))

    app.add_pair((16, 18))
    app.register()
    good, bad = app.save("Save project…", tmp_path / "p.laglddmm-project"), tmp_path / "bad"
    assert "damaged" in changed("layers/0.npy", lambda file: np.save(file, np.array([Trap()])))
    assert not (tmp_path / "sprung").exists()
    assert "newer than this release" in document(version=2)
    assert "damaged: job" in document(job="__import__('os')")
    assert "damaged" in document(layers=[])
    bad.write_bytes(good.read_bytes()[:-200])
    reopen(app, bad)
    assert "damaged: it ends early" in app.message


def test_a_project_of_version_1_opens_whole(app):
    folder = Path(__file__).parents[1] / "promises" / "fixtures" / "project-1"
    reopen(app, folder / "work.laglddmm-project")
    state, layers = app.state, app.viewer.layers
    assert (app.message[:6], len(state.runs), state.is_outdated) == ("Opened", 2, False)
    assert state.pair.guides()[:2] == ["landmarks", "a start from run 1"]
    with np.load(folder / "then.npz") as then:
        np.testing.assert_allclose(layers["moving warped"].data, then["warped"], atol=1e-4)
        np.testing.assert_array_equal(layers["cell warped"].data, then["labels"])
        np.testing.assert_allclose(layers["frames registered"].data, then["frames"], atol=1e-4)
        np.testing.assert_allclose(state.table.columns["mean_displacement"], then["moved"], 1e-4)


def test_a_result_of_an_image_that_has_moved_since_is_not_measured_after_reopening(app, tmp_path):
    template, _ = app.add_pair()
    app.set(max_iterations=2)
    app.register()
    template.scale = (2, 2)
    reopen(app, app.save("Save project…", tmp_path / "p.laglddmm-project"))
    part = app.viewer.add_labels(radius((48, 56)) < 9, scale=(2, 2))
    app.widget.measure.labels["template"].layer = part
    app.click("Measure regions")
    assert (app.state.table, "another spacing" in app.message) == (None, True)
