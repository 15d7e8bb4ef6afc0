"""A series' one-page picture."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from napari_laglddmm.images.image import Image
from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.quality.page import GRADE_COLOURS
from napari_laglddmm.quality.series_motion import Motion, times_of
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.verdict import GRADES, Verdict

_WIDTH, _PICTURES, _PLOT = 12.0, 5.6, 1.5  # In inches.


def write_series_page(
    means: dict[str, Image],
    motion: Motion,
    verdicts: Sequence[Verdict],
    facts: Facts,
    summary: str,
    path: Path,
) -> None:
    """Draw the summary, the `means` on one grey scale, and the motion with bad frames marked."""
    headline, _, rest = summary.partition(". ")
    text = "\n".join(textwrap.fill(line, 140) for line in rest.splitlines())
    plots = {
        f"Shift ({motion.unit})": motion.shifts,
        "Angle (degrees)": motion.angles,
        f"Bend ({motion.unit})": {"bend": motion.bends},
    }
    plots = {
        name: curves
        for name, curves in plots.items()
        if "Shift" in name or np.abs([*curves.values()]).max() > 1e-6
    }
    plots |= {} if facts.scores is None else {"Score": {"score": facts.scores}}
    heights = [0.5 + 0.18 * len(text.splitlines()), _PICTURES, 0.5 + _PLOT * len(plots)]
    page = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    words, pictures, curves = page.subfigures(3, height_ratios=heights, squeeze=False)[:, 0]
    worst = max((each.grade for each in verdicts), key=GRADES.index)
    words.text(
        0.01, 1 - 0.3 / heights[0], headline, color=GRADE_COLOURS[worst], size=16, weight="bold"
    )
    words.text(0.01, 1 - 0.45 / heights[0], text, va="top", size=10, parse_math=False)
    _draw_means(pictures.subplots(1, len(means)), means)

    name, times = times_of(facts, len(verdicts)) or (facts.noun, np.arange(len(verdicts)))
    panels = curves.subplots(len(plots), sharex=True, squeeze=False)[:, 0]
    for panel, (label, lines) in zip(panels, plots.items(), strict=True):
        for column, values in lines.items():
            panel.plot(
                times,
                values,
                ".-" if len(times) < 100 else "-",
                lw=0.9,
                label=column.rpartition("_")[2],
            )
        for grade in GRADES[1:]:
            if len(marked := times[[each.grade == grade for each in verdicts]]):
                style = {"colors": GRADE_COLOURS[grade], "alpha": 0.5, "zorder": 0, "label": grade}
                panel.vlines(marked, 0, 1, transform=panel.get_xaxis_transform(), **style)
        panel.set_ylabel(label, parse_math=False)
        if len(lines) > 1:
            panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    panels[-1].set_xlabel(name.replace("time_", "time in "))
    with atomic(path) as scratch:
        page.savefig(scratch, dpi=100, format="png")


def _draw_means(panels: Any, means: dict[str, Image]) -> None:
    """A volume is shown by the middle plane across its shortest axis."""
    shape = np.array(next(iter(means.values())).data.shape)
    across = int(shape.argmin()) if len(shape) == 3 else None
    planes = [
        m.data if across is None else m.data.take(shape[across] // 2, across)
        for m in means.values()
    ]
    finite = planes[-1][np.isfinite(planes[-1])]
    low, high = robust_range(finite) if finite.size else (0.0, 1.0)
    for panel, plane, (title, mean) in zip(panels, planes, means.items(), strict=True):
        height, width = (shape * mean.spacing)[np.arange(len(shape)) != across]
        panel.imshow(
            plane,
            cmap="gray",
            vmin=low,
            vmax=high,
            interpolation="nearest" if height > 4 * len(plane) else None,
            extent=(0, width, height, 0),
        )
        panel.set_title(title)
        panel.set_axis_off()
