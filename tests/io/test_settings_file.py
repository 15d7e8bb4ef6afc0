"""Settings as JSON."""

import pytest

from napari_laglddmm import InputError, Settings, load_settings, save_settings


def test_settings_files(tmp_path):
    path, settings = tmp_path / "s.json", Settings.from_preset("paper-pet", alpha=3)
    save_settings(settings, path)
    text = path.read_text()
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_text(text, encoding=encoding)
        assert load_settings(path) == settings
    for bad, message in (
        (text.replace('"version": 1', '"version": 9'), "newer"),
        (text[:50], "damaged"),
        (text.replace("3.0", "-3"), "alpha must be"),
        ("[]", "is not a"),
    ):
        path.write_text(bad)
        with pytest.raises(InputError, match=message):
            load_settings(path)
