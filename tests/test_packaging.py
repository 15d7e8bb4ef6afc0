"""What an index page shows, and what the package declares."""

import ast
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from hatchling.metadata.core import ProjectMetadata
from hatchling.plugin.manager import PluginManager

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
@pytest.mark.parametrize(
    "remote", [None, "https://secret@github.com/a/b.git", "git@github.com:a/b"]
)
def test_the_description_has_no_link_that_leads_nowhere(tmp_path, remote):
    for name in ("README.md", "pyproject.toml", "hatch_build.py", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    for words in (["init", "-q"], ["remote", "add", "origin", remote]) if remote else ():
        subprocess.run(["git", *words], cwd=tmp_path, check=True)
    core = ProjectMetadata(str(tmp_path), PluginManager()).core
    links = re.findall(r"(!?)\[[^\]]*\]\(([^)]*)\)", core.readme)
    assert {(mark, link.split("/a/b/")[0]) for mark, link in links} == (
        {("!", "https://raw.githubusercontent.com"), ("", "https://github.com")}
        if remote
        else set()
    )
    assert core.urls.get("Source Code") == (remote and "https://github.com/a/b")


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = project["dependencies"] + project["optional-dependencies"]["cluster"]
    declared, imported = {re.match(r"[\w-]+", line)[0].lower() for line in lines}, set()
    for path in (ROOT / "napari_laglddmm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", each.name) for each in node.names]
                imported.update(name.split(".")[0] for name in names)
    makers, others = (
        packages_distributions(),
        imported - {*sys.stdlib_module_names, "napari_laglddmm"},
    )
    assert [n for n in others if declared.isdisjoint(map(str.lower, makers[n]))] == []
