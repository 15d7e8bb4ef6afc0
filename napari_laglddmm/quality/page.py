"""A result's one-page picture."""

import textwrap
from pathlib import Path

import numpy as np

from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.images.upright import UprightPlane, upright_planes
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.quality.figures import Comparison, Figures
from napari_laglddmm.quality.overlay import is_brightfield, overlay
from napari_laglddmm.quality.sheet import TITLE, Box, Sheet, coloured
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.grid_lines import grid_lines, slice_grid
from napari_laglddmm.transforms.history import History
from napari_laglddmm.transforms.verdict import doubt_field

_TITLES = (
    "Before (template in magenta)",
    "After (reference in green)",
    "Deformed grid",
    "Jacobian, reference to template",
    "Doubt",
)
_LETTER_PLACES = ((0.5, 0.96), (0.5, 0.04), (0.04, 0.5), (0.96, 0.5))
GRADE_COLOURS = {"good": "#1a7f37", "check": "#9a6700", "failed": "#cf222e"}
# In pixels.
_WIDTH, _MARGIN, _LINE, _PANEL, _GAP, _BARS, _PLOT = 1350, 30, 16, 254, 9, 90, 170
_JACOBIANS = (1 / 4, 1 / 2, 1, 2, 4)


def write_page(result: Result, pictures: Comparison, figures: Figures, path: Path) -> None:
    """Draw the verdict, a row of pictures for each plane through the middle, and convergence."""
    grid, pitch = pictures.grid, _PANEL + _GAP
    planes = [each for each in upright_planes(result.reference) if _has_area(each, grid.shape)]
    headline, *paragraphs = figures.summary().splitlines()
    lines = [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, 170)]
    top, lefts = 90 + _LINE * len(lines), range(_MARGIN, _WIDTH - _PANEL, pitch)
    bottom = top + pitch * len(planes)
    page = Sheet(_WIDTH, bottom + _BARS + _PLOT + 55)
    page.text(_MARGIN, 24, headline, "lm", 20, GRADE_COLOURS[figures.grade], is_bold=True)
    for number, line in enumerate(lines):
        page.text(_MARGIN, 44 + _LINE * number, line, "la")
    for left, title in zip(lefts, _TITLES, strict=True):
        page.text(left + _PANEL / 2, top - 14, title, size=TITLE)
    for row, plane in enumerate(planes):
        extent = grid.extent[[plane.across, plane.down]]
        boxes = [_fitted(left, top + row * pitch, extent) for left in lefts]
        for column, colours in _panels(result, pictures, plane):
            page.picture(boxes[column], plane.shown(colours))
        page.upward_text(_MARGIN // 2, top + row * pitch + _PANEL // 2, plane.name)
        left, upper, right, lower = boxes[0]
        for letter, (x, y) in zip(plane.letters, _LETTER_PLACES, strict=False):
            page.text(
                left + x * (right - left), lower - y * (lower - upper), letter, colour="yellow"
            )
    for left, colormap, ticks, legend in (
        (lefts[3], "RdBu_r", _JACOBIANS, "above 1: compressed; green: folded"),
        (lefts[4], "inferno", (0, 0.5, 1), "0: sure; 1: not to be trusted"),
    ):
        page.colour_bar(
            (left + 16, bottom, left + _PANEL - 16, bottom + 14), colormap, ticks, legend
        )
    box = 100, bottom + _BARS, 1140, bottom + _BARS + _PLOT
    page.text((box[0] + box[2]) / 2, box[1] - 14, "Convergence, level by level", size=TITLE)
    page.log_plot(box, _objectives(result.history), ("iteration", "objective"))
    page.save(path)


def _fitted(left: int, top: int, extent: Array) -> Box:
    """Return the largest box of these proportions in the middle of a panel."""
    width, height = np.ceil(_PANEL * extent / extent.max()).astype(int).tolist()
    left, top = left + (_PANEL - width) // 2, top + (_PANEL - height) // 2
    return left, top, left + width, top + height


def _has_area(plane: UprightPlane, shape: tuple[int, ...]) -> bool:
    return shape[plane.down] > 1 and shape[plane.across] > 1


def _panels(result: Result, pictures: Comparison, upright: UprightPlane) -> list[tuple[int, Array]]:
    """Return the pictures of the middle one of these planes, each with its column."""
    grid, axis = pictures.grid, upright.axis
    index = 0 if axis is None else grid.shape[axis] // 2
    plane = slice_grid(grid, axis, index, 400)

    def shown(values: Array) -> Array:
        return values if axis is None else values.take(index, axis)

    fixed, before, after = (
        _brightness(shown(values))
        for values in (pictures.reference, pictures.before, pictures.after)
    )
    on_bright = is_brightfield(pictures.reference)
    lines = grid_lines(result.transform.geometry, plane).squeeze()
    jacobian, (least, *_, most) = shown(pictures.jacobian), _JACOBIANS
    shares = np.log(jacobian.clip(least, most) / least) / np.log(most / least)
    return [
        (0, overlay(before, fixed, on_bright)),
        (1, overlay(after, fixed, on_bright)),
        (2, np.stack([after] * 3, -1)),
        (2, np.stack([np.ones_like(lines), np.full_like(lines, 0.7), 0 * lines, lines], -1)),
        (3, np.where(jacobian[..., None] > 0, coloured(shares, "RdBu_r"), (0, 1, 0))),
        (4, coloured(doubt_field(result.verdict, plane).whole().squeeze(), "inferno")),
    ]


def _brightness(values: Array) -> Array:
    finite = np.isfinite(values)
    low, high = robust_range(values[finite]) if finite.any() else (0.0, 1.0)
    return np.clip((np.where(finite, values, low) - low) / (high - low or 1), 0, 1)


def _objectives(history: History) -> dict[str, Array]:
    """Return each level's rows of an iteration's number and its objective."""
    curves: dict[str, list[tuple[int, float]]] = {}
    # The pre-alignment has a score of another kind, which would flatten the curves beside it.
    for number, record in enumerate([each for each in history if each.level] or history):
        name = " x ".join(map(str, record.shape)) if record.level else "pre-alignment"
        curves.setdefault(name, []).append((number, min(max(1e-12, record.objective), 1e30)))
    return {name: np.array(rows) for name, rows in curves.items()}
