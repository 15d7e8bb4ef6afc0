"""A result's one-page picture."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.images.upright import UprightPlane, upright_planes
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.quality.figures import Comparison, Figures
from napari_laglddmm.quality.overlay import is_brightfield, overlay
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
# In inches. The layout is fixed, as matplotlib's own takes longer than the drawing.
_WIDTH, _MARGIN, _ROW, _BARS, _PLOT = 15.0, 0.3, 2.9, 0.8, 2.7


def write_page(result: Result, pictures: Comparison, figures: Figures, path: Path) -> None:
    """Draw the verdict, a row of pictures for each plane through the middle, and convergence."""
    grid = pictures.grid
    planes = [each for each in upright_planes(result.reference) if _has_area(each, grid.shape)]
    headline, *lines = figures.summary().splitlines()
    text = "\n".join(textwrap.fill(line, 170) for line in lines)
    top = 1.0 + 0.18 * len(text.splitlines())
    bottom = top + _ROW * len(planes)
    height, column_width = bottom + _BARS + _PLOT, (_WIDTH - _MARGIN) / len(_TITLES)
    page = Figure(figsize=(_WIDTH, height))

    def panel_at(column: float, down: float, columns: float, tall: float) -> Any:
        left, wide = _MARGIN + column * column_width, columns * column_width - 0.1
        box = left / _WIDTH, 1 - (down + tall) / height, wide / _WIDTH, tall / height
        return page.add_axes(box)

    left, colour = _MARGIN / _WIDTH, GRADE_COLOURS[figures.grade]
    page.text(left, 1 - 0.35 / height, headline, color=colour, size=16, weight="bold")
    page.text(left, 1 - 0.5 / height, text, va="top", size=10, parse_math=False)
    for row, plane in enumerate(planes):
        panels = [panel_at(i, top + row * _ROW, 1, _ROW - 0.1) for i in range(len(_TITLES))]
        jacobian, doubt = _draw_plane(panels, result, pictures, plane)
        for panel, title in zip(panels, _TITLES, strict=True):
            panel.set_title("" if row else title, y=1)
            panel.xaxis.set_visible(False)
            panel.yaxis.set_visible(False)
        middle = 1 - (top + (row + 0.5) * _ROW) / height
        page.text(left / 3, middle, plane.name, rotation=90, va="center")
        for letter, (x, y) in zip(plane.letters, _LETTER_PLACES, strict=False):
            look: dict[str, Any] = {"color": "yellow", "ha": "center", "va": "center"}
            panels[0].text(x, y, letter, transform=panels[0].transAxes, **look)
    for column, scale, ticks, legend in (
        (3, jacobian, [1 / 4, 1 / 2, 1, 2, 4], "above 1: compressed; green: folded"),
        (4, doubt, [0, 0.5, 1], "0: sure; 1: not to be trusted"),
    ):
        strip = panel_at(column + 0.05, bottom, 0.9, 0.15)
        bar = page.colorbar(scale, strip, orientation="horizontal", ticks=ticks, format="%g")
        bar.set_label(legend)
        bar.minorticks_off()
    _plot_convergence(panel_at(0.25, bottom + _BARS + 0.2, 4.1, _PLOT - 0.8), result.history)
    page.savefig(path, dpi=90, format="png")


def _has_area(plane: UprightPlane, shape: tuple[int, ...]) -> bool:
    return shape[plane.down] > 1 and shape[plane.across] > 1


def _draw_plane(
    panels: list[Any], result: Result, pictures: Comparison, upright: UprightPlane
) -> tuple[Any, Any]:
    """Draw the middle one of these planes, and return the Jacobian's and the doubt's pictures."""
    grid, axis = pictures.grid, upright.axis
    index = 0 if axis is None else grid.shape[axis] // 2
    height, width = grid.extent[[upright.down, upright.across]]
    plane = slice_grid(grid, axis, index, 400)

    def shown(values: Array) -> Array:
        return values if axis is None else values.take(index, axis)

    def draw(column: int, values: Array, **style: Any) -> Any:
        return panels[column].imshow(upright.shown(values), extent=(0, width, height, 0), **style)

    fixed, before, after = (
        _brightness(shown(values))
        for values in (pictures.reference, pictures.before, pictures.after)
    )
    on_bright = is_brightfield(pictures.reference)
    draw(0, overlay(before, fixed, on_bright))
    draw(1, overlay(after, fixed, on_bright))
    draw(2, after, cmap="gray")
    lines = grid_lines(result.transform.geometry, plane).squeeze()
    draw(2, np.stack([np.ones_like(lines), np.full_like(lines, 0.7), 0 * lines, lines], -1))
    panels[3].set_facecolor("lime")
    jacobian = np.ma.masked_less_equal(shown(pictures.jacobian), 0)
    doubt = doubt_field(result.verdict, plane).whole().squeeze()
    return (
        draw(3, jacobian, cmap="RdBu_r", norm=LogNorm(1 / 4, 4)),
        draw(4, doubt, cmap="inferno", vmin=0, vmax=1),
    )


def _brightness(values: Array) -> Array:
    finite = np.isfinite(values)
    low, high = robust_range(values[finite]) if finite.any() else (0.0, 1.0)
    return np.clip((np.where(finite, values, low) - low) / (high - low or 1), 0, 1)


def _plot_convergence(panel: Any, history: History) -> None:
    for level in sorted({record.level for record in history}):
        steps = [(i, record) for i, record in enumerate(history) if record.level == level]
        name = "pre-alignment" if level == 0 else " x ".join(map(str, steps[0][1].shape))
        values = [max(record.objective, 1e-12) for _, record in steps]
        panel.plot([i for i, _ in steps], values, ".-", label=name)
    panel.set(
        title="Convergence, level by level", xlabel="iteration", ylabel="objective", yscale="log"
    )
    # The usual labels are typeset as formulas, which is slow.
    panel.yaxis.set_major_formatter(LogFormatter())
    panel.yaxis.set_minor_formatter(LogFormatter())
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
