"""`laglddmm demo`."""

import napari
from qtpy import API_NAME  # noqa: F401  Fails here, and clearly, where there is no Qt binding.

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.contributions import sample_layers
from napari_laglddmm.samples import SAMPLES


def open_demo(key: str) -> napari.Viewer:
    """Return a viewer that shows a sample and the widget."""
    if key not in SAMPLES:
        raise InputError(f"There is no sample {key!r}. Choose from {', '.join(SAMPLES)}.")
    layers = sample_layers(key)
    viewer = napari.Viewer()
    for data, attributes, _ in layers:
        viewer.add_image(data, **attributes)
    viewer.window.add_plugin_dock_widget("napari-laglddmm", "Registration")
    viewer.reset_view()
    return viewer


def show_demo(key: str) -> None:
    """Open the demo, and return when its window is closed."""
    _viewer = open_demo(key)  # Unreferenced, the viewer would be collected.
    napari.run()
