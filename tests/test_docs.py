"""The examples in the docs run, and the docs name everything public."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import texture

import napari_laglddmm
from napari_laglddmm import Settings, api, settings, write_image
from napari_laglddmm.cli import main
from napari_laglddmm.images import image

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, workspace):
    scope = {}
    for block in blocks(page, "python"):
        exec(block, scope)
    assert scope["result"].folds == 0


def test_command_examples_run(workspace):
    page = ROOT / "docs" / "commands.md"
    for name, text in zip(("points.csv", "pairs.csv"), blocks(page, "csv"), strict=True):
        (workspace / name).write_text(text)
    write_image(np.stack([np.roll(texture((32, 32)), shift, 0) for shift in range(3)]), "stack.tif")
    lines = [
        line for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()
    ]
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * len(lines)
    assert {line.split()[1] for line in lines} == {"register", "apply", "export", "series", "batch"}


@pytest.mark.parametrize("module", [api, image, settings])
def test_docstring_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)


def test_everything_public_is_documented():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [
        name
        for name in [*napari_laglddmm.__all__, *Settings.model_fields]
        if f"`{name}" not in reference
    ] == []


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
