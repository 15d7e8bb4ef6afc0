"""Folders stay small enough to take in at a glance."""

from pathlib import Path

import napari_laglddmm


def test_no_folder_has_more_than_a_dozen_modules():
    folders = {path.parent for path in Path(napari_laglddmm.__file__).parent.rglob("*.py")}
    counts = {folder.name: len(list(folder.glob("[!_]*.py"))) for folder in folders}
    assert {name: count for name, count in counts.items() if count > 12} == {}
