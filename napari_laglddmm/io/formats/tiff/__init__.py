"""TIFF: plain, ImageJ, OME and Aperio's SVS."""

from napari_laglddmm.io.formats.tiff.reading import count, members, read
from napari_laglddmm.io.formats.tiff.writing import streams, write, write_pyramid, write_slabs

__all__ = ["count", "members", "read", "streams", "write", "write_pyramid", "write_slabs"]
