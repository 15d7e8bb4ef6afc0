"""Loads the kernels before the first click needs them."""

import threading
from contextlib import suppress

import dask.array as da
import numpy as np
from napari.layers import Vectors

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.canvas.frames import PreviewImages
from napari_laglddmm.gui.state.background import WARMING_UP, BackgroundTask
from napari_laglddmm.images.image import Image
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.quality.figures import measure
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs

_SIDES = {2: 40, 3: 20}
_CHOOSE_KERNELS = ("model", "scheme", "image_model", "optimizer", "precision")
_is_done = threading.Event()


def warm_up(controller: Controller) -> None:
    """Register tiny synthetic pairs, first as the form asks. Any other task ends this one."""
    if not _is_done.is_set() and controller.runner.task is None:
        first, asked = controller.state.pair.ndim, Settings()
        with suppress(InputError):
            asked = controller.state.settings.checked()
        controller.runner.start(lambda task: _rehearse(task, first, asked), WARMING_UP)


def _rehearse(task: BackgroundTask, first: int, asked: Settings) -> None:
    # The first of each of these imports much. Layers are made by the window's thread alone.
    task.deliver(Vectors, np.ones((1, 2, 2)))
    da.zeros(1).compute()
    own = {name: getattr(asked, name) for name in _CHOOSE_KERNELS}
    for ndim in sorted(_SIDES, key=lambda ndim: ndim != first):
        places = np.indices((_SIDES[ndim],) * ndim, np.float32)
        inputs = Inputs(*(Image(1 + np.sin(places / 2 + shift).prod(0)) for shift in (0, 0.3)))
        for options in [own] * (ndim == first) + [{}]:
            result = Registration(
                inputs, Settings(max_iterations=2, **options), task.context
            ).finish()
            PreviewImages(inputs).preview(result)
            measure(result)
    _is_done.set()
