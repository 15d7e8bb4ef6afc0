"""Carries frames that differ in size or channels, and joins what comes of them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, grid_of, in_unit, with_data
from napari_laglddmm.images.pyramids import pyramid_level
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.stacks import are_rounds, as_rounds, in_like_colours, merged, stacked
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.transforms.geometry import Geometry, warp_image
from napari_laglddmm.transforms.transform import Transform

_COARSEST_SIDE = 1024


def end_on_one_grid(transforms: Sequence[Transform]) -> bool:
    first = transforms[0].geometry.target
    return not isinstance(transforms, tuple) or all(
        (own := each.geometry.target).unit == first.unit and own.grid.matches(first.grid)
        for each in transforms
    )


def moved_list(
    frames: Sequence[Any],
    transforms: Sequence[Transform],
    move: Callable[..., Any],
    names: Sequence[str],
    merges: bool = False,
) -> Any:
    """Move images or arrays. What ends on one grid is stacked, and anything else is a list.

    Images that differ in their channels, or all if it `merges`, become the channels of one image.
    """
    if len(frames) != len(transforms):
        raise InputError(f"The series has {len(transforms)} frames, but {len(frames)} were given.")
    is_joined = end_on_one_grid(transforms)
    if not (is_joined and all(isinstance(frame, Image) for frame in frames)):
        moved = [move(*each) for each in zip(transforms, frames, strict=True)]
        is_stack = is_joined and len({getattr(each, "shape", None) for each in moved}) == 1
        return np.stack(moved) if is_stack else moved
    merges = merges or are_rounds(frames)
    frames = as_rounds(frames, names) if merges else in_like_colours(frames)
    first = move(transforms[0], frames[0])
    others = (move(*each, like=first) for each in zip(transforms[1:], frames[1:], strict=True))
    return (merged if merges else stacked)([first, *others])


def grid_around(points: Array, like: Grid, cell: float) -> Grid:
    """Return cells along those of `like`, the shortest of this length, that cover the points."""
    factor = cell / like.spacing.min()
    to_world = like.to_world @ affine_matrix(np.full(like.ndim, factor), (factor - 1) / 2)
    edges = apply_affine(np.linalg.inv(to_world), points) + 0.5
    first, last = np.floor(edges.min(0) + 1e-6), np.ceil(edges.max(0) - 1e-6)
    region = tuple(slice(int(a), int(b)) for a, b in zip(first, last, strict=True))
    return Grid(like.shape, to_world).cropped(region)


def padded_stack(frames: Sequence[Image]) -> Image:
    """Stack frames as they lie, on a grid that cuts none. It is lazy, and keeps a pyramid."""
    unit = frames[0].unit
    frames = in_like_colours([in_unit(frame, unit) for frame in frames])
    grids = [grid_of(frame) for frame in frames]
    corners, cell = np.concatenate([g.corners for g in grids]), min(g.spacing.min() for g in grids)
    levels = [grid_around(corners, grids[0], cell)]
    while any(f.pyramid[1:] for f in frames) and max(levels[-1].shape) > _COARSEST_SIDE:
        levels.append(levels[0].resized(-(-np.array(levels[-1].shape) // 2)))

    def on(grid: Grid, frame: Image) -> Image:
        level = pyramid_level(
            frame, grid_of(frame).resized(np.ceil(grid_of(frame).extent / grid.spacing))
        )
        own = with_data(frame, frame.pyramid[level], affine=grid_of(frame, level).to_world)
        at_rest = Geometry(Space.of(own), Space(grid, unit), (), unit)
        return warp_image(at_rest, own, "linear", dtype=own.data.dtype, onto=grid, lazy=True)

    stacks = [stacked([on(grid, frame) for frame in frames]) for grid in levels]
    return with_data(stacks[0], [each.data for each in stacks])
