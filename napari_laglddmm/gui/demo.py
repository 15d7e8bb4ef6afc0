"""`laglddmm demo`."""

from functools import partial

import napari
from qtpy import API_NAME  # noqa: F401  Fails here, and clearly, where there is no Qt binding.
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.contributions import sample_layers
from napari_laglddmm.samples import SAMPLES

_LAYOUT_MILLISECONDS = 200


def open_demo(key: str) -> napari.Viewer:
    """Return a viewer that shows a sample and the widget."""
    if key not in SAMPLES:
        raise InputError(f"There is no sample {key!r}. Choose from {', '.join(SAMPLES)}.")
    layers = sample_layers(key)
    viewer = napari.Viewer()
    for data, attributes, _ in layers:
        viewer.add_image(data, **attributes)
    viewer.window.add_plugin_dock_widget("napari-laglddmm", "Registration")
    screen = QApplication.primaryScreen().availableGeometry()
    viewer.window.set_geometry(*screen.getRect())
    # The canvas has its size only once the window is laid out, and a longer layer list narrows it.
    QTimer.singleShot(_LAYOUT_MILLISECONDS, partial(viewer.reset_view, margin=0.12))
    return viewer


def show_demo(key: str) -> None:
    """Open the demo, and return when its window is closed."""
    _viewer = open_demo(key)  # Unreferenced, the viewer would be collected.
    napari.run()
