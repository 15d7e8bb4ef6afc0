"""Between napari's layers and images in world space."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from napari.utils.transforms import Affine, CompositeAffine

from napari_laglddmm.images.header import Header, World
from napari_laglddmm.images.image import Image, grid_of, header_of, stack_shape, with_header
from napari_laglddmm.images.placing import is_default, placed_file
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import is_length, unit_factor
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine

# Keys of a layer's metadata. An output is redrawn by the widget, a kept layer was made by it and
# is now the user's, a carried one is kept and was moved by a result, and a drawn one holds
# landmarks or a mask that were made with its tools.
TO_WORLD = "laglddmm_screen_to_world"
STACK_AXES = "laglddmm_stack_axes"
STACK_SHAPE = "laglddmm_stack_shape"
HEADER = "laglddmm_header"
FILE = "laglddmm_file"
FILES = "laglddmm_files"
FRAME_NAMES = "laglddmm_frame_names"
ROUNDS = "laglddmm_channels_of_rounds"
OUTPUT = "laglddmm_output"
KEPT = "laglddmm_kept"
CARRIED = "laglddmm_carried"  # True while it belongs over the result that is shown.
LEGEND = "laglddmm_legend"
DRAWN = "laglddmm_drawn"
SAMPLE = "laglddmm_sample"

LayerData = tuple[Any, dict[str, Any], str]


@dataclass(frozen=True)
class Placement:
    """Where a layer's last axes lie on the screen.

    napari cannot slice an oblique volume, so such a file is shown straightened, and `to_world`
    takes the screen's coordinates to the file's. For every other layer it is the identity.
    """

    to_screen: Array
    to_world: Array
    unit: str | None

    @classmethod
    def of(cls, layer: Any, ndim: int, drawn_on: "Placement | None" = None) -> "Placement":
        """Return a layer's whole transform. A mask or points share the world they were drawn on."""
        offset = np.array(layer.data_to_world(np.zeros(layer.ndim)))
        columns = [np.array(layer.data_to_world(step)) - offset for step in np.eye(layer.ndim)]
        placed = cls._from(
            affine_matrix(np.transpose(columns), offset), layer.units, layer.metadata, ndim
        )
        if drawn_on is None or TO_WORLD in layer.metadata:
            return placed
        scaling = affine_matrix(np.full(ndim, unit_factor(placed.unit, drawn_on.unit)))
        return cls(scaling @ placed.to_screen, drawn_on.to_world, drawn_on.unit)

    @classmethod
    def of_state(cls, state: Mapping[str, Any], layer_ndim: int, ndim: int) -> "Placement":
        """Return the same from the attributes that napari gives a writer."""
        parts = {
            key: state[key] for key in ("scale", "translate", "rotate", "shear") if key in state
        }
        outer = state.get("affine", np.eye(layer_ndim + 1))
        outer = outer.affine_matrix if isinstance(outer, Affine) else outer
        matrix = outer @ CompositeAffine(ndim=layer_ndim, **parts).affine_matrix
        return cls._from(
            matrix, state.get("units") or [None] * layer_ndim, state.get("metadata", {}), ndim
        )

    @classmethod
    def _from(
        cls, matrix: Array, units: Any, metadata: Mapping[str, Any], ndim: int
    ) -> "Placement":
        names = [unit_name(unit) for unit in units[-ndim:]]
        scaling = affine_matrix([unit_factor(name, names[-1]) for name in names])
        to_world = np.asarray(metadata.get(TO_WORLD, ()))
        if to_world.shape != (ndim + 1, ndim + 1):
            to_world = np.eye(ndim + 1)
        return cls(scaling @ matrix[-ndim - 1 :, -ndim - 1 :], to_world, names[-1])

    @classmethod
    def showing(cls, space: Space) -> "Placement":
        """Return how to show an image that no layer holds yet."""
        grid = space.grid
        if grid.ndim == 2 or _is_upright(grid.to_world):
            return cls(grid.to_world, np.eye(grid.ndim + 1), space.unit)
        scale = np.where(grid.to_world.diagonal()[:-1] < -grid.spacing / 2, -1, 1) * grid.spacing
        upright = affine_matrix(scale, grid.centre - scale * (np.array(grid.shape) - 1) / 2)
        return cls(upright, grid.to_world @ np.linalg.inv(upright), space.unit)

    @property
    def affine(self) -> Array:
        """The matrix from the layer's indices to the world."""
        return self.to_world @ self.to_screen

    def for_grid(self, grid: Grid) -> "Placement":
        """Return the placement of other cells in the same world."""
        return replace(self, to_screen=np.linalg.solve(self.to_world, grid.to_world))

    def moved_on_screen(self, motion: Array) -> "Placement":
        """Return a placement that shows the same cells elsewhere. Their world stays as it is."""
        return Placement(motion @ self.to_screen, self.to_world @ np.linalg.inv(motion), self.unit)

    def box(self, grid: Grid) -> Array:
        """Return the least and the greatest screen coordinates of a grid in this world."""
        corners = Grid(grid.shape, self.for_grid(grid).to_screen).corners
        return np.array([corners.min(0), corners.max(0)])

    def to_data(self, world: Array) -> Array:
        """Return world points in the layer's data coordinates."""
        return apply_affine(np.linalg.inv(self.affine), world)

    def attributes(self, leading: int = 0) -> dict[str, Any]:
        """Return the layer attributes that put data here, behind `leading` plain axes."""
        ndim = len(self.to_screen) - 1
        upright = _is_upright(self.to_screen)
        simple = self.to_screen if upright else np.eye(ndim + 1)
        affine = np.eye(leading + ndim + 1)
        if not upright:
            affine[leading:, leading:] = self.to_screen
        straightened = not np.allclose(self.to_world, np.eye(ndim + 1))
        return {
            "scale": [1.0] * leading + simple.diagonal()[:-1].tolist(),
            "translate": [0.0] * leading + simple[:-1, -1].tolist(),
            "affine": affine,
            "units": ["pixel"] * leading + [self.unit if is_length(self.unit) else "pixel"] * ndim,
            "metadata": {TO_WORLD: self.to_world} if straightened else {},
        }


def _is_upright(matrix: Array) -> bool:
    linear = matrix[:-1, :-1]
    return bool(np.abs(linear - np.diag(linear.diagonal())).max() <= 1e-7 * np.abs(linear).max())


def unit_name(unit: Any) -> str | None:
    """Return the short name of a unit of length, and None for any other."""
    is_length = unit is not None and str(getattr(unit, "dimensionality", "")) == "[length]"
    return f"{unit:~}".replace("µ", "u").replace("μ", "u") if is_length else None


def shape_of(layer: Any) -> tuple[int, ...]:
    """Return an Image or Labels layer's shape at full resolution, without its colours."""
    return tuple(int(n) for n in layer.level_shapes[0][: layer.ndim])


def stack_axes_of(shape: tuple[int, ...], metadata: Mapping[str, Any]) -> str:
    """Return a letter for each axis that is known not to be space.

    Split Stack and the projections copy the metadata to a layer that has lost an axis.
    """
    letters, whole = metadata.get(STACK_AXES, ""), metadata.get(STACK_SHAPE, shape)
    # Where lengths are equal, the earliest axis is taken to be the one that went.
    for kept in reversed([*combinations(range(len(whole)), len(shape))]):
        if tuple(whole[axis] for axis in kept) == shape:
            letters = "".join(letters[axis : axis + 1] for axis in kept)
            break
    return str(letters[: max(len(shape) - 2, 0)])


def spatial_axes(shape: tuple[int, ...], metadata: Mapping[str, Any]) -> int:
    """Return how many of a layer's last axes are space."""
    return min(len(shape) - len(stack_axes_of(shape, metadata)), 3)


def spatial_axes_of(layer: Any) -> int:
    """Return the `spatial_axes` of a layer."""
    return spatial_axes(shape_of(layer), layer.metadata)


def image_of(layer: Any, placement: Placement) -> Image:
    """Return the data of an Image or Labels layer, not copied."""
    data = list(layer.data) if layer.multiscale else layer.data
    return placed_image(data, placement, getattr(layer, "rgb", False), layer.metadata)


def image_on(layer: Any, placement: Placement, owner: Space) -> Image:
    """Return a layer that belongs to an image. A file without a geometry lies on that image."""
    own = Placement.of(layer, len(placement.affine) - 1)
    if (FILE in layer.metadata or layer.source.path) and is_default(own.affine):
        image = with_header(image_of(layer, own), may_lack_geometry=True)
        if (placed := placed_file(image, owner, f"layer {layer.name!r}")) is not image:
            return placed
    return with_header(image_of(layer, placement), may_lack_geometry=False)


def placed_image(data: Any, placement: Placement, rgb: bool, metadata: Mapping[str, Any]) -> Image:
    """Return a layer's data with what its file said about them."""
    shape = tuple((data[0] if isinstance(data, list) else data).shape[: -1 if rgb else None])
    axes, header = stack_axes_of(shape, metadata), metadata.get(HEADER, Header())
    image = Image(data, affine=placement.affine, unit=placement.unit, rgb=rgb, stack_axes=axes)
    # The file's world has the file's number of axes.
    return with_header(image, header, **({} if _fits(header.world, image) else {"world": None}))


def _fits(world: World | None, image: Image) -> bool:
    matrices = filter(None, (world.to_qform, world.to_itk) if world else ())
    return all(len(matrix) == len(image.affine) for matrix in matrices)


def look_of(layer: Any) -> dict[str, Any]:
    """Return the attributes that make another Image layer look like this one."""
    names = ["blending", "opacity", "gamma", "contrast_limits"] + ["colormap"] * (not layer.rgb)
    return {name: getattr(layer, name) for name in names}


def leading_axes_of(layer: Any, ndim: int) -> dict[str, list[Any]]:
    """Return where a layer's axes before the last `ndim` lie, such as its frame interval."""
    return {name: list(getattr(layer, name))[:-ndim] for name in ("scale", "translate", "units")}


def on_leading_axes(made: LayerData, leading: dict[str, list[Any]]) -> LayerData:
    """Give a copy of a layer the `leading_axes_of` that layer, so that their frames coincide."""
    data, attributes, kind = made
    own = {name: [*values, *attributes[name][len(values) :]] for name, values in leading.items()}
    return data, {**attributes, **own}, kind


def in_units_of(layers: Any, attributes: dict[str, Any]) -> dict[str, Any]:
    """Give a new layer the viewer's kind of unit on each axis: napari drops all units otherwise.

    Only a real length is never given up for pixels.
    """
    own, others = list(attributes.get("units", ())), layers.units or ()
    for axis in range(-min(len(own), len(others)), 0):
        other = others[axis]
        is_pixel, is_a_length = str(other) == "pixel", unit_name(other) is not None
        if not is_pixel and (not is_a_length or str(own[axis]) == "pixel"):
            own[axis] = other
    return {**attributes, "units": own} if own else attributes


def grey_scale_of(layer: Any) -> dict[str, Any]:
    return {"contrast_limits": tuple(layer.contrast_limits), "gamma": layer.gamma}


def layer_data(
    image: Image, name: str, placement: Placement | None = None, kind: str = "image"
) -> LayerData:
    """Return what napari needs to show an image, in the world of `placement` if one is given."""
    placed = placement.for_grid(grid_of(image)) if placement else Placement.showing(Space.of(image))
    attributes = placed.attributes(len(image.stack_axes))
    attributes.update(name=name, multiscale=len(image.pyramid) > 1)
    if image.stack_axes:
        shape = (*stack_shape(image), *grid_of(image).shape)
        attributes["metadata"] |= {STACK_AXES: image.stack_axes, STACK_SHAPE: shape}
    if header_of(image) != Header():
        attributes["metadata"][HEADER] = header_of(image)
    if kind == "image":
        attributes["rgb"] = image.rgb
    return list(image.pyramid) if attributes["multiscale"] else image.data, attributes, kind
