"""Between napari's layers and our images."""
