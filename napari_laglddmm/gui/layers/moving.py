"""Carrying a layer of any kind through a transform."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points, Shapes, Surface, Tracks, Vectors

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.layers.placement import (
    LayerData,
    Placement,
    image_on,
    layer_data,
    leading_axes_of,
    look_of,
    on_leading_axes,
)
from napari_laglddmm.gui.layers.shapes import moved_shapes
from napari_laglddmm.images.labels import with_ids
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.jobs.series.result import SeriesResult, by_frames, facts_of
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import apply_affine
from napari_laglddmm.transforms.geometry import straight_length
from napari_laglddmm.transforms.transform import Transform

KINDS = (ImageLayer, Labels, Points, Shapes, Surface, Vectors, Tracks)
_KEPT = {
    "points": ("features", "face_color", "border_color", "symbol", "opacity"),
    "shapes": ("features", "face_color", "edge_color", "opacity"),
    "surface": ("colormap", "contrast_limits", "shading", "vertex_colors", "opacity"),
    "vectors": ("features", "edge_color", "vector_style", "length", "opacity"),
    "tracks": ("features", "graph", "opacity"),
}
_PLACING = ("scale", "translate", "rotate", "shear", "affine", "units")
_LOOKED_AT = 16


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
        as_layer: Any = partial(by_frames, self.series) if self.series else lambda image: image
        if isinstance(layer, Labels) or (self.as_labels and isinstance(layer, ImageLayer)):
            labels = image_on(layer, own, self.transform.geometry.source)
            return lambda: layer_data(
                with_ids(as_layer(mover.apply_labels(labels, **grid))), name, self.target, "labels"
            )
        if isinstance(layer, ImageLayer):
            image, look = image_on(layer, own, self.transform.geometry.source), look_of(layer)

            def warp() -> LayerData:
                moved = mover.apply(
                    image, interpolation=self.interpolation, model=self.model, **grid
                )
                data, attributes, kind = layer_data(as_layer(moved), name, self.target)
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
                ways = self.series.transforms if self.series else [self.transform]
                straight = straight_length_on(own, ways)
                moved, shape_types = moved_shapes(data, state["shape_type"], move, straight)
                return moved, {**attributes, "shape_type": shape_types}, kind
            if kind == "surface":
                return (move(data[0]), *data[1:]), attributes, kind
            if kind == "vectors":
                starts = move(data[:, 0])
                return np.stack([starts, move(data.sum(1)) - starts], 1), attributes, kind
            return move(data), attributes, kind

        return carry


def straight_length_on(layer: Placement, transforms: Sequence[Transform]) -> float:
    """Return `straight_length` in a layer's own pixels, for the finest of some transforms."""
    geometries = [each.geometry for each in transforms[:: -(-len(transforms) // _LOOKED_AT)]]
    lengths = (straight_length(g) * g.source.in_unit(layer.unit).spacing.max() for g in geometries)
    return float(min(lengths) / np.linalg.norm(layer.affine[:-1, :-1], axis=0).max())


def carried_to_frames(
    layer: Any, series: SeriesResult, stack: Placement, frames: Sequence[int]
) -> Callable[[], LayerData]:
    """Plan a copy of shapes or points, drawn on a stack's frames, on each of these frames."""
    ndim, facts = len(stack.affine) - 1, facts_of(series)
    if not isinstance(layer, Points | Shapes) or layer.ndim <= ndim or not len(layer.data):
        raise InputError(f"Select a Shapes or Points layer that was drawn on a {facts.noun}.")
    own, (data, state, kind) = Placement.of(layer, ndim, stack), layer.as_layer_data_tuple()
    data, back, straight = (
        deepcopy(data),
        series.inverse,
        straight_length_on(own, series.transforms),
    )
    rows = np.tile(np.arange(len(data)), len(frames))
    attributes: dict[str, Any] = {key: state[key] for key in _PLACING} | {"metadata": {}}
    for key in state.keys() & {"face_color", "edge_color", "border_color", "size", "edge_width"}:
        attributes[key] = np.asarray(state[key])[rows].tolist()
    names = np.repeat([facts.name(frame) for frame in frames], len(data))
    features = layer.features.reindex(rows).reset_index(drop=True).assign(**{facts.noun: names})
    where = f"all {facts.noun}s" if frames[1:] else facts.name(frames[0])
    attributes.update(features=features, name=f"{layer.name} on {where}", opacity=layer.opacity)

    def move(frame: int, points: Array) -> Array:
        moved = np.array(points, float)
        world = np.column_stack([moved[:, 0].round(), apply_affine(own.affine, moved[:, -ndim:])])
        on_reference = series.apply_points(world)[:, 1:]
        moved[:, 0] = frame
        moved[:, -ndim:] = own.to_data(back.transforms[frame].apply_points(on_reference))
        return moved

    def carry() -> LayerData:
        if kind == "points":
            return np.concatenate([move(frame, data) for frame in frames]), attributes, kind
        each = [moved_shapes(data, state["shape_type"], partial(move, f), straight) for f in frames]
        shapes, kinds = ([*chain(*parts)] for parts in zip(*each, strict=True))
        return shapes, {**attributes, "shape_type": kinds}, kind

    return carry
