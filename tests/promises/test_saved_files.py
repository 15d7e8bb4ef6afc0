"""Files that a release saved open whole and do what they did. So do the paper's presets."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from napari_laglddmm import Image, Settings, load_series, load_settings, load_transform, register
from napari_laglddmm.images.space import Space
from napari_laglddmm.transforms.verdict import load_verdict, save_verdict

FIXTURES = Path(__file__).parent / "fixtures"


def saved(pattern):
    paths = sorted(FIXTURES.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize(
        "path", paths, ids=lambda path: f"{path.parent.name}/{path.stem}"
    )


@saved("*.laglddmm")
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_transform_does_what_it_did(path, saved_again, tmp_path):
    transform = load_transform(path)
    if saved_again:
        transform.save(tmp_path / "again.laglddmm")
        transform = load_transform(tmp_path / "again.laglddmm")
    with np.load(path.with_suffix(".npz")) as then:
        template, points = then["template"], then["points"]
        assert np.abs(then["moved"] - points).max() > 0.2
        np.testing.assert_allclose(transform.apply(template), then["warped"], atol=0.02)
        np.testing.assert_array_equal(transform.apply_labels(template // 64), then["labels"])
        for name, part in {
            "moved": transform,
            "moved_back": transform.inverse,
            "half_way": transform.at(0.5),
        }.items():
            np.testing.assert_allclose(part.apply_points(points), then[name], atol=1e-4)
    with zipfile.ZipFile(path) as archive:
        document = json.loads(archive.read("transform.json"))
    assert document["settings"].items() <= transform.settings.model_dump().items()
    for fields, record in zip(document["history"], transform.history, strict=True):
        assert {**fields, "shape": tuple(fields["shape"])}.items() <= vars(record).items()


@saved("*.series")
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_series_does_what_it_did(path, saved_again, tmp_path):
    series = load_series(path)
    if saved_again:
        series.save(tmp_path / "again.laglddmm")
        series = load_series(tmp_path / "again.laglddmm")
    with np.load(path.with_suffix(".npz")) as then:
        assert np.abs(then["moved"] - then["points"]).max() > 0.2
        np.testing.assert_allclose(series.apply(then["frames"]), then["warped"], atol=0.52)
        for name, part in {"moved": series, "moved_back": series.inverse}.items():
            np.testing.assert_allclose(part.apply_points(then["points"]), then[name], atol=1e-4)
        assert list(series.notes) == then["notes"].tolist()
        assert [verdict.grade for verdict in series.verdicts] == then["grades"].tolist()


@saved("paper-*.json")
def test_a_paper_preset_is_what_it_was(path):
    settings = load_settings(path)
    assert json.loads(path.read_text())["settings"].items() <= settings.model_dump().items()
    assert settings == Settings.from_preset(path.stem)
    with np.load(path.with_name("paper.npz")) as then:
        result = register(
            then["template"], then["reference"], settings, precision="float64", max_iterations=2
        )
        assert result.objective == pytest.approx(then[path.stem], rel=1e-4)


def test_version_1_files_still_open():
    expected = json.loads((FIXTURES / "v1_expected.json").read_text())
    transform = load_transform(FIXTURES / "v1.laglddmm")
    np.testing.assert_allclose(
        transform.apply_points(expected["points"]), expected["moved"], atol=1e-4
    )
    assert len(transform.history) == expected["records"]
    saved = json.loads((FIXTURES / "v1_settings.json").read_text())["settings"]
    assert saved.items() <= load_settings(FIXTURES / "v1_settings.json").model_dump().items()


@saved("*.verdict.npz")
def test_a_verdict_of_an_unfinished_job_opens(path, tmp_path):
    space = Space.of(Image(np.zeros((24, 24))))
    verdict = load_verdict(path, space)
    assert (verdict.grade, verdict.codes) == ("check", ("unknown",))
    assert verdict.reasons[0].startswith("The template was moved far")
    save_verdict(verdict, tmp_path / "again.npz")
    again = load_verdict(tmp_path / "again.npz", space)
    assert again.codes == verdict.codes
    np.testing.assert_array_equal(again.doubt.data, verdict.doubt.data)


def test_a_settings_file_of_version_2_opens():
    expected = Settings(motion="affine", along=1, regularizer="incompressible")
    assert load_settings(FIXTURES / "settings-2" / "limits.json") == expected
