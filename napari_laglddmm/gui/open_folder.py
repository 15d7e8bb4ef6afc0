"""The File menu's way to open a folder. napari's own cannot leave only some folders to us."""

import napari

from napari_laglddmm.gui.contributions import read_layers
from napari_laglddmm.gui.controls.dialogs import ask_for_folder


def open_folder() -> None:
    """Add a layer for each image in a DICOM folder or an OME-Zarr store."""
    viewer, folder = (
        napari.current_viewer(),
        ask_for_folder(None, "Open a DICOM or OME-Zarr folder"),
    )
    for data, attributes, kind in read_layers(str(folder)) if viewer and folder else ():
        getattr(viewer, f"add_{kind}")(data, **attributes)
