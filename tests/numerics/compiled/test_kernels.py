"""The kernels' disk cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import napari_laglddmm

pytestmark = pytest.mark.slow
PROGRAM = """
import numpy as np
from napari_laglddmm.numerics import grids
points = grids.move_points(np.eye(4), np.ones((1, 4)))
print(points[0, 0], sum(grids._move.compiled(ndim=3).stats.cache_hits.values()))
"""


def test_an_edit_to_inlined_code_reaches_a_cached_kernel(tmp_path):
    package = tmp_path / "napari_laglddmm"
    source = Path(napari_laglddmm.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))

    def run():
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, text=True
        ).split()

    assert [run(), run()] == [["1.0", "0"], ["1.0", "1"]]
    cells = package / "numerics" / "compiled" / "points.py"
    cells.write_text(cells.read_text().replace("return [x + matrix", "return [x + x + matrix"))
    assert run() == ["2.0", "0"]


def test_kernels_run_where_no_folder_may_be_written(tmp_path):
    package = tmp_path / "napari_laglddmm"
    source = Path(napari_laglddmm.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops even root.
    for folder in [tmp_path, *filter(Path.is_dir, list(package.rglob("*")))]:
        (folder / "__pycache__").touch()
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment["HOME"] = str(tmp_path / "__pycache__")
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment)
    assert output.split() == [b"1.0", b"0"]


@pytest.mark.parametrize(
    "change",
    [
        "def full(*_): raise OSError(28, 'No space left')\ncaching.IndexDataCacheFile.save = full",
        "del cpu.CPUTargetOptions.__bases__[0].no_cfunc_wrapper",
    ],
    ids=["a full disk", "an option that numba has dropped"],
)
def test_kernels_run_in_spite_of(change, tmp_path):
    program = f"from numba.core import caching, cpu\n{change}{PROGRAM}"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment)
    assert output.split() == [b"1.0", b"0"]
