"""A result's one-page picture and its JSON report."""

import json
import textwrap
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.quality.figures import Comparison, Figures
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.grid_lines import grid_lines, slice_grid
from napari_laglddmm.transforms.history import History
from napari_laglddmm.transforms.verdict import doubt_field

FORMAT = "laglddmm-report"
_TITLES = (
    "Before (template in magenta)",
    "After (reference in green)",
    "Deformed grid",
    "Jacobian, reference to template",
    "Doubt",
)
_COLOURS = {"good": "#1a7f37", "check": "#9a6700", "failed": "#cf222e"}


def write_json(
    result: Result, figures: Figures, inputs: dict[str, Any], outputs: dict[str, str], path: Path
) -> None:
    """Write the verdict, the figures, the files, the settings and the history."""
    document = {
        "format": FORMAT,
        "version": 1,
        **asdict(figures),
        "inputs": inputs,
        "outputs": outputs,
        "settings": result.settings.model_dump(),
        "history": [asdict(record) for record in result.history],
    }
    path.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


def write_page(result: Result, pictures: Comparison, figures: Figures, path: Path) -> None:
    """Draw the verdict, a row of pictures for each plane through the middle, and convergence."""
    grid = pictures.grid
    flat = [axis for axis, n in enumerate(grid.shape) if n == 1]
    axes: Sequence[int | None] = [None] if grid.ndim == 2 else flat[:1] or range(3)
    headline, *lines = figures.summary().splitlines()
    text = "\n".join(textwrap.fill(line, 170) for line in lines)
    heights = [0.5 + 0.18 * len(text.splitlines()), *[3.0] * len(axes), 0.6, 2.6]
    page = Figure(figsize=(15, sum(heights)), layout="constrained")
    cells = page.add_gridspec(len(heights), len(_TITLES), height_ratios=heights)
    words = page.add_subplot(cells[0, :])
    words.set_axis_off()
    words.set_title(headline, loc="left", color=_COLOURS[figures.grade], size=16, weight="bold")
    words.text(0, 1, text, va="top", size=10, parse_math=False, in_layout=False)
    for row, axis in enumerate(axes, 1):
        panels = [page.add_subplot(cells[row, column]) for column in range(len(_TITLES))]
        jacobian, doubt = _draw_plane(panels, result, pictures, axis)
        for panel, title in zip(panels, _TITLES, strict=True):
            panel.set(title=title if row == 1 else "", xticks=[], yticks=[])
        panels[0].set_ylabel("" if axis is None else f"middle of axis {axis}")
    for column, scale, ticks, legend in (
        (3, jacobian, [1 / 4, 1 / 2, 1, 2, 4], "above 1: compressed; green: folded"),
        (4, doubt, [0, 0.5, 1], "0: sure; 1: not to be trusted"),
    ):
        holder = page.add_subplot(cells[-2, column])
        holder.set_axis_off()
        strip = holder.inset_axes((0.05, 0.6, 0.9, 0.4))
        bar = page.colorbar(scale, strip, orientation="horizontal", ticks=ticks, format="%g")
        bar.set_label(legend)
        bar.minorticks_off()
    _plot_convergence(page.add_subplot(cells[-1, :]), result.history)
    page.savefig(path, dpi=90, format="png")


def _draw_plane(
    panels: list[Any], result: Result, pictures: Comparison, axis: int | None
) -> tuple[Any, Any]:
    """Draw the middle plane across `axis`, and return the Jacobian's and the doubt's pictures."""
    grid = pictures.grid
    index = 0 if axis is None else grid.shape[axis] // 2
    height, width = grid.extent[np.arange(grid.ndim) != axis]
    plane = slice_grid(grid, axis, index, 400)

    def shown(values: Array) -> Array:
        return values if axis is None else values.take(index, axis)

    def draw(column: int, values: Array, **style: Any) -> Any:
        return panels[column].imshow(values, extent=(0, width, height, 0), **style)

    fixed, before, after = (
        _brightness(shown(values))
        for values in (pictures.reference, pictures.before, pictures.after)
    )
    draw(0, np.stack([before, fixed, before], -1))
    draw(1, np.stack([after, fixed, after], -1))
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
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
