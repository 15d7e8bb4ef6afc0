"""A result's one-page picture and its JSON report."""

import json
import textwrap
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


def write_json(result: Result, figures: Figures, inputs: dict[str, Any], path: Path) -> None:
    """Write the figures, the inputs, the settings and the history."""
    document = {
        "format": "laglddmm-report",
        "version": 1,
        **asdict(figures),
        "inputs": inputs,
        "settings": result.settings.model_dump(),
        "history": [asdict(record) for record in result.history],
    }
    path.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


def write_page(result: Result, pictures: Comparison, figures: Figures, path: Path) -> None:
    """Draw before, after, grid, Jacobian and convergence. A volume shows its middle slice."""
    grid = pictures.grid
    axis = None if grid.ndim == 2 else (grid.shape.index(1) if 1 in grid.shape else 0)
    index = 0 if axis is None else grid.shape[axis] // 2
    height, width = grid.extent[np.arange(grid.ndim) != axis]

    def shown(values: Array) -> Array:
        return values if axis is None else values.take(index, axis)

    page = Figure(figsize=(12, 7.6), layout="constrained")
    panels = page.subplot_mosaic([["before", "after", "grid"], ["jacobian", "plot", "plot"]])

    def draw(name: str, title: str, values: Array, **style: Any) -> Any:
        panels[name].set(title=title, xticks=[], yticks=[])
        return panels[name].imshow(values, extent=(0, width, height, 0), **style)

    fixed, before, after = (
        _brightness(shown(values))
        for values in (pictures.reference, pictures.before, pictures.after)
    )
    draw("before", "Before (template in magenta)", np.stack([before, fixed, before], -1))
    draw("after", "After (reference in green)", np.stack([after, fixed, after], -1))
    draw("grid", "Deformed grid", after, cmap="gray")
    lines = grid_lines(result.transform.geometry, slice_grid(grid, axis, index, 400)).squeeze()
    amber = np.stack([np.ones_like(lines), np.full_like(lines, 0.7), 0 * lines, lines], -1)
    draw("grid", "Deformed grid", amber)
    jacobian = np.ma.masked_less_equal(shown(pictures.jacobian), 0)
    panels["jacobian"].set_facecolor("lime")
    title = "Jacobian, reference to template"
    scale = draw("jacobian", title, jacobian, cmap="RdBu_r", norm=LogNorm(1 / 4, 4))
    legend = "above 1: compressed; green: folded"
    bar = page.colorbar(scale, ticks=[1 / 4, 1 / 2, 1, 2, 4], format="%g", label=legend)
    bar.minorticks_off()
    _plot_convergence(panels["plot"], result.history)
    lines_of_text = [textwrap.fill(line, 140) for line in figures.verdict().splitlines()]
    page.suptitle("\n".join(lines_of_text), fontsize=10, parse_math=False)
    page.savefig(path, dpi=100, format="png")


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
    panel.legend()
