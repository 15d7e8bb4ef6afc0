"""Where a registration starts: the template rotated by hand, or under an initial transform."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import label

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, computed, grid_of, in_unit, single_frame, with_data
from napari_laglddmm.images.placing import placed_mask
from napari_laglddmm.images.pyramids import read_grey, shrunk_until
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.constraints import RIGID_TOLERANCE, change_of_shape
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.extra_pairs import placed_extra_pairs
from napari_laglddmm.solver.inputs import Inputs, checked_landmarks, matched_images
from napari_laglddmm.solver.memory import grid_within_budget
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.prepared import Pieces
from napari_laglddmm.transforms.chains import between
from napari_laglddmm.transforms.field_map import FieldMap
from napari_laglddmm.transforms.geometry import Geometry, warp_image
from napari_laglddmm.transforms.maps import AffineMap, Map, inverted, move_along
from napari_laglddmm.transforms.warping import Resampling


class Start(NamedTuple):
    """The inputs as the solver takes them, and the way from there to the template as given."""

    inputs: Inputs
    maps: tuple[Map, ...]

    @property
    def is_bent(self) -> bool:
        return not all(isinstance(part, AffineMap) for part in self.maps)


def start_geometry(inputs: Inputs) -> Geometry:
    """Return the map from the reference to the template before anything is fitted."""
    source, target = map(Space.of, matched_images(inputs))
    if inputs.initial is not None:
        placed = between(inputs.initial.geometry, source, target)
        # The new map may lead a little beyond a field, where ITK's rule would tear it.
        maps = (replace(m, continues=True) if isinstance(m, FieldMap) else m for m in placed.maps)
        return replace(placed, maps=tuple(maps))
    unit = target.unit or source.unit
    if inputs.rough_motion is None:
        return Geometry(source, target, (), unit)
    to_unit = affine_matrix(np.full(source.grid.ndim, unit_factor(source.unit, unit)))
    back = AffineMap(inputs.rough_motion).inverse().seen_through(to_unit)
    return Geometry(source, target, (back,), unit)


def start_of(inputs: Inputs, settings: Settings) -> Start:
    """Move the template and all that lies on it. Only a bent map has it resampled."""
    geometry, (template, reference) = start_geometry(inputs), matched_images(inputs)
    if inputs.keep_rigid is not None:
        inputs = replace(inputs, keep_rigid=_pieces(inputs.keep_rigid, template, geometry))
    if inputs.initial is None and inputs.rough_motion is None:
        return Start(inputs, ())
    start, mask = Start(inputs, geometry.maps), inputs.template_mask
    mask = None if mask is None else placed_mask(mask, template, "template")
    points = checked_landmarks(inputs, geometry.source.grid.ndim)[0]
    if start.is_bent:
        assert inputs.initial is not None
        carry = partial(_resampled, geometry, settings)
        points = (
            None
            if points is None
            else replace(inputs.initial, geometry=geometry).apply_points(points)
        )
    else:
        matrices = (part.matrix for part in geometry.maps if isinstance(part, AffineMap))
        back = reduce(lambda done, matrix: matrix @ done, matrices, np.eye(len(template.affine)))
        to_unit = np.full(len(back) - 1, unit_factor(template.unit, geometry.unit))
        matrix = np.linalg.inv(back) @ affine_matrix(to_unit)
        carry = partial(_moved, matrix, abs(np.linalg.det(back)), template.unit, geometry.unit)
        points = None if points is None else apply_affine(matrix, points)
    method = model_of(settings).sharp_resampling
    extras = tuple(
        replace(each, template=carry(each.template, "nearest" if each.holds_labels else method))
        for each in placed_extra_pairs(inputs)
    )
    moved = replace(
        inputs,
        template=carry(template, method),
        template_mask=None if mask is None else carry(mask, "nearest"),
        template_landmarks=points,
        extra_pairs=extras,
        rough_motion=None,
    )
    if inputs.initial is not None:
        _check_overlap(moved.template, reference)
    return start._replace(inputs=moved)


def _pieces(mask: Any, template: Image, geometry: Geometry) -> Pieces:
    """Return the connected pieces of a mask on the template, in the geometry's unit."""
    placed = in_unit(
        single_frame(placed_mask(mask, template, "template", "keep_rigid")), geometry.unit
    )
    numbers, count = label(computed(placed.data), np.ones([3] * placed.data.ndim))
    if not count:
        raise InputError("The keep_rigid mask is empty. Mark what should keep its shape.")
    shapes = apply_affine(grid_of(placed).to_world, np.argwhere(numbers))
    starts = move_along(inverted(geometry.maps), shapes)
    pieces, voxel = Pieces(starts, numbers[numbers > 0]), grid_of(placed).spacing.max()
    if (change := change_of_shape(shapes, *pieces) / voxel) > RIGID_TOLERANCE:
        raise InputError(
            f"keep_rigid does not go with this initial transform, which changes a piece's shape by "
            f"{change:.1f} voxels. Make the start with keep_rigid too, or with motion='rigid'."
        )
    return pieces


def _moved(
    matrix: Array,
    compression: float,
    own: str | None,
    unit: str | None,
    image: Image,
    method: Resampling,
) -> Image:
    """Place the image elsewhere. A density rises as much as its cells shrink."""
    is_density = method == "mass" and not np.isclose(compression, 1)
    levels = [np.float32(compression) * level if is_density else level for level in image.pyramid]
    return with_data(image, levels, affine=matrix @ in_unit(image, own).affine, unit=unit)


def _resampled(geometry: Geometry, settings: Settings, image: Image, method: Resampling) -> Image:
    """Return the image on the reference's grid. Values are missing where it has none."""
    whole, image = geometry.target.grid, single_frame(image)
    wanted = grid_within_budget(whole, settings)
    outside = model_of(settings).outside_value
    fill = 0 if method == "nearest" else np.nan if outside is None else outside
    warp = partial(warp_image, geometry, method=method, fill=fill)

    def onto(grid: Any) -> Image:
        if method == "nearest":
            return warp(image, onto=grid, lazy=False)
        # Averaged first, so that detail too fine for the grid does not alias.
        own = grid_of(in_unit(image, geometry.unit))
        fine = shrunk_until(own, lambda each: 2**own.ndim * each.cell_volume > grid.cell_volume)
        values, cells = read_grey(image, fine, settings.precision)
        grey = with_data(image, values, affine=cells.to_world, rgb=False)
        moved, finite = warp(grey, onto=grid), values[np.isfinite(values)]
        if method == "cubic" and finite.size:  # An overshoot would hide that shapes are plain.
            np.clip(moved.data, finite.min(), finite.max(), out=moved.data)
        return moved

    if wanted.shape == whole.shape:
        return onto(whole)
    if not settings.blockwise:
        return onto(wanted)
    return warp(image, dtype=None if method == "nearest" else "f4", onto=whole, lazy=True)


def _check_overlap(template: Image, reference: Image) -> None:
    is_apart = not Space.of(template).meets(Space.of(reference))
    if is_apart or (isinstance(template.data, np.ndarray) and np.isnan(template.data).all()):
        raise InputError(
            "The initial transform puts the template wholly beside the reference. Check that it "
            "leads from this template to this reference, and not the other way."
        )
