"""The examples in the docs run, and the docs name everything public."""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import texture

import napari_laglddmm
from napari_laglddmm import Settings, core, write_image
from napari_laglddmm.cli import main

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
    assert scope["series"].notes == () if "series" in scope else scope["result"].folds == 0


def test_command_examples_run(workspace):
    page = ROOT / "docs" / "commands.md"
    for name, text in zip(("points.csv", "pairs.csv"), blocks(page, "csv"), strict=True):
        (workspace / name).write_text(text)
    write_image(np.stack([np.roll(texture((32, 32)), shift, 0) for shift in range(3)]), "stack.tif")
    write_image(np.tri(128, dtype=np.uint8), "labels.npy")
    lines = [
        line for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()
    ]
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * len(lines)
    commands = {"register", "apply", "export", "measure", "series", "batch"}
    assert {line.split()[1] for line in lines} == commands


PUBLIC = {name: getattr(home, name) for home in (napari_laglddmm, core) for name in home.__all__}


@pytest.mark.parametrize("name", [name for name, found in PUBLIC.items() if callable(found)])
def test_docstring_examples_run(name, workspace):
    found = PUBLIC[name]
    tests = doctest.DocTestFinder().find(found, globs=dict(vars(inspect.getmodule(found))))
    results = [doctest.DocTestRunner().run(test) for test in tests]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 0 or not inspect.isfunction(found)


def test_the_manual_builds_without_a_warning(tmp_path):
    command = ["-m", "sphinx", "-q", "-W", "--keep-going", "-c", "docs", ".", tmp_path]
    built = subprocess.run([sys.executable, *command], cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    reference = (tmp_path / "docs" / "api.html").read_text(encoding="utf-8")
    assert [name for name in PUBLIC if f'.{name}"' not in reference] == []
    assert 'href="internals.html#' in (tmp_path / "docs" / "method.html").read_text(
        encoding="utf-8"
    )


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
        for link in re.findall(r"\]\((?!http)([^)#\s]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
