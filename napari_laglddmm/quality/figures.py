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
from napari_laglddmm.numerics.distances import DISTANCES, builtin_distance
from napari_laglddmm.numerics.distances.base import ImageLevel
from napari_laglddmm.numerics.grids import Grid
from napari_laglddmm.numerics.interpolation.resampling import interpolate
from napari_laglddmm.solver.models import Model, model_of
from napari_laglddmm.solver.result import Result, exceeds_budget, is_finished, masks_of
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import Geometry, warp_image
from napari_laglddmm.transforms.maps import move_along

HEADLINES = {
    "good": "Good: no sign of a wrong match.",
    "check": "Check: look at the result before you use it.",
    "failed": "Failed: do not use this result.",
}
_MOST_CELLS = 2**22
_COVERAGE_CELLS = 2**19
# Totals this close before registration mark the images as densities.
_SAME_TOTAL = 0.01
# A mean distance below this is rounding.
_NO_MISMATCH = 1e-6
_NOTABLE_MASS_CHANGE = 1e-3
_SEEMS_LITTLE = 0.7
_POINTS_A_SIDE = {2: 32, 3: 10}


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
    counted: Array
    """Where the reference is finite, and no mask leaves anything out."""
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
    counted = np.isfinite(reference.data)
    at_rest = replace(unmoved, source=geometry.target)
    for mask, way in zip(masks_of(result), (geometry, at_rest), strict=True):
        if mask is not None:
            small = small_copy(mask, _MOST_CELLS)
            counted &= warp_image(way, small, "linear", 0, onto=grid).data > 0.99
    return Comparison(grid, reference.data, before, after, jacobian, covered, counted, total)


def _total(values: Array, grid: Grid) -> float:
    return float(values.sum(where=np.isfinite(values), dtype=np.float64)) * grid.cell_volume


@dataclass(frozen=True, kw_only=True)
class Figures:
    """What a user is told about a result. Shares are fractions, not percentages."""

    grade: str
    reasons: tuple[str, ...]
    codes: tuple[str, ...]
    distance: str
    mismatch_removed: float
    mean_displacement: float
    """Over the reference's whole field, in `unit`."""
    unit: str
    jacobian_min: float
    jacobian_max: float
    folds: int
    mass_change: float | None
    total_matters: bool
    """Whether the images are densities, whose total should be kept."""
    alpha: float
    velocity_shrink: int
    time_steps: int
    seconds: float
    stop_reason: str
    notes: tuple[str, ...]
    motion: str

    def choices(self) -> str:
        """Name the values that were used in place of "auto"."""
        if self.motion != "deformable":
            return f"Distance {self.distance}, {self.motion} motion"
        return (
            f"Distance {self.distance}, alpha {self.alpha:.3g}, velocity cell "
            f"{self.velocity_shrink}, time steps {self.time_steps}"
        )

    def details(self) -> list[str]:
        """Return the figures, and the notes that are not among the verdict's reasons."""
        folds = f"{self.folds:,} folded voxels" if self.folds else "no folds"
        change = self.mass_change if self.total_matters else None
        mass = "" if change is None else f" Total changed by {round(change, 4) + 0:+.2%}."
        removed, span = self.mismatch_removed, f"{self.jacobian_min:.3g} to {self.jacobian_max:.3g}"
        may_stretch = self.motion in ("deformable", "affine")
        trend = f"fell by {abs(removed):.1%}" if removed > -5e-4 else f"rose by {-removed:.1%}"
        if self.grade == "good" and removed < _SEEMS_LITTLE:
            trend += ". That is no fault: noise and unlike detail remain in a right match"
        return [
            f"Moved by {self.mean_displacement:.3g} {self.unit} on average, in "
            f"{self.seconds:.1f} s.{mass}",
            f"The mismatch ({DISTANCES[self.distance][1]}) {trend}.",
            *[f"Jacobian {span} (above 1: template compressed), {folds}."] * may_stretch,
            *(note for note in self.notes if note not in self.reasons),
        ]

    def summary(self) -> str:
        """Say it in a few lines: the grade and its reasons, and then the details."""
        return "\n".join([HEADLINES[self.grade], *self.reasons, *self.details()])


def measure(result: Result, pictures: Comparison | None = None) -> Figures:
    """Measure the delivered image and map, where the images overlap within their masks."""
    pictures = pictures or compare(result)
    settings, last, model = result.settings, result.history[-1], model_of(result.settings)
    low, high, folds = last.jacobian_min, last.jacobian_max, last.folds
    if pictures.grid.size >= np.prod(last.shape):
        jacobian = pictures.jacobian
        low, high, folds = jacobian.min(), jacobian.max(), int((jacobian <= 0).sum())
    total = pictures.template_total
    change = _total(pictures.after, pictures.grid) / total - 1 if total > 0 else None

    notes, geometry = list(result.notes), result.transform.geometry
    if model.keeps_total and change is not None and change < -_NOTABLE_MASS_CHANGE:
        notes.append(
            f"{-change:.2%} of the template's total lies outside the reference's field of view."
        )
    if not is_finished(result):
        notes += result.verdict.reasons
    return Figures(
        grade=result.verdict.grade,
        reasons=result.verdict.reasons,
        codes=result.verdict.codes,
        distance=settings.distance,
        mismatch_removed=mismatch_removed(result, pictures),
        mean_displacement=_mean_displacement(geometry),
        unit=geometry.unit or geometry.target.length_name,
        jacobian_min=float(low),
        jacobian_max=float(high),
        folds=int(folds),
        mass_change=change,
        total_matters=model.keeps_total or _are_densities(pictures),
        alpha=last.alpha,
        velocity_shrink=settings.velocity_shrink,
        time_steps=last.time_steps,
        seconds=last.seconds,
        stop_reason=(is_finished(result) and last.stop_reason) or "stopped",
        notes=tuple(notes),
        motion=settings.motion,
    )


def _mean_displacement(geometry: Geometry) -> float:
    grid = geometry.target.in_unit(geometry.unit)
    points = grid.resized(np.minimum(grid.shape, _POINTS_A_SIDE[grid.ndim])).centres()
    lengths = np.linalg.norm(move_along(geometry.maps, points) - points, axis=1)
    return float(np.round(lengths.mean() / grid.spacing.min(), 4) * grid.spacing.min())


def mismatch_removed(result: Result, pictures: Comparison) -> float:
    """Return the share of the distance that registration took away."""
    before, after = _mismatches(pictures, result.settings.distance, model_of(result.settings))
    return float(1 - max(after, 0) / before) if before > _NO_MISMATCH else 0.0


def _are_densities(pictures: Comparison) -> bool:
    """Tell whether both images are the same amount of something, on an empty background."""
    values, total = pictures.reference, pictures.template_total
    is_empty = np.abs(values[..., [0, -1]]).mean() < 0.1 * np.nanmean(values)
    return bool(is_empty and abs(_total(values, pictures.grid) - total) < _SAME_TOTAL * total)


def _mismatches(pictures: Comparison, distance: str, model: Model) -> tuple[float, float]:
    """Return the mean distance before and after."""
    images = [pictures.reference, pictures.before, pictures.after]
    counted = pictures.counted & pictures.covered
    if not counted.any():
        return 0.0, 0.0
    fixed, moving = (robust_range(images[i][counted]) for i in (0, 2))
    ranges = shared_if_alike(fixed, model.warped_range(moving, fixed))
    limits = model.value_limits
    reference, before, after = (
        IntensityScale(low, high - low or 1.0, limits).apply(np.where(counted, i, low)).squeeze()
        for i, (low, high) in zip(images, [*ranges, ranges[1]], strict=True)
    )
    spacing = pictures.grid.spacing[np.array(pictures.grid.shape) > 1]
    weight = counted.squeeze().astype(np.float32)
    level, measure = ImageLevel(reference, weight, spacing, after), builtin_distance(distance)
    first, second = (measure(image, level).value / int(counted.sum()) for image in (before, after))
    return first, second
