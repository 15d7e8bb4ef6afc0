"""What the plugin manifest points at, apart from the widgets: reader, writers and samples."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import napari
from napari.layers import Image as ImageLayer

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.layers.annotations import document_of, layers_of
from napari_laglddmm.gui.layers.placement import (
    FILE,
    FILES,
    OUTPUT,
    SAMPLE,
    LayerData,
    Placement,
    layer_data,
    placed_image,
    spatial_axes,
)
from napari_laglddmm.gui.layers.stacking import stack_layer
from napari_laglddmm.images.image import Image
from napari_laglddmm.images.labels import looks_like_labels, with_ids
from napari_laglddmm.images.placing import placed_file
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.annotations.geojson import is_geojson, read_geojson, write_geojson
from napari_laglddmm.io.files import reading
from napari_laglddmm.io.images import (
    extension,
    images_in,
    is_dicom,
    is_image,
    members,
    read_image,
    read_labels,
    save_image,
)
from napari_laglddmm.io.incoming import frame_names
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.samples import SAMPLES

ZARR_FILES = ("zarr.json", ".zattrs")
_NO_LAYER = [(None,)]
_MOST_TO_TRY = 3
_opening: dict[str, Any] = {}


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[Any]] | None:
    """Offer to read image files, an OME-Zarr, a folder of DICOM files, or GeoJSON."""
    return read_layers if all(_is_readable(each) for each in _paths(path)[:_MOST_TO_TRY]) else None


def _is_readable(path: Path) -> bool:
    """Look at the headers, so that napari can offer what is not ours to another plugin."""
    try:
        return (
            is_geojson(path)
            or _real(path) in _slices_read()
            or (is_image(path) and all(map(members, images_in(path))))
        )
    except (InputError, OSError):
        return False


def read_layers(path: str | list[str]) -> list[Any]:
    """Return a layer for each image, or for napari's list of files one stack of them all.

    The slices of a DICOM series give one image, however many they are.
    """
    read, shapes, images = _slices_read(), [], list[Path]()
    for each in _paths(path):
        if is_geojson(each):
            shapes += _read_shapes(each)
        elif _real(each) not in read:
            images += images_in(each)
            read.update(members(each) if each.is_file() and is_dicom(each) else ())
    is_stack = len(_paths(path)) > 1 and len(images) > 1
    return [*([read_stack(images)] if is_stack else map(read_layer, images)), *shapes] or _NO_LAYER


def read_stack(paths: Sequence[Path], kind: str = "image") -> LayerData:
    """Return the files as the frames of one layer."""
    frames = [(read_labels if kind == "labels" else read_image)(path) for path in paths]
    data, attributes, kind = stack_layer(frames, frame_names(list(paths)), kind)
    attributes["metadata"][FILES] = [str(path.absolute()) for path in paths]
    return data, attributes, kind


def _read_shapes(path: Path) -> list[LayerData]:
    """The file counts pixels, so it takes the placing of the selected image, or the top one."""
    layers = viewer.layers if (viewer := napari.current_viewer()) else None
    offered = [*(layers or ()), *(layers.selection if layers else ())]
    images = [
        each for each in offered if isinstance(each, ImageLayer) and OUTPUT not in each.metadata
    ]
    document = read_geojson(path)
    with reading(path, "a GeoJSON file"):
        return layers_of(document, path.stem, Placement.of(images[-1], 2) if images else None)


def write_shapes(path: str, layers: list[LayerData]) -> list[str]:
    """Write Shapes and Points layers as GeoJSON for QuPath."""
    write_geojson(document_of(layers), Path(path))
    return [path]


def _real(path: Path) -> Path:
    return path.parent.resolve() / path.name


def _slices_read() -> set[Path]:
    """Return the files read within the present `Viewer.open`, which hands them over one by one."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_qualname == "ViewerModel.open" and (
            paths := frame.f_locals.get("paths_")
        ):
            if _opening.get("paths") is not paths:
                _opening.update(paths=paths, read=set())
            return cast(set[Path], _opening["read"])
    return set()


def read_layer(
    path: Path, kind: str | None = None, owner: tuple[Space, Placement] | None = None
) -> LayerData:
    """Return a file as an "image" or as "labels". By default, its name and values decide.

    Without a geometry of its own, it lies on the `owner`.
    """
    image, placement = (read_labels if kind == "labels" else read_image)(path), None
    if owner and (placed := placed_file(image, owner[0])) is not image:
        image, placement = placed, owner[1]
    is_numbered = path.name.isdecimal() and extension(path.parent)
    file = path.parent if is_numbered else path
    name = file.name[: -len(extension(file) or "") or None] + (
        f" {path.name}" if is_numbered else ""
    )
    kind = kind or ("labels" if looks_like_labels(image, name) else "image")
    data, attributes, _ = layer_data(
        with_ids(image) if kind == "labels" else image, name, placement, kind
    )
    attributes["metadata"][FILE] = str(path.absolute())
    return data, attributes, kind


def image_path(path: Path) -> Path:
    """A store is chosen by the file that describes it."""
    return path.parent if path.name in ZARR_FILES else path


def _paths(path: str | list[str]) -> list[Path]:
    return [image_path(Path(each)) for each in (path if isinstance(path, list) else [path])]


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
    metadata, shape = attributes.get("metadata", {}), tuple(finest.shape[: finest.ndim - rgb])
    placement = Placement.of_state(attributes, len(shape), spatial_axes(shape, metadata))
    return placed_image(finest, placement, rgb, metadata)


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


def sections() -> list[LayerData]:
    return sample_layers("sections")


def mouse_pet() -> list[LayerData]:
    return sample_layers("mouse_pet")
