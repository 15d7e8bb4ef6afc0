"""Where an array, or a file without a geometry, lies: on the image that it belongs to."""

import warnings
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import (
    Image,
    as_image,
    grid_of,
    header_of,
    in_unit,
    stack_shape,
    with_data,
    with_header,
)
from napari_laglddmm.images.planes import with_axes_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid


def is_default(affine: Array) -> bool:
    """Tell whether cells of 1 start at the origin. NIfTI's default has two axes reversed."""
    return np.array_equal(np.abs(affine), np.eye(len(affine)))


def covers(shape: tuple[int, ...], grid: Grid) -> bool:
    """Tell whether an array of this shape can be the grid's field at some resolution."""
    ours, theirs = (np.array([n for n in sizes if n > 1]) for sizes in (shape, grid.shape))
    if len(ours) != len(theirs):
        return False
    scale = ours.max() / theirs.max()
    scaled = np.abs(ours - scale * theirs) < max(scale, 1)
    return bool(
        (ours == theirs).all() or (abs(np.log(scale)) > 0.3 and (scaled | (ours == theirs)).all())
    )


def placed_array(data: Any, owner: Space) -> Image:
    """Give a bare array the geometry of the image that it belongs to."""
    grid = owner.grid
    if not owner.has_grid:
        raise InputError(
            "This transform came from ITK, and does not know where a bare array lies. Wrap it in "
            "Image(array, spacing, origin), or pass the image's file."
        )
    shape = data.shape[-grid.ndim :]
    if not covers(shape, grid):
        raise InputError(
            f"An array of shape {data.shape} does not cover the registered image, {grid.shape}. "
            "Wrap it in Image(array, spacing, origin) to say where it lies."
        )
    if len(shape) < grid.ndim:
        data = np.expand_dims(data, grid.shape.index(1))
    return Image(
        data, affine=grid.resized(data.shape[-grid.ndim :]).to_world, unit=owner.unit, rgb=False
    )


def placed_file(image: Image, owner: Space, name: str = "image") -> Image:
    """Do the same for a file that has no geometry. Any other image stays where it is."""
    if owner.is_itk or not _lacks_geometry(image):
        return image
    fitted, grid = with_axes_of(image, owner.grid), owner.grid
    own = grid_of(fitted)
    if own.ndim != grid.ndim or (own.matches(grid) and image.unit in (None, owner.unit)):
        return image
    has_like_cells = np.allclose(owner.in_unit(image.unit).spacing, 1)
    # ITK writes millimetres for an image without a geometry, so a unit proves little.
    if (own.shape == grid.shape and not has_like_cells) if image.unit else covers(own.shape, grid):
        affine = grid.resized(own.shape).to_world
        placed = with_data(fitted, fitted.pyramid, affine=affine, unit=owner.unit)
        return with_header(placed, world=owner.world)
    if not (image.unit or has_like_cells):
        raise InputError(
            f"The {name}'s file has no pixel size, and its shape {own.shape} does not cover the "
            f"image that it belongs to, {grid.shape}. Save it with its spacing and origin."
        )
    if covers(own.shape, grid) and not own.matches(owner.in_unit(image.unit).resized(own.shape)):
        _warn_of_default(name, "the image that it belongs to lies elsewhere")
    return image


def check_for_itk(image: Image, target: Space) -> None:
    """A transform of ITK's does not know its template, so the file must say where it lies."""
    is_in_doubt = _lacks_geometry(image) and target.has_grid
    is_in_doubt &= image.unit is None or grid_of(image).shape == target.grid.shape
    if is_in_doubt and not np.allclose(target.grid.spacing, 1):
        _warn_of_default("image", "the reference has another spacing")


def _lacks_geometry(image: Image) -> bool:
    return header_of(image).may_lack_geometry and is_default(image.affine)


def _warn_of_default(name: str, but: str) -> None:
    warnings.warn(
        f"The {name} is taken to have cells of 1 from the origin, but {but}. If a tool has dropped "
        "its spacing or position, the result is misplaced: restore them.",
        stacklevel=2,
    )


def space_like(like: Any, target: Space) -> Space:
    """Return the space of an image or array that a user has chosen in place of `target`."""
    if not isinstance(like, Image):
        like = placed_array(Image(like, rgb=False).data, target)
    elif not is_default(target.grid.to_world):  # Among plain pixels, a larger file is a wider view.
        like = placed_file(like, target, "grid")
    return Space.of(with_axes_of(like, target.grid))


def placed_mask(mask: Any, image: Image, role: str, name: str = "") -> Image:
    """Return the mask as true and false, in the image's world space."""
    grid, name = grid_of(image), name or role
    given = mask if isinstance(mask, Image) else Image(mask, rgb=False)
    own = grid_of(placed := with_axes_of(placed_file(given, Space.of(image), "mask"), grid))
    if own.ndim != grid.ndim or (not isinstance(mask, Image) and own.shape != grid.shape):
        raise InputError(f"The {name} mask has shape {own.shape}, but the {role} has {grid.shape}.")
    affine = in_unit(placed, image.unit).affine if isinstance(mask, Image) else image.affine
    return with_data(placed, [abs(level) > 0 for level in placed.pyramid], affine=affine)


def placed_image(given: Any, main: Image, name: str) -> Image:
    """A bare array takes the main image's geometry."""
    grid, image = (
        grid_of(main),
        with_axes_of(placed_file(as_image(given), Space.of(main), name), grid_of(main)),
    )
    if not isinstance(given, Image) and grid_of(image).shape != grid.shape:
        image = with_axes_of(Image(given, rgb=False), grid)
    own = grid_of(image)
    is_stack = any(n > 1 for n in stack_shape(image))
    has_geometry = isinstance(given, Image) or own.shape == grid.shape
    if is_stack or own.ndim != grid.ndim or not has_geometry:
        raise InputError(
            f"The {name} has shape {image.data.shape}, but the main one has {grid.shape}. Give one "
            "frame of that shape, or an Image with its own geometry."
        )
    affine = in_unit(image, main.unit).affine if isinstance(given, Image) else main.affine
    return with_data(image, image.pyramid, affine=affine, unit=main.unit)
