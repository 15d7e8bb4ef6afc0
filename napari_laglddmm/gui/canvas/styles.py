"""The name and the look of each of our layers."""

from typing import Any

import numpy as np
from napari.utils import Colormap

FOLD_COLOUR = (1.0, 0.1, 1.0, 1.0)
STRONGEST_JACOBIAN = 4.0


def _jacobian_colormap() -> Colormap:
    """Blue below 1 and red above, equal for equal ratios, and clear at 1 so the image shows."""
    logs = np.linspace(-1, 1, 33)
    colours = [
        (*((1.0, 0.2, 0.1) if log > 0 else (0.1, 0.45, 1.0)), 0.75 * abs(log) ** 0.8)
        for log in logs
    ]
    return Colormap(
        colors=[FOLD_COLOUR, FOLD_COLOUR, colours[0], *colours],
        controls=[0.0, 0.001, 0.002, *(STRONGEST_JACOBIAN ** (logs - 1))],
        low_color=FOLD_COLOUR,
        name="Jacobian, log scale",
    )


def _lines(name: str, colour: tuple[float, ...], opacity: float = 1.0) -> dict[str, Any]:
    """A bright line with a dark edge reads on black and on white."""
    colours = [(0, 0, 0, 0), (0, 0, 0, 0.6), (*colour[:3], 1), (*colour[:3], 1)]
    return {
        "name": name,
        "colormap": Colormap(colors=colours, controls=[0, 0.4, 0.85, 1], name=f"{name} lines"),
        "contrast_limits": (0, 1),
        "opacity": opacity,
        "interpolation2d": "linear",
    }


JACOBIAN_COLOURS = _jacobian_colormap()
DOUBT_COLOURS = Colormap(
    colors=[(1, 0.8, 0, 0), (1, 0.8, 0, 0), (1, 0.8, 0, 0.2), (1, 0.15, 0, 0.7)],
    controls=[0, 0.2, 0.5, 1],
    name="doubt",
)
STYLES: dict[str, dict[str, Any]] = {
    "backdrop": {"name": "backdrop", "contrast_limits": (0, 255)},
    "warped": {},
    "flow": {},
    "comparison": {"contrast_limits": (0, 255)},
    **{f"tile {number}": {} for number in range(1, 6)},
    "planes": {"name": "three planes", "interpolation2d": "linear"},
    "jacobian": {
        "name": "Jacobian (>1: compressed)",
        "colormap": JACOBIAN_COLOURS,
        "contrast_limits": (0, STRONGEST_JACOBIAN),
        "depiction": "plane",
    },
    "doubt": {
        "name": "doubt",
        "colormap": DOUBT_COLOURS,
        "contrast_limits": (0, 1),
        "interpolation2d": "linear",
        "depiction": "plane",
    },
    "grid": _lines("deformed grid", (1.0, 0.8, 0.1), 0.7),
    "outline": _lines("reference outline", (0.2, 1.0, 0.3)),
    "velocity": {
        "name": "velocity",
        "edge_color": "#00c8b4",
        "vector_style": "arrow",
        "opacity": 1.0,
        "projection_mode": "none",
    },
    "folds": _lines("folds", FOLD_COLOUR),
    "spot": _lines("marker", (0.3, 0.9, 1.0)),
    "paths": {"name": "paths", "edge_color": "#ff3df2", "vector_style": "line", "opacity": 1.0},
    "captions": _lines("captions", (1.0, 1.0, 1.0)),
}
"""By role, from the bottom of the stack to the top."""
