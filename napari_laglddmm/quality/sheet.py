"""A white page of text, pictures and simple charts.

It is drawn with Pillow, since matplotlib's axes would take a fifth of a whole command's time.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_hex
from PIL import Image, ImageDraw, ImageFont

from napari_laglddmm.numerics.compiled.kernels import Array

Box = tuple[int, int, int, int]
"""The left, top, right and bottom edges, in pixels."""
_TEXT, TITLE = 13, 15
_SMOOTHING, _TICK, _MOST_TICKS = 2, 4, 7


@cache
def _font(size: int, is_bold: bool) -> ImageFont.FreeTypeFont:
    name = f"DejaVuSans{'-Bold' * is_bold}.ttf"
    return ImageFont.truetype(str(Path(matplotlib.get_data_path(), "fonts", "ttf", name)), size)


def coloured(values: Array, colormap: str) -> Array:
    """Return the colours of values from 0 to 1."""
    return np.asarray(matplotlib.colormaps[colormap](values))[..., :3]


class Sheet:
    """Positions are (x, y) pixels from the top left."""

    def __init__(self, width: int, height: int) -> None:
        self._page = Image.new("RGB", (width, height), "white")
        self._pen = ImageDraw.Draw(self._page)

    def text(
        self,
        x: float,
        y: float,
        text: str,
        anchor: str = "mm",
        size: int = _TEXT,
        colour: str = "black",
        is_bold: bool = False,
    ) -> None:
        """`anchor` is Pillow's: left, middle or right, and then ascender or middle."""
        self._pen.text((x, y), text, colour, _font(size, is_bold), anchor)

    def upward_text(self, x: int, y: int, text: str) -> None:
        """Write from bottom to top, around a point."""
        font = _font(_TEXT, False)
        strip = Image.new("L", (length := int(font.getlength(text)) + 2, 2 * _TEXT))
        ImageDraw.Draw(strip).text((length / 2, _TEXT), text, 255, font, "mm")
        self._page.paste("black", (x - _TEXT, y - length // 2), strip.rotate(90, expand=True))

    def picture(self, box: Box, colours: Array) -> None:
        """Stretch RGB or RGBA values from 0 to 1 over a box, and frame it."""
        image = Image.fromarray(np.round(255 * colours).astype(np.uint8))
        size = box[2] - box[0], box[3] - box[1]
        # Few cells are shown as squares.
        is_coarse = 3 * max(image.size) <= max(size)
        image = image.resize(
            size, Image.Resampling.NEAREST if is_coarse else Image.Resampling.BILINEAR
        )
        self._page.paste(image, box, image if image.mode == "RGBA" else None)
        self._pen.rectangle(box, outline="black")

    def colour_bar(self, box: Box, colormap: str, ticks: Sequence[float], legend: str) -> None:
        """The ticks are spread evenly, from end to end."""
        self.picture(box, coloured(np.linspace(0, 1, 256)[None], colormap))
        places = np.linspace(box[0], box[2], len(ticks))
        self._ticks_below(
            box, {f"{tick:g}": x for tick, x in zip(ticks, places, strict=True)}, legend
        )

    def log_plot(self, box: Box, curves: Mapping[str, Array], names: tuple[str, str]) -> None:
        """Draw curves of (count, positive value) rows, with the axes' names and a legend."""
        (left, top, right, bottom), points = box, np.concatenate(list(curves.values()))
        last, powers = max(points[:, 0].max(), 1), np.log10(points[:, 1])
        low, high = math.floor(powers.min() - 0.05), math.ceil(powers.max() + 0.05)

        def x_of(count: Any) -> Any:
            return np.interp(count, (-0.03 * last, 1.03 * last), (left, right))

        def y_of(power: Any) -> Any:
            return np.interp(power, (low, high), (bottom, top))

        # Pillow's lines are jagged, so they are drawn large and then shrunk.
        large = Image.new(
            "RGB", (_SMOOTHING * (right - left), _SMOOTHING * (bottom - top)), "white"
        )
        pen, colours = ImageDraw.Draw(large), matplotlib.colormaps["tab10"]
        for number, (name, rows) in enumerate(curves.items()):
            colour, y = to_hex(colours(number % 10)), top + 10.0 + 15 * number
            places = _SMOOTHING * np.stack(
                [x_of(rows[:, 0]) - left, y_of(np.log10(rows[:, 1])) - top], 1
            )
            pen.line(places.ravel().tolist(), colour, 2 * _SMOOTHING)
            for place in places:
                pen.ellipse([*place - 2.5 * _SMOOTHING, *place + 2.5 * _SMOOTHING], colour)
            self._pen.line((right + 12, y, right + 36, y), colour, 3)
            self.text(right + 44, y, name, "lm")
        self._page.paste(large.reduce(_SMOOTHING), box)
        self._pen.rectangle(box, outline="black")
        for power in range(low, high + 1, -(-(high - low) // _MOST_TICKS)):
            self._pen.line((left - _TICK, y := float(y_of(power)), left, y), "black")
            self.text(left - 2 * _TICK, y, f"{10.0**power:g}", "rm")
        self.upward_text(left - 72, (top + bottom) // 2, names[1])
        step = next(
            n * 10**p for p in range(9) for n in (1, 2, 5) if n * 10**p * _MOST_TICKS >= last
        )
        self._ticks_below(
            box, {str(n): float(x_of(n)) for n in range(0, int(last) + 1, step)}, names[0]
        )

    def _ticks_below(self, box: Box, places: Mapping[str, float], name: str) -> None:
        for label, x in places.items():
            self._pen.line((x, box[3], x, box[3] + _TICK), "black")
            self.text(x, box[3] + 15, label)
        self.text((box[0] + box[2]) / 2, box[3] + 34, name)

    def save(self, path: Path) -> None:
        self._page.save(path, "png", compress_level=2)
