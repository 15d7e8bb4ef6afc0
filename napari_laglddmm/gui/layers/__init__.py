"""Reading napari's layers, and drawing results as layers."""
