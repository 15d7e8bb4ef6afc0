"""Diffeomorphic image registration by Lagrangian LDDMM.

The names in `__all__` are the public interface. Every module but `core` is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_laglddmm import core
    from napari_laglddmm.api import iterate, register, register_series
    from napari_laglddmm.errors import InputError
    from napari_laglddmm.images.image import Image
    from napari_laglddmm.io.images import read_image
    from napari_laglddmm.io.incoming import write_image
    from napari_laglddmm.io.settings_file import load_settings, save_settings
    from napari_laglddmm.jobs.series.result import load_series
    from napari_laglddmm.settings import Settings
    from napari_laglddmm.solver.result import Result
    from napari_laglddmm.transforms.transform import Transform, load_transform

__all__ = [
    "Image",
    "InputError",
    "Result",
    "Settings",
    "Transform",
    "core",
    "iterate",
    "load_series",
    "load_settings",
    "load_transform",
    "read_image",
    "register",
    "register_series",
    "save_settings",
    "write_image",
]

# Imported on first use, so that napari's start and `laglddmm --help` do not wait for numba.
_HOMES = {
    "Image": "images.image",
    "InputError": "errors",
    "Result": "solver.result",
    "Settings": "settings",
    "Transform": "transforms.transform",
    "load_transform": "transforms.transform",
    "load_series": "jobs.series.result",
    "load_settings": "io.settings_file",
    "save_settings": "io.settings_file",
    "read_image": "io.images",
    "write_image": "io.incoming",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "core":
        return import_module(f"{__name__}.core")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
