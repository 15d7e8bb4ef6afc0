"""Joining two transforms, and setting one between other images."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import to_itk_world
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, within_box
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import AffineMap, Map, trace_cells


def chained(first: Geometry, second: Geometry) -> Geometry:
    """Return the geometry that does `first` and then `second`."""
    ends = first.target, second.source
    if ends[0].grid.ndim != ends[1].grid.ndim:
        raise InputError(
            f"A {ends[0].grid.ndim}D transform cannot be chained with a {ends[1].grid.ndim}D one."
        )
    if not any(end.is_itk for end in ends) and not ends[0].meets(ends[1]):
        raise InputError(
            "The first transform's reference and the second's template do not overlap in world "
            "space. Check their order, and whether one should be inverted."
        )
    middle, unit = ends[ends[0].is_itk], second.unit or first.unit
    later, earlier = (
        _maps_between(second, middle, second.target, unit),
        _maps_between(first, first.source, middle, unit),
    )
    return Geometry(first.source, second.target, later + earlier, unit)


def between(geometry: Geometry, source: Space | None, target: Space | None) -> Geometry:
    """Return the same transform between other images' spaces. None keeps its own."""
    ndim = geometry.target.grid.ndim
    for space in filter(None, (source, target)):
        if space.grid.ndim != ndim:
            raise InputError(
                f"The transform is {ndim}D, but the image of shape {space.grid.shape} is "
                f"{space.grid.ndim}D. If its first axis holds frames, give it a spacing for the "
                "others only."
            )
    source, target = (
        old if new is None else replace(new, unit=new.unit or old.unit)
        for old, new in ((geometry.source, source), (geometry.target, target))
    )
    unit = target.unit or source.unit
    return Geometry(source, target, _maps_between(geometry, source, target, unit), unit)


def for_image(geometry: Geometry, image: Space, like: Space | None) -> Geometry:
    """Return the geometry that carries an image onto `like`, or else onto its usual grid.

    ITK's space becomes that of the image. Where no grid is known, the image keeps its own.
    """
    source, target = geometry.source, geometry.target
    if like is None and not target.has_grid:
        bound = between(geometry, image if source.is_itk else None, image)
        _check_stays_in_view(bound, image)
        return bound
    if like is None and not (source.is_itk or target.is_itk):
        return geometry
    bound = between(geometry, image if source.is_itk else None, like)
    if not bound.target.is_itk:
        return bound
    # ITK reads NIfTI in millimetres, and takes any other file's numbers as they are.
    unit = "mm" if image.world and image.unit else image.unit
    return between(bound, None, replace(target, unit=unit))


def _check_stays_in_view(geometry: Geometry, image: Space) -> None:
    """Refuse to give a blank image on a grid that the user did not choose."""
    grid = image.in_unit(geometry.unit)
    coarse = grid.resized(np.minimum(grid.shape, 16))
    if not within_box(trace_cells(geometry.maps, coarse, grid.to_index), grid.shape).any():
        raise InputError(
            "This transform moves the image off its own grid, and names no other. Give the "
            "reference as like= (--like, or 'Grid of')."
        )


def _maps_between(
    geometry: Geometry, source: Space, target: Space, unit: str | None
) -> tuple[Map, ...]:
    """Return the chain from another target's world to another source's, working in `unit`."""
    old_source, old_target, ndim = geometry.source, geometry.target, target.grid.ndim

    def scaling(before: str | None, after: str | None) -> Array:
        return affine_matrix(np.full(ndim, unit_factor(before, after)))

    def crossing(before: Space, after: Space) -> Array:
        if before.is_itk == after.is_itk:
            return scaling(before.unit, after.unit)
        to_itk = to_itk_world((after if before.is_itk else before).world, ndim)
        return np.linalg.inv(to_itk) if before.is_itk else to_itk

    into = (
        scaling(old_target.unit, geometry.unit)
        @ crossing(target, old_target)
        @ scaling(unit, target.unit)
    )
    out_of = (
        scaling(source.unit, unit)
        @ crossing(old_source, source)
        @ scaling(geometry.unit, old_source.unit)
    )
    # A change of unit is no motion, so it is taken into the maps, and `at` does not scale it.
    rest, identity = out_of @ into, np.eye(ndim + 1)
    maps = geometry.maps
    if not np.array_equal(into, identity):
        maps = tuple(part.seen_through(np.linalg.inv(into)) for part in maps)
    return maps if np.allclose(rest, identity, rtol=0, atol=1e-12) else (*maps, AffineMap(rest))
