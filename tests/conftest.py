import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")
_TESTS, _CHEAP_FOLDERS = Path(__file__).parent, {"numerics", "io"}


def pytest_collection_modifyitems(items):
    """The quick subset takes the first case of a test that registers, and every case of others."""
    seen = set()
    for item in items:
        is_repeat = item.function in seen and not _CHEAP_FOLDERS & set(
            item.path.relative_to(_TESTS).parts
        )
        if item.get_closest_marker("first_case_only") and item.function in seen:
            item.add_marker("long")
        seen.add(item.function)
        is_long = item.get_closest_marker("long")
        if (
            is_repeat
            or is_long
            or {"data", "cluster", "make_napari_viewer"} & set(item.fixturenames)
        ):
            item.add_marker("slow")
        if {"cluster", "LocalCluster"} & {*item.fixturenames, *item.function.__code__.co_names}:
            item.add_marker("wine_fault")  # dask.distributed hangs there.


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection visits all that the tests have imported.


@pytest.fixture(scope="session")
def data():
    """The folder of real images, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("LAGLDDMM_DATA", default))
    if not folder.is_dir():
        pytest.skip("real data not found: set LAGLDDMM_DATA")
    return folder
