"""Whether a layer still holds what its files do."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.contributions import image_path, read_layer, read_stack
from napari_laglddmm.gui.layers.placement import FILE, FILES, LayerData
from napari_laglddmm.images.image import computed

_SIDE_COMPARED = 32


def claimed_files(layer: Any) -> list[Path]:
    """Return the files that a layer came from. It may have been cut or painted since."""
    single = layer.metadata.get(FILE) or layer.source.path
    names = layer.metadata.get(FILES) or [single] * bool(single)
    return [image_path(Path(name)).absolute() for name in names]


def read_files(paths: Sequence[Path], kind: str) -> LayerData:
    return read_stack(paths, kind) if paths[1:] else read_layer(paths[0], kind)


@dataclass(frozen=True, eq=False)
class Source:
    """A layer's values, taken on the window's thread and looked into on a task's."""

    name: str
    kind: str
    values: Any
    is_multiscale: bool
    claimed: list[Path]

    @classmethod
    def of(cls, layer: Any) -> "Source":
        if not isinstance(layer, ImageLayer | Labels):
            return cls(layer.name, "points", layer.data.copy(), False, [])
        values, is_labels = (
            layer.data[0] if layer.multiscale else layer.data,
            isinstance(layer, Labels),
        )
        # The user may go on painting.
        values = values.copy() if is_labels and isinstance(values, np.ndarray) else values
        kind = "labels" if is_labels else "image"
        return cls(layer.name, kind, values, layer.multiscale, claimed_files(layer))

    def files(self) -> list[Path]:
        """Return the files if they hold these very values. Of a lazy array, its middle counts."""
        if not self.claimed:
            return []
        try:
            data, attributes, _ = read_files(self.claimed, self.kind)
        except (InputError, OSError):
            return []
        stored = data[0] if attributes["multiscale"] else data
        if tuple(stored.shape) != tuple(self.values.shape):
            return []
        part: Any = ...
        if not isinstance(self.values, np.ndarray):
            part = tuple(slice(n // 2, n // 2 + _SIDE_COMPARED) for n in stored.shape)
        is_same = np.array_equal(computed(stored[part]), self.values[part], equal_nan=True)
        return self.claimed if is_same else []
