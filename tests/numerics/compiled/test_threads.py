"""Blocks on threads."""

import os
import subprocess
import sys
import threading
import time
from functools import partial

import dask
import pytest
from dask.cache import Cache

from napari_laglddmm.numerics.compiled.threads import run_tasks


def test_a_dask_cache_does_not_repeat_earlier_results():
    with Cache(1e8), dask.config.set(num_workers=2):
        assert run_tasks([lambda: 1, lambda: 2]) == [1, 2]
        assert run_tasks([lambda: "a", lambda: "b"]) == ["a", "b"]


FORKING = """
import multiprocessing, time, dask, dask.array
from napari_laglddmm.numerics.compiled.threads import run_tasks
def job():
    return len(run_tasks([lambda: time.sleep(0.05)] * 2)) + int(dask.array.ones(4, chunks=1).sum())
dask.config.set(num_workers=2)
job()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(job).get(60))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_gets_threads_of_its_own():
    assert subprocess.check_output([sys.executable, "-c", FORKING]).split() == [b"6"]


def test_a_thread_that_is_held_up_leaves_its_share_to_the_other():
    is_released = threading.Event()
    tasks = [lambda: is_released.wait(20), lambda: 1, lambda: 2, is_released.set]
    with dask.config.set(num_workers=2):
        assert run_tasks(tasks) == [True, 1, 2, None]


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_on_either_thread_ends_the_tasks_and_is_raised(failing):
    both, done = threading.Barrier(2), []

    def task(number):
        if number < 2:
            both.wait(20)
        done.append(1 / (number - failing))
        time.sleep(0.01)

    with dask.config.set(num_workers=2), pytest.raises(ZeroDivisionError):
        run_tasks([partial(task, number) for number in range(200)])
    assert len(done) < 199
