"""What goes through SimpleITK: MetaImage, images in memory, and where ITK places a file."""

from napari_laglddmm.io.formats.itk.metaimage import members, read, write

__all__ = ["members", "read", "write"]
