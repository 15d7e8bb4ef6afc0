"""A transform that does not bend: its matrix, and that as a shift, angles and stretches."""

from itertools import combinations

import numpy as np
import scipy.linalg
from scipy.spatial.transform import Rotation

from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.maps import AffineMap


def matrix_of(geometry: Geometry) -> Array | None:
    """Return the matrix from the source's world to the target's, each in its own unit."""
    ones = np.ones(geometry.source.grid.ndim)
    matrix = affine_matrix(ones * unit_factor(geometry.source.unit, geometry.unit))
    for part in reversed(geometry.maps):
        if not isinstance(part, AffineMap):
            return None
        matrix = part.inverse().matrix @ matrix
    matrix[-1] = np.eye(len(matrix))[-1]
    return affine_matrix(ones * unit_factor(geometry.unit, geometry.target.unit)) @ matrix


def in_words(geometry: Geometry) -> str:
    """Say how far the template's centre moves, and how it rotates and stretches about it."""
    matrix, source, target = matrix_of(geometry), geometry.source, geometry.target
    assert matrix is not None
    factor, centre = unit_factor(source.unit, target.unit), source.grid.centre
    shift = apply_affine(matrix, centre) - factor * centre
    rotation, stretch = scipy.linalg.polar(matrix[:-1, :-1] / factor)
    voxel, unit = target.grid.spacing.min(), target.length_name
    text = f"The template's centre moves by {_listed(shift, voxel)} {unit}."
    if np.linalg.det(rotation) < 0:
        text += " It is mirrored."
    elif any(angle for angle, _, _ in _angles(rotation)):
        angles = ", ".join(
            f"{angle:.2f}° from axis {i} toward {j}" for angle, i, j in _angles(rotation)
        )
        text += f" It rotates by {angles}."
    if not np.allclose(stretch, np.eye(len(shift)), atol=5e-4):
        text += f" Its axes stretch by {_listed(stretch.diagonal(), 1)}."
    return text


def _angles(rotation: Array) -> list[tuple[float, int, int]]:
    """Return the parts of the rotation vector, each with the plane that it acts in."""
    planes = combinations(range(len(rotation)), 2)
    angles = plane_angles(rotation[None])[0]
    return [(round(a, 2) + 0.0, *plane) for a, plane in zip(angles, planes, strict=True)]


def plane_angles(rotations: Array) -> Array:
    """Return the degrees of (n, d, d) rotations from axis 0 toward 1, 0 to 2, and 1 to 2."""
    ndim, whole = rotations.shape[1], np.tile(np.eye(3), (len(rotations), 1, 1))
    whole[:, :ndim, :ndim] = rotations
    vectors = Rotation.from_matrix(whole).as_rotvec(degrees=True)
    return np.asarray(vectors[:, ::-1] * [1, -1, 1])[:, : 2 * ndim - 3]


def _listed(values: Array, unit: float) -> str:
    """Give them to a thousandth of `unit`."""
    decimals = max(3 - int(np.floor(np.log10(unit) + 1e-6)), 0)
    return f"({', '.join(f'{round(value, decimals) + 0.0:.{decimals}f}' for value in values)})"
