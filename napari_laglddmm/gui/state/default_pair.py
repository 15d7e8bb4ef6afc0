"""Which layers to take for the pair when the user has not said."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer

from napari_laglddmm.gui.layers.placement import (
    HEADER,
    KEPT,
    OUTPUT,
    SAMPLE,
    shape_of,
    stack_axes_of,
)
from napari_laglddmm.gui.state.pair import ROLES, Choice, Pair
from napari_laglddmm.gui.state.series import Job
from napari_laglddmm.images.header import Header

_WORDS = {
    "template": ("template", "moving", "source"),
    "reference": ("reference", "fixed", "target"),
}


def sample_of(pair: Pair) -> str | None:
    """Return the key of the sample that the pair consists of."""
    keys = {each.image.metadata.get(SAMPLE, (None,))[0] for each in pair.choices if each.image}
    return keys.pop() if len(keys) == 1 else None


def with_new_layer(pair: Pair, layer: Any, layers: Sequence[Any]) -> Pair:
    """A sample is always taken. Other images fill empty places, and two replace a sample."""
    if not is_input_image(layer):
        return pair
    _, role = layer.metadata.get(SAMPLE, (None, None))
    if role == "series" or (is_gated_activity(layer) and not _has_own_image(pair)):
        halfway = (len(layer.data) // 2, *Choice().frames[1:])
        return Pair(Choice(layer, halfway), Choice(layer))
    if role is not None:
        return (Pair() if role == "template" else pair).with_image(role, layer)
    if sample_of(pair) is None:
        return _filled(pair, [layer])
    last = max(i for i, each in enumerate(layers) if SAMPLE in each.metadata)
    own = _filled(Pair(), [each for each in list(layers)[last:] if _is_own(each)])
    return own if own.is_complete else pair


def job_for(layers: Sequence[Any]) -> tuple[Job, Any]:
    """Return what the layers suggest: a lone stack of frames, or a demo's, is a series."""
    images = list(filter(is_input_image, layers))
    key, role = images[-1].metadata.get(SAMPLE, (None, None)) if images else (None, None)
    own = list(filter(_is_own, images))
    if role == "series":
        return "sections" if key == "sections" else "series", images[-1]
    if role is None and len(own) == 1:
        has_frames = stack_axes_of(shape_of(own[0]), own[0].metadata).startswith("t")
        return ("series", own[0]) if has_frames else ("pair", None)
    return "pair", None


def is_gated_activity(layer: Any) -> bool:
    return layer is not None and bool(layer.metadata.get(HEADER, Header()).is_gated_activity)


def _has_own_image(pair: Pair) -> bool:
    return any(each.image and SAMPLE not in each.image.metadata for each in pair.choices)


def from_present(layers: Sequence[Any]) -> Pair:
    """Return the pair for layers that were there before the widget."""
    pair = Pair()
    for count, layer in enumerate(layers, 1):
        pair = with_new_layer(pair, layer, layers[:count])
    return pair


def is_input_image(layer: Any) -> bool:
    """Tell whether a layer is an image that the widget did not make."""
    return isinstance(layer, ImageLayer) and not layer.metadata.keys() & {OUTPUT, KEPT}


def _is_own(layer: Any) -> bool:
    return is_input_image(layer) and SAMPLE not in layer.metadata


def _filled(pair: Pair, layers: list[Any]) -> Pair:
    """Put each layer in an empty place, the one that its name suggests if there are two."""
    for layer in layers:
        chosen = [each.image for each in pair.choices if each.image]
        if len(chosen) == 2 or any(_are_channels(layer, other) for other in chosen):
            continue
        empty = [role for role in ROLES if pair.choice(role).image is None]
        role = max(empty, key=lambda role: _is_named(layer, role))
        other = ROLES[1 - ROLES.index(role)]
        if chosen and _is_named(layer, other) and not _is_named(chosen[0], other):
            pair, role = pair.swapped(), other
        pair = pair.with_image(role, layer)
    return pair


def _is_named(layer: Any, role: str) -> bool:
    return any(word in layer.name.lower() for word in _WORDS[role])


def _are_channels(first: Any, second: Any) -> bool:
    """Tell whether two layers came from one file, or were split from one array to be blended."""
    if first.source.path is not None and first.source.path == second.source.path:
        return True
    bases = [getattr(layer.data, "base", None) for layer in (first, second)]
    is_split = isinstance(bases[0], np.ndarray) and bases[0] is bases[1]
    return is_split and "additive" in (first.blending, second.blending)
