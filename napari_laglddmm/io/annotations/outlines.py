"""Carries polygons and paths, with as many more vertices as they need to follow the map."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array

# In pixels: how far the middle of a piece may lie from its image, and the shortest piece.
_TOLERANCE, _SHORTEST = 0.05, 0.25
_MOST_HALVINGS = 16
Move = Callable[[Array], Array]


class _Added(NamedTuple):
    """New vertices: on which edge, how far along it, and where they went."""

    edges: Array
    shares: Array
    moved: Array


def moved_paths(paths: Sequence[Array], move: Move, straight: float) -> list[Array]:
    """Move paths of (n, d) pixels. A ring repeats its first vertex, and a point has only that.

    Edges are halved until they are shorter than `straight`, and then while they bend. Only the
    vertices that matter are kept.
    """
    if not paths:
        return []
    vertices, ends = np.concatenate(paths, dtype=float), np.cumsum([len(each) for each in paths])
    moved = move(vertices)
    edges = np.setdiff1d(np.arange(len(vertices)), ends - 1)
    pieces = np.array([[each[edges], each[edges + 1]] for each in (vertices, moved)])
    added = _halved(pieces, move, straight, _MOST_HALVINGS)
    places = np.concatenate([np.arange(len(vertices)), edges[added.edges] + added.shares])
    order = np.argsort(places)
    cuts = np.searchsorted(places[order], ends[:-1] - 0.5**_MOST_HALVINGS / 4)
    return np.split(np.concatenate([moved, added.moved])[order], cuts)


def _halved(pieces: Array, move: Move, straight: float, halvings: int) -> _Added:
    """`pieces` have the axes (before or after the move, first or last end, piece, coordinate)."""
    if not (pieces.shape[2] and halvings):
        return _Added(np.zeros(0, int), np.zeros(0), np.zeros((0, pieces.shape[-1])))
    middles, chords = pieces.mean(1)
    moved, lengths = move(middles), np.linalg.norm(pieces[0, 1] - pieces[0, 0], axis=1)
    is_kept = np.linalg.norm(moved - chords, axis=1) > _TOLERANCE
    cut = np.flatnonzero((is_kept | (lengths > straight)) & (lengths > _SHORTEST))
    halves = np.tile(pieces[:, :, cut], (1, 1, 2, 1))
    halves[:, 1, : len(cut)] = halves[:, 0, len(cut) :] = middles[cut], moved[cut]
    inner = _halved(halves, move, straight, halvings - 1)
    is_second, parents = np.divmod(inner.edges, max(len(cut), 1))
    is_kept[cut[parents]] = True
    own = _Added(np.flatnonzero(is_kept), np.full(is_kept.sum(), 0.5), moved[is_kept])
    inner = _Added(cut[parents], (is_second + inner.shares) / 2, inner.moved)
    return _Added(*map(np.concatenate, zip(own, inner, strict=True)))
