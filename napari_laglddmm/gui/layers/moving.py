"""Carrying a layer of any kind through a transform."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points, Shapes, Surface, Tracks, Vectors

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.layers.placement import (
    LayerData,
    Placement,
    image_of,
    layer_data,
    leading_axes_of,
    look_of,
    on_leading_axes,
)
from napari_laglddmm.images.labels import with_ids
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.jobs.series.result import SeriesResult
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.transforms.transform import Transform

KINDS = (ImageLayer, Labels, Points, Shapes, Surface, Vectors, Tracks)
_KEPT = {
    "points": ("features", "face_color", "border_color", "symbol", "opacity"),
    "shapes": ("features", "face_color", "edge_color", "opacity"),
    "surface": ("colormap", "contrast_limits", "shading", "vertex_colors", "opacity"),
    "vectors": ("features", "edge_color", "vector_style", "length", "opacity"),
    "tracks": ("features", "graph", "opacity"),
}
_POINTS_PER_EDGE = 16


@dataclass(frozen=True)
class LayerMover:
    """A transform, and how its two worlds lie on the screen."""

    transform: Transform
    source: Placement
    target: Placement
    interpolation: Any = "linear"
    model: Any = None
    as_labels: bool = False
    """Whether an Image layer's values are ids."""
    like: Any = None
    series: SeriesResult | None = None
    """If there is one, it moves each frame, and `transform` only tells the two worlds."""

    def plan(self, layer: Any) -> Callable[[], LayerData]:
        """Read the layer now, and return the slow part, which is safe on another thread."""
        ndim = self.transform.geometry.source.grid.ndim
        move, leading = self._plan(layer, ndim), leading_axes_of(layer, ndim)
        return lambda: on_leading_axes(move(), leading)

    def _plan(self, layer: Any, ndim: int) -> Callable[[], LayerData]:
        own, name = Placement.of(layer, ndim, drawn_on=self.source), f"{layer.name} warped"
        mover: Any = self.series or self.transform
        grid = {} if self.series else {"like": self.like}
        if isinstance(layer, Labels) or (self.as_labels and isinstance(layer, ImageLayer)):
            labels = image_of(layer, own)
            return lambda: layer_data(
                with_ids(mover.apply_labels(labels, **grid)), name, self.target, "labels"
            )
        if isinstance(layer, ImageLayer):
            image, look = image_of(layer, own), look_of(layer)

            def warp() -> LayerData:
                moved = mover.apply(
                    image, interpolation=self.interpolation, model=self.model, **grid
                )
                data, attributes, kind = layer_data(moved, name, self.target)
                return data, {**attributes, **look}, kind

            return warp
        return self._plan_coordinates(layer, own, name, ndim)

    def _plan_coordinates(
        self, layer: Any, own: Placement, name: str, ndim: int
    ) -> Callable[[], LayerData]:
        geometry = self.transform.geometry
        data, state, kind = layer.as_layer_data_tuple()
        data, target = deepcopy(data), self.target
        target = target.for_grid(geometry.target.grid) if geometry.target.has_grid else own
        to_source = unit_factor(own.unit, geometry.source.unit)
        attributes = {key: state[key] for key in _KEPT[kind]}
        attributes.update(target.attributes(layer.ndim - ndim), name=name)
        # Sizes are in data units, which become the reference's voxels.
        cells = abs(np.linalg.det(own.affine) / np.linalg.det(target.affine)) ** (
            1 / ndim
        ) * unit_factor(own.unit, target.unit)
        for key in state.keys() & {"size", "edge_width"}:
            attributes[key] = np.multiply(state[key], cells).tolist()
        if not len(data[0] if kind == "surface" else data):
            raise InputError(f"{layer.name!r} is empty.")
        if self.series and layer.ndim == ndim:
            raise InputError(f"{layer.name!r} has no axis of frames, so a series cannot move it.")
        frame_column = -layer.ndim

        def move(points: Array) -> Array:
            moved = np.array(points, float)
            world = apply_affine(own.affine, moved[:, -ndim:]) * to_source
            if self.series:
                frames = moved[:, frame_column].round()
                world = self.series.apply_points(np.column_stack([frames, world]))[:, 1:]
            else:
                world = self.transform.apply_points(world)
            moved[:, -ndim:] = target.to_data(world)
            return moved

        def carry() -> LayerData:
            if kind == "shapes":
                outlines = [
                    _outline(*shape) for shape in zip(data, state["shape_type"], strict=True)
                ]
                moved = [_kept_flat(points, move(points)) for points, _ in outlines]
                shape_types = [shape_type for _, shape_type in outlines]
                return moved, {**attributes, "shape_type": shape_types}, kind
            if kind == "surface":
                return (move(data[0]), *data[1:]), attributes, kind
            if kind == "vectors":
                starts = move(data[:, 0])
                return np.stack([starts, move(data.sum(1)) - starts], 1), attributes, kind
            return move(data), attributes, kind

        return carry


def _outline(vertices: Array, shape_type: str) -> tuple[Array, str]:
    """Return a shape as a polygon or a path with enough vertices to bend."""
    if shape_type == "ellipse":
        angles = np.linspace(0, 2 * np.pi, 4 * _POINTS_PER_EDGE, endpoint=False)[:, None]
        first, second = vertices[1] - vertices[0], vertices[3] - vertices[0]
        return vertices.mean(0) + (np.cos(angles) * first + np.sin(angles) * second) / 2, "polygon"
    if shape_type == "line":
        return np.linspace(vertices[0], vertices[1], _POINTS_PER_EDGE), "path"
    if shape_type == "rectangle":
        edges = np.linspace(
            vertices, np.roll(vertices, -1, 0), _POINTS_PER_EDGE, endpoint=False, axis=1
        )
        return edges.reshape(-1, vertices.shape[1]), "polygon"
    return vertices, shape_type


def _kept_flat(before: Array, after: Array) -> Array:
    """napari shows a shape only in one slice, so one drawn in a slice goes to the nearest."""
    if before.shape[1] > 2:
        flat = np.flatnonzero(np.ptp(before, axis=0) < 1e-6)[: before.shape[1] - 2]
        after[:, flat] = np.round(after[:, flat].mean(0))
    return after
