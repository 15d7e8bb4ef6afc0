"""The demo images, and the settings that come with them."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import removed

from napari_laglddmm import InputError, read_image, register, register_series
from napari_laglddmm.samples import SAMPLES, cardiac, mouse

pytestmark = pytest.mark.slow

PAIRS = ["c_shape", "gaussian", "cardiac_pet"]


@pytest.mark.parametrize("key", PAIRS)
def test_each_pair_registers_with_its_own_settings(key):
    template, reference = SAMPLES[key].make()
    result = register(template, reference, **SAMPLES[key].settings)
    assert removed(result.warped, template, reference) > 0.99
    assert (result.folds, result.verdict.grade) == (0, "good")
    if result.settings.model == "mass":
        assert [template.data.sum(), result.warped.data.sum()] == pytest.approx(
            [reference.data.sum()] * 2, rel=1e-5
        )


@pytest.mark.parametrize("key", PAIRS)
def test_the_files_hold_the_same_pairs(key):
    for role, image in zip(("template", "reference"), SAMPLES[key].make(), strict=True):
        saved = read_image(Path(__file__).parents[2] / "sample_data" / f"{key}_{role}.nii.gz")
        np.testing.assert_allclose(saved.data, image.data, atol=1e-4)
        assert saved.spacing == image.spacing


def test_the_ventricles_known_motion_is_recovered():
    template, reference = cardiac.pair()
    transform = register(template, reference, **SAMPLES["cardiac_pet"].settings).transform
    wall = np.argwhere(template.data > 0.4 * template.data.max()) * cardiac.SPACING
    truth = cardiac.to_diastole(wall)
    assert np.linalg.norm(wall - truth, axis=1).mean() > 5
    assert np.linalg.norm(transform.apply_points(wall) - truth, axis=1).mean() < 1


@pytest.mark.long
def test_the_corrected_sum_of_the_gates_is_sharp_and_keeps_its_activity():
    (gates,) = cardiac.series()
    total = register_series(gates, **SAMPLES["cardiac_pet"].settings).sum.data
    assert total.sum(dtype=float) == pytest.approx(gates.data.sum(dtype=float), rel=1e-5)
    assert removed(total, gates.data.sum(0), 8 * cardiac.gate(0.0, 99)) > 0.97


@pytest.mark.long
def test_the_gated_demos_sum_is_nearer_the_truth_than_one_gate_or_the_plain_sum():
    (gates,) = SAMPLES["gated_pet"].make()
    series, truth = register_series(gates, **SAMPLES["gated_pet"].settings), cardiac.gate(0.0, 99)
    corrected, gate, plain = (
        np.linalg.norm(each / each.sum() - truth / truth.sum())
        for each in (series.sum.data, gates.data[0], gates.data.sum(0))
    )
    assert corrected < 0.8 * gate < 0.6 * plain


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A server on loopback with a small stand-in for the mouse file."""
    volume = np.arange(24.0).reshape(2, 3, 4)
    scipy.io.savemat(
        tmp_path / "m.mat", {"dataT": volume, "dataR": 2 * volume, "omega": [0, 2, 0, 6, 0, 12]}
    )
    httpd = HTTPServer(("127.0.0.1", 0), partial(Quiet, directory=tmp_path))
    threading.Thread(target=httpd.serve_forever, args=(0.02,)).start()
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr(mouse, "URL", f"http://127.0.0.1:{httpd.server_port}/m.mat")
    monkeypatch.setattr(
        mouse, "SHA256", hashlib.sha256((tmp_path / "m.mat").read_bytes()).hexdigest()
    )
    monkeypatch.setattr(mouse.pooch, "os_cache", lambda _: tmp_path / "cache")
    yield httpd
    stop(httpd)


def stop(httpd):
    httpd.shutdown()
    httpd.server_close()


def test_the_mouse_is_downloaded_once(server):
    template, reference = mouse.pair()
    assert (template.data.shape, template.spacing, reference.data.max()) == (
        (2, 3, 4),
        (1, 2, 3),
        46,
    )
    stop(server)
    np.testing.assert_array_equal(mouse.pair()[0], template)


def test_offline_there_is_a_clear_message(server):
    stop(server)
    with pytest.raises(InputError, match=r"could not be downloaded.*internet connection"):
        mouse.pair()


def test_a_wrong_download_is_discarded(server, monkeypatch, tmp_path):
    monkeypatch.setattr(mouse, "SHA256", "0" * 64)
    with pytest.raises(InputError, match="wrong checksum"):
        mouse.pair()
    assert not list((tmp_path / "cache").iterdir())


def test_the_real_mouse_file_gives_the_papers_pair(data, monkeypatch):
    monkeypatch.setattr(mouse.pooch, "retrieve", lambda *_, **__: data / "paper" / "mice3D.mat")
    assert hashlib.sha256((data / "paper" / "mice3D.mat").read_bytes()).hexdigest() == mouse.SHA256
    template, expected = mouse.pair()[0], read_image(data / "paper" / "pet_template.mha")
    np.testing.assert_allclose(template.data, expected.data)
    assert template.spacing == pytest.approx(expected.spacing)
