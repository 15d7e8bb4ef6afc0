"""OME-Zarr: read lazily with its pyramid, and written chunk by chunk."""

from napari_laglddmm.io.formats.ome_zarr.reading import count, read
from napari_laglddmm.io.formats.ome_zarr.writing import streams, write_pyramid, write_slabs

__all__ = ["count", "read", "streams", "write_pyramid", "write_slabs"]
