"""The layers that are chosen, and what belongs to them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_laglddmm.gui.layers.placement import (
    FRAME_NAMES,
    HEADER,
    shape_of,
    spatial_axes_of,
    stack_axes_of,
)
from napari_laglddmm.images.header import Header
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.transform import Transform

ROLES = ("template", "reference")
TITLES = {"template": "Template (moving)", "reference": "Reference (fixed)"}
SIDES = {"template": "moving", "reference": "fixed"}
MOST_STACK_AXES = 3
# The fields of a `Choice` that hold a layer. All but the first lie on that one.
LAYER_FIELDS = ("image", "mask", "landmarks", "extra", "limit")
# The argument of `register` that a limit on each image is.
LIMITS = {"template": "keep_rigid", "reference": "within"}


class Initial(NamedTuple):
    """A transform to start from, and the file that it came from."""

    name: str
    transform: Transform
    path: Path | None = None


@dataclass(frozen=True)
class Choice:
    """One image's layer, its index along each leading axis, and the layers that lie on it."""

    image: Any = None
    frames: tuple[int, ...] = (0,) * MOST_STACK_AXES
    mask: Any = None
    mask_leaves_out: bool = False
    landmarks: Any = None
    extra: Any = None
    limit: Any = None

    @property
    def layers(self) -> list[Any]:
        chosen = (getattr(self, name) for name in LAYER_FIELDS)
        return [layer for layer in chosen if layer is not None]


@dataclass(frozen=True)
class Pair:
    template: Choice = Choice()
    reference: Choice = Choice()
    is_2d: bool = False
    """Whether the first axis of a 3D layer holds frames."""
    rotation: tuple[tuple[int, ...], ...] | None = None
    """The template's quarter rotations and flips at the start, as a matrix on the screen."""
    initial: Initial | None = None
    extra_weight: float = 1.0

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for pairs of the same images, whatever guides their registration."""
        return (*((each.image, each.frames) for each in self.choices), self.is_2d)

    @property
    def choices(self) -> tuple[Choice, Choice]:
        return self.template, self.reference

    @property
    def layers(self) -> list[Any]:
        return [*self.template.layers, *self.reference.layers]

    @property
    def is_complete(self) -> bool:
        return all(each.image is not None for each in self.choices)

    @property
    def ndim(self) -> int:
        """How many axes are space."""
        layers = [each.image for each in self.choices if each.image is not None]
        counts = [spatial_axes_of(layer) for layer in layers]
        return 2 if self.is_2d else min(counts, default=2)

    def choice(self, role: str) -> Choice:
        return self.choices[ROLES.index(role)]

    def with_choice(self, role: str, **changes: Any) -> "Pair":
        changed: dict[str, Any] = {role: replace(self.choice(role), **changes)}
        return replace(self, **changed)

    def with_image(self, role: str, layer: Any) -> "Pair":
        """Choose another image. What was made for the one before goes with it."""
        if layer is self.choice(role).image:
            return self
        choices = [replace(each, landmarks=None, extra=None) for each in self.choices]
        choices[ROLES.index(role)] = Choice(layer)
        return Pair(choices[0], choices[1])

    def without(self, layer: Any) -> "Pair":
        """Return the pair once a layer is deleted."""
        pair = self
        for role in ROLES:
            for name in LAYER_FIELDS[1:]:
                if getattr(pair.choice(role), name) is layer:
                    pair = pair.with_choice(role, **{name: None})
            pair = pair.with_image(role, None) if pair.choice(role).image is layer else pair
        return pair

    def is_part_of(self, other: "Pair") -> bool:
        """Tell whether this is the other pair, or what is left when one image is deleted."""
        if self.is_complete:
            return self.key == other.key
        left = [
            a.image is b.image for a, b in zip(self.choices, other.choices, strict=True) if a.image
        ]
        return left == [True]

    def swapped(self) -> "Pair":
        """A limit means another thing on the other image, so it is dropped."""
        reference, template = (replace(each, limit=None) for each in self.choices)
        return replace(self, template=template, reference=reference, rotation=None, initial=None)

    def rotated(self, step: Array) -> "Pair":
        """Return the pair with a further rotation or flip of the template."""
        whole = step if self.rotation is None else step @ np.array(self.rotation)
        is_none = np.array_equal(whole, np.eye(len(step)))
        return replace(
            self,
            initial=None,
            rotation=None if is_none else tuple(map(tuple, whole.astype(int).tolist())),
        )

    def guides(self) -> list[str]:
        """Say what steers this pair's registration."""
        found = [
            f"a mask {'that leaves out part of' if c.mask_leaves_out else 'on'} the {side} image"
            for side, c in zip(SIDES.values(), self.choices, strict=True)
            if c.mask is not None
        ]
        chosen = {
            "landmarks": any(each.landmarks and len(each.landmarks.data) for each in self.choices),
            "rigid pieces": self.template.limit,
            "an extra pair": self.template.extra or self.reference.extra,
            "a rotation or flip by hand": self.rotation,
            f"a start from {self.initial and self.initial.name}": self.initial,
            "a region outside which nothing changes": self.reference.limit,
        }
        return found + [name for name, value in chosen.items() if value]


def leading_axes(layer: Any, ndim: int) -> list[tuple[str, int, tuple[str, ...]]]:
    """Return for each axis before the last `ndim` what it is, its length, and any names on it."""
    if layer is None:
        return []
    shape = shape_of(layer)
    letters, counts = stack_axes_of(shape, layer.metadata), shape[: max(len(shape) - ndim, 0)]
    letters = (
        letters if len(letters) == len(counts) else "tc"[: len(counts)].rjust(len(counts), "t")
    )
    names = {
        "c": layer.metadata.get(HEADER, Header()).channel_names or (),
        "t": layer.metadata.get(FRAME_NAMES, ()),
    }
    return [
        ("Channel" if letter == "c" else "Frame", n, tuple(own) if len(own) == n else ())
        for letter, n in zip(letters, counts, strict=True)
        for own in [names.get(letter, ())]
    ]
