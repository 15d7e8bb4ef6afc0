"""napari's shapes as paths. A polygon with holes is one outline that visits each and returns."""

from collections.abc import Sequence

import numpy as np

from napari_laglddmm.io.annotations.outlines import Move, moved_paths
from napari_laglddmm.numerics.compiled.kernels import Array

# An ellipse gets so many vertices for each root of its radius. It is then right to 0.05 pixel.
_VERTICES_PER_ROOT, _FEWEST_VERTICES = 10, 64


def paths_in(vertices: Array, shape_type: str) -> list[Array]:
    """Return a shape's line, or its outline and then its holes, each ending where it began."""
    vertices = np.asarray(vertices, float)
    if shape_type in ("line", "path"):
        return [vertices]
    if shape_type == "ellipse":
        axes = np.array([vertices[1] - vertices[0], vertices[3] - vertices[0]]) / 2
        count = max(int(_VERTICES_PER_ROOT * np.abs(axes).max() ** 0.5), _FEWEST_VERTICES)
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        vertices = vertices.mean(0) + np.column_stack([np.cos(angles), np.sin(angles)]) @ axes
    rings, start = list[Array](), 0
    while start < len(vertices):
        if rings and (vertices[start] == vertices[0]).all():
            start += 1
            continue
        returns = np.flatnonzero((vertices[start + 3 :] == vertices[start]).all(1))
        end = start + 3 + returns[0] if len(returns) else len(vertices)
        if end - start > 2 or not rings:
            rings.append(vertices[[*range(start, end), start]])
        start = end + 1
    return rings


def polygon_of(rings: Sequence[Array]) -> Array:
    """Undo `paths_in` for a polygon."""
    outline, *holes = rings
    return np.concatenate([outline, *(p for hole in holes for p in (hole, outline[:1]))])[:-1]


def moved_shapes(
    shapes: Sequence[Array], shape_types: Sequence[str], move: Move, straight: float
) -> tuple[list[Array], list[str]]:
    """Return the shapes as polygons and paths that follow the map, and which each is."""
    paths = [paths_in(*each) for each in zip(shapes, shape_types, strict=True)]
    moved = iter(moved_paths([path for own in paths for path in own], move, straight))
    kinds = ["path" if each in ("line", "path") else "polygon" for each in shape_types]
    outlines = [
        next(moved) if kind == "path" else polygon_of([next(moved) for _ in own])
        for own, kind in zip(paths, kinds, strict=True)
    ]
    return [*map(_kept_flat, shapes, outlines)], kinds


def _kept_flat(before: Array, after: Array) -> Array:
    """napari shows a shape only in one slice, so one drawn in a slice goes to the nearest."""
    if before.shape[1] > 2:
        flat = np.flatnonzero(np.ptp(before, axis=0) < 1e-6)[: before.shape[1] - 2]
        after[:, flat] = np.round(after[:, flat].mean(0))
    return after
