"""Loads the kernels before the first click needs them."""

import threading

import dask.array as da
import numpy as np
from napari.layers import Vectors

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.canvas.frames import PreviewImages
from napari_laglddmm.gui.state.background import WARMING_UP, BackgroundTask
from napari_laglddmm.images.image import Image
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.quality.figures import measure
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs

_SIDES = {2: 40, 3: 20}
_is_done = threading.Event()


def warm_up(controller: Controller) -> None:
    """Register a tiny synthetic pair in 2D and in 3D. Any other task ends this one."""
    if not _is_done.is_set() and controller.runner.task is None:
        first = controller.state.pair.ndim
        controller.runner.start(lambda task: _rehearse(task, first), WARMING_UP)


def _rehearse(task: BackgroundTask, first: int) -> None:
    # The first of each of these imports much. Layers are made by the window's thread alone.
    task.deliver(Vectors, np.ones((1, 2, 2)))
    da.zeros(1).compute()
    for ndim in sorted(_SIDES, key=lambda ndim: ndim != first):
        places = np.indices((_SIDES[ndim],) * ndim, np.float32)
        inputs = Inputs(*(Image(np.sin(places / 2 + shift).prod(0)) for shift in (0, 0.3)))
        for distance in ("auto", "ssd"):
            settings = Settings(max_iterations=2, distance=distance)
            result = Registration(inputs, settings, task.context).finish()
            PreviewImages(inputs).preview(result)
            measure(result)
    _is_done.set()
