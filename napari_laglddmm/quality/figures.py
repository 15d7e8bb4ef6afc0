"""How good a result is, in figures and in plain words."""

from dataclasses import dataclass, replace

import numpy as np

from napari_laglddmm.images.image import (
    computed,
    grid_of,
    in_unit,
    is_lazy,
    single_frame,
    with_data,
)
from napari_laglddmm.images.intensities import IntensityScale, robust_range, shared_if_alike
from napari_laglddmm.images.pyramids import at_most, grey, small_copy
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances import DISTANCES, distance_class
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import interpolate
from napari_laglddmm.solver.models import Model, model_of
from napari_laglddmm.solver.result import Result, exceeds_budget
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import warp_image

_MOST_CELLS = 2**22
_COVERAGE_CELLS = 2**19
_POOR_MATCH = 0.3
_NOTABLE_MASS_CHANGE = 1e-3


@dataclass(frozen=True)
class Comparison:
    """Grey pictures of a result on the reference's grid, or on a coarser one if that is large."""

    grid: Grid
    reference: Array
    before: Array
    after: Array
    jacobian: Array
    covered: Array
    """Where the template has something to show."""
    template_total: float


def compare(result: Result) -> Comparison:
    """Return the pictures that the figures and the report are made from."""
    geometry = result.transform.geometry
    template, reference = (
        small_copy(image, _MOST_CELLS) for image in (result.template, result.reference)
    )
    grid = grid_of(reference)
    model = model_of(result.settings)
    unmoved = replace(geometry, maps=())
    before = warp_image(unmoved, template, "linear", model.outside_value, onto=grid).data
    if grid.shape == geometry.target.grid.shape and not (
        exceeds_budget(result) or is_lazy(result.template.data)
    ):
        warped = single_frame(result.warped)
        after, jacobian = grey(computed(warped.data), warped.rgb, np.float32), result.jacobian.data
    else:
        after = warp_image(geometry, template, model.resampling, onto=grid).data
        jacobian = jacobian_field(geometry.maps, grid).whole()
    total = _total(template.data, grid_of(in_unit(template, reference.unit)))
    ones = grid_of(template).resized([min(n, 2) for n in template.data.shape])
    everywhere = with_data(template, np.ones(ones.shape, np.float32), affine=ones.to_world)
    coverage = warp_image(
        geometry, everywhere, "linear", 0, onto=at_most(grid, _COVERAGE_CELLS)
    ).data
    covered = (interpolate(coverage, grid.shape) > 0.99) | (model.outside_value is not None)
    return Comparison(grid, reference.data, before, after, jacobian, covered, total)


def _total(values: Array, grid: Grid) -> float:
    return float(values.sum(where=np.isfinite(values), dtype=np.float64)) * grid.cell_volume


@dataclass(frozen=True, kw_only=True)
class Figures:
    """What a user is told about a result. Shares are fractions, not percentages."""

    distance: str
    mismatch_removed: float
    jacobian_min: float
    jacobian_max: float
    folds: int
    mass_change: float | None
    alpha: float
    velocity_shrink: int
    time_steps: int
    seconds: float
    stop_reason: str
    notes: tuple[str, ...]

    def choices(self) -> str:
        """Name the values that were used in place of "auto"."""
        return (
            f"Distance {self.distance}, alpha {self.alpha:.3g}, velocity cell "
            f"{self.velocity_shrink}, time steps {self.time_steps}"
        )

    def verdict(self) -> str:
        """Say it in a few lines, with the notes and any advice."""
        folds = f"{self.folds:,} folded voxels" if self.folds else "no folds"
        change = self.mass_change
        mass = "" if change is None else f" Total changed by {round(change, 4) + 0:+.2%}."
        summary = (
            f"Removed {self.mismatch_removed:.1%} of the mismatch "
            f"({DISTANCES[self.distance][1]}) in {self.seconds:.1f} s.{mass}\n"
            f"Jacobian {self.jacobian_min:.3g} to {self.jacobian_max:.3g} "
            f"(above 1: template compressed), {folds}."
        )
        return "\n".join([summary, *self.notes])


def measure(result: Result, pictures: Comparison | None = None) -> Figures:
    """Measure the delivered image and map, wherever the two images overlap."""
    pictures = pictures or compare(result)
    settings, last, model = result.settings, result.history[-1], model_of(result.settings)
    before, after = _mismatches(pictures, settings.distance, model)
    removed = 1 - after / before if before > 0 else 0.0
    low, high, folds = last.jacobian_min, last.jacobian_max, last.folds
    if pictures.grid.size >= np.prod(last.shape):
        jacobian = pictures.jacobian
        low, high, folds = jacobian.min(), jacobian.max(), (jacobian <= 0).sum()
    total = pictures.template_total
    change = _total(pictures.after, pictures.grid) / total - 1 if total > 0 else None

    notes = list(result.notes)
    if model.keeps_total and change is not None and change < -_NOTABLE_MASS_CHANGE:
        notes.append(
            f"{-change:.2%} of the template's total lies outside the reference's field of view."
        )
    if result.progress < 1:
        notes.append("Stopped early: this is the result so far.")
    elif removed < _POOR_MATCH and before > 1e-6 * pictures.grid.size:
        notes.append(
            "Much of the mismatch is left. If the overlay looks wrong, try landmarks, a mask, "
            "or another distance or alpha."
        )
    return Figures(
        distance=settings.distance,
        mismatch_removed=float(removed),
        jacobian_min=float(low),
        jacobian_max=float(high),
        folds=int(folds),
        mass_change=change,
        alpha=last.alpha,
        velocity_shrink=settings.velocity_shrink,
        time_steps=last.time_steps,
        seconds=last.seconds,
        stop_reason=last.stop_reason or "stopped",
        notes=tuple(notes),
    )


def _mismatches(pictures: Comparison, distance: str, model: Model) -> tuple[float, float]:
    """Return the distance before and after."""
    images = [pictures.reference, pictures.before, pictures.after]
    finite = np.isfinite(pictures.reference)
    fixed, moving = (
        robust_range(pictures.reference if finite.all() else pictures.reference[finite]),
        robust_range(pictures.after),
    )
    ranges = shared_if_alike(fixed, model.warped_range(moving, fixed))
    limits = model.value_limits
    reference, before, after = (
        IntensityScale(low, high - low or 1.0, limits).apply(np.where(finite, image, low)).squeeze()
        for image, (low, high) in zip(images, [*ranges, ranges[1]], strict=True)
    )
    # Outside the template, take the reference's values, so that nothing is counted there.
    before, after = (
        np.where(pictures.covered.squeeze(), image, reference) for image in (before, after)
    )
    spacing = pictures.grid.spacing[np.array(pictures.grid.shape) > 1]
    mismatch = distance_class(distance)(
        reference, finite.squeeze().astype(np.float32), spacing, after
    )
    return mismatch(before).value, mismatch(after).value
