"""Starting points for the pre-alignment: from landmarks, or from a search over turns and shifts."""

from functools import partial
from itertools import product

import numpy as np
import scipy.fft
from scipy.spatial.transform import Rotation

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.prepared import PreparedImage

_SEARCH_CELLS = {2: 48, 3: 18}
_TURN_DEGREES = {2: 10.0, 3: 22.0}
_WIDEST_TURN_DEGREES = {2: 60.0, 3: 50.0}
_LEAST_OVERLAP = 0.25
# Of two equal matches the smaller turn wins, so round objects are not spun.
_COST_PER_RADIAN = 0.02
_TURNED_CANDIDATES = 3


def fit_landmarks(reference: Array, template: Array, kind: str) -> Array:
    """Return the best map from reference to template points, of a kind that they determine."""
    ndim = reference.shape[1]
    source, target = reference - reference.mean(0), template - template.mean(0)
    spread = np.linalg.svd(source, compute_uv=False)
    directions = int((spread > 0.05 * spread[0]).sum())
    linear = np.eye(ndim)
    if kind != "translation" and directions >= ndim - 1:
        left, _, right = np.linalg.svd(target.T @ source)
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        linear = left @ right
    if kind == "affine" and directions == ndim:
        general = np.linalg.lstsq(source, target)[0].T
        linear = general if np.linalg.det(general) > 1e-3 else linear
    return affine_matrix(linear, template.mean(0) - linear @ reference.mean(0))


def coarse_candidates(
    template: PreparedImage, reference: PreparedImage, turn: bool, on_edges: bool
) -> list[Array]:
    """Return promising maps from reference to template, the best plain shift first.

    For each turn, the correlation over the overlap is found for all shifts at once, by FFT.
    """
    ndim = reference.grid.ndim
    cell = max(template.grid.extent.max(), reference.grid.extent.max()) / _SEARCH_CELLS[ndim]
    fixed_grid, moving_grid = (
        _upright_cover(reference.grid, cell),
        _upright_cover(template.grid, cell),
    )
    template, reference = (
        template.at_resolution_of(moving_grid),
        reference.at_resolution_of(fixed_grid),
    )
    shape = [
        scipy.fft.next_fast_len(a + b - 1, real=True)
        for a, b in zip(fixed_grid.shape, moving_grid.shape, strict=True)
    ]
    forward, back = partial(scipy.fft.rfftn, s=shape), partial(scipy.fft.irfftn, s=shape)

    values, weight = _view(reference, fixed_grid, on_edges)
    ones, fixed, fixed_squared = (forward(weight * values**power).conj() for power in range(3))

    def best_shift(rotation: Array) -> tuple[float, Array]:
        turned = affine_matrix(rotation, moving_grid.centre - rotation @ moving_grid.centre)
        values, weight = _view(template, moving_grid.moved(turned), on_edges)
        inside, moving, moving_squared = (forward(weight * values**power) for power in range(3))
        overlap = np.maximum(back(ones * inside), 1e-3)
        sum_fixed, sum_moving = back(fixed * inside), back(ones * moving)
        covariance = back(fixed * moving) - sum_fixed * sum_moving / overlap
        spreads = (
            back(fixed_squared * inside) - sum_fixed**2 / overlap,
            back(ones * moving_squared) - sum_moving**2 / overlap,
        )
        # The floor keeps two featureless corners from matching perfectly.
        energy = np.prod(
            [np.abs(spread) + 0.1 * spread.max() + 1e-12 for spread in spreads], axis=0
        )
        score = np.where(
            overlap >= _LEAST_OVERLAP * overlap.max(), covariance / np.sqrt(energy), -1
        )
        peak = np.array(np.unravel_index(score.argmax(), score.shape))
        shift = affine_matrix(np.ones(ndim), np.where(peak < moving_grid.shape, peak, peak - shape))
        return float(score.max()), turned @ moving_grid.to_world @ shift @ fixed_grid.to_index

    turns = _turns(ndim)[: None if turn else 1]
    blocks = run_blocks(
        lambda a, b: [best_shift(rotation) for _, rotation in turns[a:b]],
        len(turns),
        50.0 * np.prod(shape),
    )
    found = [item for block in blocks for item in block]
    ranked = sorted(
        range(1, len(found)), key=lambda i: _COST_PER_RADIAN * turns[i][0] - found[i][0]
    )
    return [found[i][1] for i in [0, *ranked[:_TURNED_CANDIDATES]]]


def _turns(ndim: int) -> list[tuple[float, Array]]:
    """Return angles and rotations on a lattice, the smallest first."""
    step, widest = np.radians(_TURN_DEGREES[ndim]), np.radians(_WIDEST_TURN_DEGREES[ndim])
    ticks = step * np.arange(-int(widest / step + 1e-6), int(widest / step + 1e-6) + 1)
    vectors = np.array(
        list(product(ticks, ticks, ticks) if ndim == 3 else product([0], [0], ticks))
    )
    angles = np.linalg.norm(vectors, axis=1)
    rotations = Rotation.from_rotvec(vectors).as_matrix()[:, :ndim, :ndim]
    return [
        (angles[i], rotations[i])
        for i in np.argsort(angles, kind="stable")
        if angles[i] <= widest + 1e-6
    ]


def _upright_cover(grid: Grid, cell: float) -> Grid:
    shape = np.maximum(np.round(np.ptp(grid.corners, axis=0) / cell), 1).astype(int)
    scaling = affine_matrix(np.full(grid.ndim, cell))
    first = grid.centre - apply_affine(scaling, (shape - 1) / 2)
    return Grid(tuple(shape.tolist()), affine_matrix(np.full(grid.ndim, cell), first))


def _view(image: PreparedImage, grid: Grid, on_edges: bool) -> tuple[Array, Array]:
    points = grid.points(image.grid.to_index, image.values.dtype)
    weight = image.weight_at(points.copy()).reshape(grid.shape)
    values = sample_linear(image.values, points).reshape(grid.shape)
    if on_edges:
        long_axes = [axis for axis, n in enumerate(grid.shape) if n > 1]
        values = np.sqrt(
            sum((np.gradient(values, axis=axis) ** 2 for axis in long_axes), 0 * values)
        )
    return values - values.mean(), weight
