"""What the plugin manifest points at, apart from the widgets: reader, writers and samples."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari_laglddmm.gui.layers.labels import looks_like_labels, with_ids
from napari_laglddmm.gui.layers.placement import (
    SAMPLE,
    STACK_AXES,
    LayerData,
    Placement,
    layer_data,
    spatial_axes,
)
from napari_laglddmm.images.image import Image
from napari_laglddmm.io.images import extension, is_image, read_image, save_image
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.samples import SAMPLES


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """Offer to read an image file, an OME-Zarr, or a folder that holds DICOM files."""
    return read_layers if all(is_image(Path(each)) for each in _paths(path)) else None


def read_layers(path: str | list[str]) -> list[LayerData]:
    """Return a layer for each image. Several DICOM files are taken to be one series."""
    paths = _paths(path)
    if not any(map(extension, paths)) and all(Path(each).is_file() for each in paths):
        paths = paths[:1]
    return [read_layer(Path(each)) for each in paths]


def read_layer(path: Path, kind: str | None = None) -> LayerData:
    """Return a file as an "image" or as "labels". By default, its name and values decide."""
    image, name = read_image(path), path.name[: -len(extension(path) or "") or None]
    kind = kind or ("labels" if looks_like_labels(image, name) else "image")
    return layer_data(with_ids(image) if kind == "labels" else image, name, kind=kind)


def _paths(path: str | list[str]) -> list[str]:
    return path if isinstance(path, list) else [path]


def write_image_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Write an Image layer with its whole transform and its unit."""
    save_image(_image(data, attributes), path, JobContext())
    return [path]


def write_labels_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Write a Labels layer with its whole transform and its unit."""
    save_image(_image(data, attributes), path, JobContext(), labels=True)
    return [path]


def _image(data: Any, attributes: dict[str, Any]) -> Image:
    finest, rgb = data[0] if attributes.get("multiscale") else data, attributes.get("rgb", False)
    metadata, layer_ndim = attributes.get("metadata", {}), finest.ndim - rgb
    placement = Placement.of_state(attributes, layer_ndim, spatial_axes(layer_ndim, metadata))
    axes = metadata.get(STACK_AXES)
    return Image(finest, affine=placement.affine, unit=placement.unit, rgb=rgb, stack_axes=axes)


def sample_layers(key: str) -> list[LayerData]:
    """Return a sample's layers, marked so that the widget picks them and their settings."""
    sample = SAMPLES[key]
    images = sample.make()
    roles = (
        {"template": "magenta", "reference": "green"} if len(images) == 2 else {"series": "gray"}
    )
    limits = (0.0, max(float(image.data.max()) for image in images))
    layers = []
    for image, (role, colormap) in zip(images, roles.items(), strict=True):
        data, attributes, kind = layer_data(image, f"{sample.name} {role}")
        attributes["metadata"][SAMPLE] = (key, role)
        blending = "additive" if role == "reference" else "translucent"
        attributes.update(colormap=colormap, blending=blending, contrast_limits=limits)
        layers.append((data, attributes, kind))
    return layers


def c_shape() -> list[LayerData]:
    return sample_layers("c_shape")


def gaussian() -> list[LayerData]:
    return sample_layers("gaussian")


def cardiac_pet() -> list[LayerData]:
    return sample_layers("cardiac_pet")


def gated_pet() -> list[LayerData]:
    return sample_layers("gated_pet")


def mouse_pet() -> list[LayerData]:
    return sample_layers("mouse_pet")
