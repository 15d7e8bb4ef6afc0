"""What the colours on the canvas mean."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from napari_laglddmm.gui.canvas.scene import BLINK, Scene
from napari_laglddmm.gui.canvas.styles import DOUBT_COLOURS, JACOBIAN_COLOURS, STRONGEST_JACOBIAN
from napari_laglddmm.numerics.compiled.kernels import Array

_STEPS = np.linspace(0, 1, 49)
_KEYS = {
    "Overlay": "Magenta: moving. Green: fixed. Grey: alike.",
    "Difference": "Light: moving is brighter. Dark: fixed is brighter.",
}


class ColourScale(NamedTuple):
    """RGBA colours, with ticks from 0 to 1 along them."""

    colours: Array
    ticks: Mapping[float, str]

    def over(self, ground: Array) -> Array:
        """Return the colours as they look where the image is as dark as the canvas."""
        alpha = self.colours[:, 3:]
        return np.asarray(self.colours[:, :3] * alpha + ground[:3] * (1 - alpha))


SCALES = {
    "Jacobian": ColourScale(
        JACOBIAN_COLOURS.map(STRONGEST_JACOBIAN ** (2 * _STEPS - 2)),
        {0.0: "1/4, grown", 0.5: "1, clear", 1.0: "compressed, 4"},
    ),
    "Doubt": ColourScale(DOUBT_COLOURS.map(_STEPS), {0.0: "none, clear", 1.0: "high"}),
}


def key_of(scene: Scene) -> str:
    """Return a line on the scene's picture, if that needs one."""
    if scene.frame is None:
        return ""
    if scene.shown.picture == BLINK:
        return "Before registration" if scene.is_before else "After registration"
    return _KEYS.get(str(scene.shown.picture), "")
