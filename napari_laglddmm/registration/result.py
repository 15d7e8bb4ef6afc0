"""What the solver hands out after each iteration, and at the end."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from napari_laglddmm.numerics.blocks import Array
from napari_laglddmm.registration.budget import grid_within_budget
from napari_laglddmm.registration.history import Record
from napari_laglddmm.registration.image import Image, is_lazy
from napari_laglddmm.registration.maps import FlowMap
from napari_laglddmm.registration.settings import Settings
from napari_laglddmm.registration.transform import SpatialTransform, geometry_of, warp_image
from napari_laglddmm.registration.warping import jacobian_field

T = TypeVar("T", bound=SpatialTransform)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Generic[T]):
    """A registration as it stands after one iteration. Its pictures are computed on request.

    Attributes
    ----------
    transform
        Carries images, labels and points from the template to the reference.
    template, reference
        The images that were registered.
    notes
        What a user should know: folds, a coarser resolution, unequal totals.
    progress
        From 0 to 1, which it reaches only at the end.
    """

    transform: T
    template: Image
    reference: Image
    notes: tuple[str, ...]
    progress: float

    @property
    def settings(self) -> Settings:
        """The settings, with the values that were chosen in place of "auto"."""
        return self.transform.settings

    @property
    def history(self) -> tuple[Record, ...]:
        """One record for each iteration so far."""
        return self.transform.history

    @property
    def level(self) -> int:
        """0 while pre-aligning, then 1 to `settings.levels`."""
        return self.history[-1].level

    @property
    def iteration(self) -> int:
        """The iteration within the level."""
        return self.history[-1].iteration

    @property
    def objective(self) -> float:
        """The objective on this level."""
        return self.history[-1].objective

    @property
    def stop_reason(self) -> str | None:
        """Why the level ended, if this is its last iteration."""
        return self.history[-1].stop_reason

    @cached_property
    def warped(self) -> Image:
        """The template on the reference's grid. Lazy if the template is, or exceeds the budget."""
        method = "mass" if self.settings.model == "mass" else "linear"
        lazy = is_lazy(self.template.data) or exceeds_budget(self)
        return warp_image(geometry_of(self.transform), self.template, method, lazy=lazy)  # type: ignore[arg-type]

    @cached_property
    def jacobian(self) -> Image:
        """The determinant of the map from reference to template: above 1 where it compressed."""
        geometry = geometry_of(self.transform)
        field = jacobian_field(geometry.maps, geometry.target.grid)
        data = field.lazy() if exceeds_budget(self) else field.whole()
        return Image(data, affine=self.reference.affine, unit=self.reference.unit, rgb=False)

    @cached_property
    def folds(self) -> int:
        """How many of the reference's voxels have a Jacobian that is not above zero."""
        return int((self.jacobian.data <= 0).sum())

    @cached_property
    def velocity(self) -> Array:
        """The velocity in world units, of shape (time nodes, d, *cells).

        After blockwise refinement this is the coarse flow's.
        """
        flow = self._flow()
        to_world = flow.grid.to_world[:-1, :-1].astype(flow.velocity.dtype)
        return np.einsum("ij,tj...->ti...", to_world, flow.velocity)

    @property
    def velocity_affine(self) -> Array:
        """The matrix from the index of a velocity cell to its world position."""
        return self._flow().grid.to_world

    def _flow(self) -> FlowMap:
        geometry = geometry_of(self.transform)
        grid = geometry.target.grid.resized([2] * geometry.target.grid.ndim)
        at_rest = FlowMap(np.zeros((1, grid.ndim, *grid.shape), np.float32), grid, 1)
        return [at_rest, *(part for part in geometry.maps if isinstance(part, FlowMap))][-1]

    def __repr__(self) -> str:
        return (
            f"Result(level={self.level}, iteration={self.iteration}, "
            f"objective={self.objective:.6g})"
        )


def stage_name(result: Result[Any]) -> str:
    """Say where in the run a result stands."""
    level = f"Level {result.level} of {result.settings.levels}" if result.level else "Pre-alignment"
    return f"{level}, iteration {result.iteration}"


def exceeds_budget(result: Result[Any]) -> bool:
    """Tell whether the reference was too large to register whole."""
    grid = geometry_of(result.transform).target.grid
    return grid_within_budget(grid, result.settings).shape != grid.shape
