"""Joining two transforms, and setting one between other images."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import to_itk_world
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import AffineMap, Map, trace_cells

_SAMPLES_A_SIDE = {2: 32, 3: 12}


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
        if not _reaches(bound, image):
            raise InputError(
                "This transform moves the image off its own grid, and names no other. Give the "
                "reference as like= (--like, or 'Grid of')."
            )
        return bound
    if like is None and not (source.is_itk or target.is_itk):
        return geometry
    bound = between(geometry, image if source.is_itk else None, like)
    if not bound.target.is_itk:
        return bound
    # ITK reads NIfTI in millimetres, and takes any other file's numbers as they are.
    unit = "mm" if image.world and image.unit else image.unit
    return between(bound, None, replace(target, unit=unit))


def check_in_view(geometry: Geometry, image: Space, is_chosen: bool) -> None:
    """Refuse to make an image that none of the input reaches. Its grid `is_chosen` by the user."""
    if _reaches(geometry, image):
        return
    ends = geometry.target, replace(image, unit=image.unit or geometry.source.unit)
    onto, own = (_span(each.in_unit(geometry.unit), geometry.unit) for each in ends)
    raise InputError(
        f"The output would be blank: the image spans {own}, and the transform takes none of it "
        f"onto the {'chosen grid' if is_chosen else 'reference'}, which spans {onto}. Check that "
        "the files belong together, and that no tool has dropped an origin or a pixel size."
    )


def _span(grid: Grid, unit: str | None) -> str:
    low, high = (", ".join(f"{x:.4g}" for x in f(grid.corners, 0)) for f in (np.min, np.max))
    return f"({low}) to ({high}) {unit or 'px'}"


def _reaches(geometry: Geometry, image: Space) -> bool:
    """Tell whether the target sees any of the image. One may be tiny beside the other."""
    source = replace(image, unit=image.unit or geometry.source.unit).in_unit(geometry.unit)
    target = geometry.target.in_unit(geometry.unit)

    counts, ndim = np.minimum(target.shape, _SAMPLES_A_SIDE[target.ndim]), target.ndim
    places = trace_cells(geometry.maps, target.resized(counts), source.to_index)[:, :ndim]
    # Each sample stands for all that lies nearer to it than to its neighbours.
    steps = (np.abs(np.diff(places.reshape(*counts, ndim), axis=i)) for i in range(ndim))
    reach = sum(each.reshape(-1, ndim).max(0, initial=0) for each in steps) / 2 + 0.5
    return bool(((places > -reach) & (places < np.array(source.shape) - 1 + reach)).all(1).any())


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
