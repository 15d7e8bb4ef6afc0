"""From the links to each section's way from the canvas: a rigid motion, and the least bend."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from napari_laglddmm.jobs.series.sections.links import Link, Pair
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.solver.alignment.landmark_fit import fit_landmarks
from napari_laglddmm.transforms.maps import AffineMap, FlowMap, Map, move_along, time_steps_for
from napari_laglddmm.transforms.series.cutting import Cutting
from napari_laglddmm.transforms.series.lists import grid_around
from napari_laglddmm.transforms.series.ties import Ties, tie_weights, tied

_TRUST = {"good": 1.0, "check": 0.1, "failed": 0.0}
_LATTICE_CELLS, _ROUNDS = 48, 3
# A link that misses by more than one of so many cells across a section is an outlier.
_OUTLIER_CELLS = 100
_AT_REST = 1e-6


def weight_of(link: Link) -> float:
    return float(_TRUST[link.verdict.grade] * tie_weights(link.score))


def rigid_part(link: Link, rotates: bool) -> Array:
    """Return the rigid motion, or the shift, that most of the link's tissue follows."""
    starts, mirrors = link.grid.centres(), np.prod([each.handedness for each in link.maps])
    ends, tissue = (
        move_along(link.maps, starts),
        (link.tissue * link.local_scores.clip(0)).ravel() + 1e-9,
    )
    flip = link.maps[-1].matrix[:-1, :-1] if mirrors < 0 else np.eye(2)  # type: ignore[union-attr]
    weights = tissue
    for _ in range(4):
        start, end = (np.average(each, 0, weights) for each in (starts, ends))
        left, _, right = np.linalg.svd((weights * (ends - end).T) @ (starts - start))
        left[:, -1] *= mirrors * np.sign(np.linalg.det(left @ right))
        linear = left @ right if rotates else flip
        matrix = affine_matrix(linear, end - linear @ start)
        misses = ((apply_affine(matrix, starts) - ends) ** 2).sum(1)
        weights = tissue / (1 + misses / (np.average(misses, weights=weights) + 1e-30))
    return matrix


def rigid_places(
    links: Mapping[Pair, Link], at_rest: Mapping[int, Array], grid: Grid, rotates: bool
) -> dict[int, Array]:
    """Return the matrices from the canvas that agree best with the links.

    Where no link says otherwise, a section lies against the one before as `at_rest` has them.
    """
    position = {section: at for at, section in enumerate(at_rest)}
    rows = [
        (
            position[a],
            position[b],
            np.linalg.inv(at_rest[b]) @ rigid_part(link, rotates) @ at_rest[a],
            weight_of(link),
        )
        for (a, b, _), link in links.items()
    ]
    ties = Ties(*map(np.array, zip(*rows, strict=True)))
    matrices = tied(len(at_rest), ties, grid.resized([_OUTLIER_CELLS] * 2))
    return {section: at_rest[section] @ matrices[at] for section, at in position.items()}


def bent_places(
    links: Mapping[Pair, Link], matrices: Mapping[int, Array], grids: Sequence[Grid], like: Grid
) -> dict[int, tuple[Map, ...]]:
    """Add to each section's rigid place the flow that undoes its cutting. `like` gives the axes."""
    position = {section: at for at, section in enumerate(matrices)}
    corners = np.concatenate(
        [grids[i].moved(np.linalg.inv(m)).corners for i, m in matrices.items()]
    )
    lattice = grid_around(corners, like, np.ptp(corners, axis=0).prod() ** 0.5 / _LATTICE_CELLS)
    nodes, velocities = lattice.centres(), np.zeros((len(matrices), 2, *lattice.shape))
    tissue = sum(k.at(k.tissue, apply_affine(matrices[p[0]], nodes)) for p, k in links.items())

    # A weak tie from each section to the next holds the stack together where all links fail.
    pairs = [(position[a], position[b]) for a, b, _ in links]
    pairs += [(at, at + 1) for at in range(len(matrices) - 1)]
    signs, rows = np.tile([-1.0, 1.0], len(pairs)), np.arange(len(pairs)).repeat(2)
    differences = csr_array((signs, (rows, np.ravel(pairs))), (len(pairs), len(matrices)))
    weights = [*map(weight_of, links.values()), *[_AT_REST] * (len(matrices) - 1)]
    weighted = (differences.T @ diags_array(weights))[1:]
    solver, cutting = splu((weighted @ differences[:, 1:]).tocsc()), None

    def maps(section: int) -> tuple[FlowMap, AffineMap]:
        own = velocities[position[section]]
        cells = np.einsum("ij,j...->i...", lattice.to_index[:-1, :-1], own)
        # A flow is followed backward.
        flow = FlowMap(-cells[None].astype("f4"), lattice, time_steps_for(cells))
        return flow, AffineMap(matrices[section])

    for _ in range(_ROUNDS):
        ends = {i: apply_affine(m, maps(i)[0].move(nodes)) for i, m in matrices.items()}
        back = {i: np.linalg.inv(fit_landmarks(nodes, ends[i], "affine"))[:-1, :-1] for i in ends}
        moves = differences @ velocities.reshape(len(matrices), -1)
        for row, ((a, b, _), link) in enumerate(links.items()):
            moves[row] += (back[b] @ (move_along(link.maps, ends[a]) - ends[b]).T).ravel()
        tracks = np.pad(solver.solve(weighted @ moves), [(1, 0), (0, 0)]).reshape(velocities.shape)
        cutting = cutting or Cutting.learned(tracks, np.asarray(tissue, float) + 1e-9)
        velocities = cutting.of(tracks)
    return {section: maps(section) for section in matrices}
