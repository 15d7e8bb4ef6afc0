"""Blocks on threads."""

import dask
from dask.cache import Cache

from napari_laglddmm.numerics.compiled.threads import run_tasks


def test_a_dask_cache_does_not_repeat_earlier_results():
    with Cache(1e8), dask.config.set(num_workers=2):
        assert run_tasks([lambda: 1, lambda: 2]) == [1, 2]
        assert run_tasks([lambda: "a", lambda: "b"]) == ["a", "b"]
