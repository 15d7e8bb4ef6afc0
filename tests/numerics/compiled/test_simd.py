"""Vector kernels: short runs, other processors, and the memory that is recycled."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from napari_laglddmm.numerics.compiled.recycling import recycled, recycling
from napari_laglddmm.numerics.compiled.vectors import add_scaled, dot
from napari_laglddmm.numerics.grids import move_points


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_short_run_neither_reads_nor_writes_beyond_its_end(dtype):
    for count in range(35):
        values, out = np.full((2, 40), np.nan, dtype)
        values[:count] = np.arange(count)
        assert dot(values[:count], values[:count]) == (np.arange(count) ** 2).sum()
        add_scaled(values[:count], 2.0, values[:count], out[:count])
        np.testing.assert_array_equal(out, 3 * values)
        points = np.ones((40, 4), dtype)
        move_points(2 * np.eye(4), points[:count])
        assert points[:, 0].tolist() == [2] * count + [1] * (40 - count)


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="C order"):
        move_points(np.eye(4), np.ones((6, 4))[::2])


def test_memory_is_recycled_only_when_no_view_of_it_is_left():
    with recycling():
        first = recycled((2**17,), "f4")
        address, view = first.ctypes.data, first[5:].reshape(-1, 1)
        del first
        second = recycled((2**17,), "f4")
        assert not np.shares_memory(second, view)
        del view
        assert recycled((2, 2**16), "i4").ctypes.data == address


PROGRAM = """
import sys
import numpy as np
from helpers import warped_pair
from napari_laglddmm import register
template, reference, _ = warped_pair((19, 22, 21), 1.5)
options = dict(alpha=0.1, levels=1, max_iterations=3, distance="lncc", prealign="none")
result = register(template, reference, **options)
figures = dict(objective=result.objective, grade=result.verdict.grade)
np.savez(sys.argv[1], warped=result.warped.data, **figures)
"""


@pytest.mark.long
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86's features")
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"], ids=["plain x86", "AVX2"])
def test_a_narrower_processor_gives_the_same_result(features, tmp_path, monkeypatch):
    narrow = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    narrow |= {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.check_call([sys.executable, "-c", PROGRAM, tmp_path / "a"], env=os.environ | narrow)
    monkeypatch.setattr(sys, "argv", ["", tmp_path / "b"])
    exec(PROGRAM, {})
    with np.load(tmp_path / "a.npz") as theirs, np.load(tmp_path / "b.npz") as ours:
        assert theirs["grade"] == ours["grade"]
        assert theirs["objective"] == pytest.approx(ours["objective"], rel=1e-3)
        np.testing.assert_allclose(theirs["warped"], ours["warped"], atol=2e-3)
