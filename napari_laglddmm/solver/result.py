"""What the solver hands out after each iteration, and at the end."""

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from types import GenericAlias
from typing import Any, ClassVar

import numpy as np

from napari_laglddmm.images.image import Image, is_lazy, with_header
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import warp_image
from napari_laglddmm.transforms.history import History
from napari_laglddmm.transforms.maps import FlowMap
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import Verdict


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A registration as it stands after one iteration. Its pictures are computed on request.

    Attributes
    ----------
    transform
        Carries images, labels and points from the template to the reference.
    template, reference
        The images that were registered.
    notes
        What a user should know: a coarser resolution, unequal totals, the verdict's reasons.
    verdict
        Whether the result can be trusted. Only the final one is examined.
    progress
        From 0 to 1, which it reaches only at the end.
    """

    transform: Transform
    template: Image
    reference: Image
    notes: tuple[str, ...]
    progress: float
    verdict: Verdict
    _masks: tuple[Image | None, ...] = (None, None)
    _exceeds_budget: bool = False
    __class_getitem__: ClassVar[Any] = classmethod(GenericAlias)  # Keeps `Result[Transform]` valid.

    @property
    def settings(self) -> Settings:
        """The settings, with the values that were chosen in place of "auto"."""
        return self.transform.settings

    @property
    def history(self) -> History:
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
        method = model_of(self.settings).resampling
        lazy = is_lazy(self.template.data) or exceeds_budget(self)
        return warp_image(self.transform.geometry, self.template, method, lazy=lazy)

    @cached_property
    def jacobian(self) -> Image:
        """The determinant of the map from reference to template: above 1 where it compressed."""
        geometry = self.transform.geometry
        field = jacobian_field(geometry.maps, geometry.target.grid)
        data = field.lazy() if exceeds_budget(self) else field.whole()
        image = Image(data, affine=self.reference.affine, unit=self.reference.unit, rgb=False)
        return with_header(image, world=geometry.target.world)

    @cached_property
    def folds(self) -> int:
        """How many of the reference's voxels have a Jacobian that is not above zero."""
        return int((self.jacobian.data <= 0).sum())

    @cached_property
    def velocity(self) -> Array:
        """The velocity in world units, of shape (time nodes, d, n1, ..., nd).

        After blockwise refinement this is the coarse flow's. An initial transform is no part of it.
        """
        flow = self._flow()
        to_world = flow.grid.to_world[:-1, :-1].astype(flow.velocity.dtype)
        return np.einsum("ij,tj...->ti...", to_world, flow.velocity)

    @property
    def velocity_affine(self) -> Array:
        """The matrix from the index of a velocity cell to its world position."""
        return self._flow().grid.to_world

    def _flow(self) -> FlowMap:
        geometry = self.transform.geometry
        grid = geometry.target.grid.resized([2] * geometry.target.grid.ndim)
        at_rest = FlowMap(np.zeros((1, grid.ndim, *grid.shape), np.float32), grid, 1)
        # After the pre-alignment come the maps of an initial transform.
        own = takewhile(lambda part: isinstance(part, FlowMap), geometry.maps)
        return [at_rest, *(part for part in own if isinstance(part, FlowMap))][-1]

    def __repr__(self) -> str:
        stage = f"level={self.level}, iteration={self.iteration}"
        return f"Result({stage}, objective={self.objective:.6g})"


def masks_of(result: Result) -> tuple[Image | None, ...]:
    """Return the masks that were given for the template and the reference."""
    return result._masks


def is_finished(result: Result) -> bool:
    """Tell whether this is a run's last result, which alone has been examined."""
    return "unfinished" not in result.verdict.codes


def stage_name(result: Result) -> str:
    """Say where in the run a result stands."""
    level = f"Level {result.level} of {result.settings.levels}" if result.level else "Pre-alignment"
    return f"{level}, iteration {result.iteration}"


def exceeds_budget(result: Result) -> bool:
    """Tell whether the reference was too large to register whole."""
    return result._exceeds_budget
