"""A picture for print, with its scale bar and its legend under it."""

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.numerics.compiled.kernels import Array

_DOTS_AN_INCH, _LEAST_WIDTH, _LINE = 300, 5.0, 0.5  # The last two are in inches.


def write_view_page(
    picture: Array,
    pixel: float,
    unit: str,
    key: str,
    scales: Mapping[str, tuple[Array, Mapping[float, str]]],
    path: Path,
) -> None:
    """`pixel` is the length of one in `unit`. Each scale has its colours, and ticks from 0 to 1."""
    tall, wide = (n / _DOTS_AN_INCH for n in picture.shape[:2])
    width, height = max(wide, _LEAST_WIDTH), tall + _LINE * (1 + bool(key) / 2 + len(scales))
    page = Figure(figsize=(width, height), dpi=_DOTS_AN_INCH)
    left = (1 - wide / width) / 2
    view = page.add_axes((left, 1 - tall / height, wide / width, tall / height))
    view.imshow(picture, interpolation="none", aspect="auto")
    view.set_axis_off()

    length, down = _round_length(picture.shape[1] * pixel / 4), 1 - (tall + _LINE / 2) / height
    share = length / pixel / _DOTS_AN_INCH / width
    bar = page.add_axes((0.05, down - 0.03 / height, share, 0.06 / height), facecolor="black")
    bar.set(xticks=[], yticks=[])
    bar.spines[:].set_visible(False)
    name = f"{length:g} {'µm' if unit == 'um' else unit}"
    page.text(0.06 + share, down, name, va="center", size=12, parse_math=False)
    if key:
        down -= 0.7 * _LINE / height
        page.text(0.05, down, key, va="center", size=12)
        down += 0.2 * _LINE / height
    for title, (colours, ticks) in scales.items():
        down -= _LINE / height
        page.text(0.05, down + 0.15 / height, title, va="center", size=12, parse_math=False)
        strip = page.add_axes((0.42, down + 0.08 / height, 0.4, 0.14 / height))
        strip.imshow(colours[None], extent=(0, 1, 0, 1), aspect="auto")
        strip.set(yticks=[])
        strip.set_xticks([*ticks], [*ticks.values()])
    with atomic(path) as scratch:
        page.savefig(scratch, dpi=_DOTS_AN_INCH)


def _round_length(most: float) -> float:
    decade = 10.0 ** math.floor(math.log10(most))
    return max(step * decade for step in (1, 2, 5) if step * decade <= most * (1 + 1e-9))
