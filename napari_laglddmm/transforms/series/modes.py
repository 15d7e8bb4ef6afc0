"""Motion as a shift and a sum of a few velocities, the modes. A frame then takes a few numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.motions import exponential
from napari_laglddmm.transforms.maps import AffineMap, Map, SmoothFlowMap, time_steps_for
from napari_laglddmm.transforms.transform import Transform


@dataclass(frozen=True, eq=False)
class Modes:
    """`velocities` have the shape (k, d, *nodes), and count the cells of the grid `nodes`.

    Modes that are linear have their (k, d + 1, d + 1) `generators` too, and give a matrix.
    """

    nodes: Grid
    velocities: Array
    generators: Array | None = None

    def __len__(self) -> int:
        return len(self.velocities)

    def chosen(self, which: Array) -> "Modes":
        generators = None if self.generators is None else self.generators[which]
        return Modes(self.nodes, self.velocities[which], generators)

    def motions(self, amplitudes: Array) -> Array:
        """Return each frame's sum of the generators. The modes must be linear."""
        assert self.generators is not None
        return np.asarray(np.einsum("nk,kij->nij", amplitudes, self.generators))

    def whole_matrices(self, matrices: Array, amplitudes: Array) -> Array:
        """Return each frame's whole way as a matrix. The modes must be linear."""
        return matrices @ np.array([exponential(each) for each in self.motions(amplitudes)])

    def maps(self, matrix: Array, amplitudes: Array) -> tuple[Map, ...]:
        """Return the way from the reference to a frame: along the modes, and then `matrix`."""
        if self.generators is not None:
            return (AffineMap(self.whole_matrices(matrix, amplitudes[None])[0]),)
        if not amplitudes.any():
            return (AffineMap(matrix),)
        # A flow is followed backward.
        velocity = np.einsum("k,k...->...", -amplitudes.astype(np.float32), self.velocities)
        return SmoothFlowMap(velocity[None], self.nodes, time_steps_for(velocity)), AffineMap(
            matrix
        )


@dataclass(frozen=True, eq=False)
class ModalTransforms(Sequence[Transform]):
    """Makes each frame's transform on request, so that a long movie takes little memory.

    `at_rest` has the spaces and the settings of them all.
    """

    at_rest: Transform
    modes: Modes
    matrices: Array
    amplitudes: Array
    is_inverse: bool = False

    def __len__(self) -> int:
        return len(self.matrices)

    def after(self, matrix: Array) -> "ModalTransforms":
        """Return the transforms whose ways from the reference begin with `matrix`."""
        modes = Modes(self.modes.nodes.moved(np.linalg.inv(matrix)), self.modes.velocities)
        return replace(self, modes=modes, matrices=self.matrices @ matrix)

    def padded(self, count: int) -> "ModalTransforms":
        """Add frames at rest, until there are so many."""
        more, identity = count - len(self), np.eye(self.modes.nodes.ndim + 1)
        matrices = np.concatenate([self.matrices, np.tile(identity, (more, 1, 1))])
        return replace(
            self, matrices=matrices, amplitudes=np.pad(self.amplitudes, [(0, more), (0, 0)])
        )

    @overload
    def __getitem__(self, index: int) -> Transform: ...
    @overload
    def __getitem__(self, index: slice) -> "ModalTransforms": ...
    def __getitem__(self, index: Any) -> Any:
        matrix, amplitudes = self.matrices[index], self.amplitudes[index]
        if isinstance(index, slice):
            return replace(self, matrices=matrix, amplitudes=amplitudes)
        geometry = replace(self.at_rest.geometry, maps=self.modes.maps(matrix, amplitudes))
        transform = replace(self.at_rest, geometry=geometry)
        return transform.inverse if self.is_inverse else transform
