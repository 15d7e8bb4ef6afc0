"""What a file says about an image beside its geometry, kept so that it is written again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote, unquote

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array

Matrix = tuple[tuple[float, ...], ...]
_TIME_SPELLINGS = {
    "s": ("sec", "second", "seconds"),
    "ms": ("msec", "millisecond", "milliseconds"),
    "us": ("usec", "µs", "μs", "microsecond", "microseconds"),
    "ns": ("nsec", "nanosecond", "nanoseconds"),
    "min": ("minute", "minutes"),
    "h": ("hr", "hour", "hours"),
}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}


@dataclass(frozen=True)
class World:
    """Which of a NIfTI file's worlds an image lies in. A matrix of None is the identity."""

    code: int
    """NIfTI's name for it: 1 scanner, 2 aligned, 3 Talairach, 4 MNI."""
    qform_code: int
    to_qform: Matrix | None = None
    """From this world to the file's second one."""
    to_itk: Matrix | None = None
    """From this world to the one in which ITK, ANTs and Slicer place the file."""


@dataclass(frozen=True)
class Timing:
    """The time between frames, and that of the first. `unit` is a key of `SECONDS`, if known."""

    interval: float
    unit: str | None = None
    offset: float = 0.0

    @classmethod
    def stated(cls, interval: Any, unit: Any = None, offset: Any = 0.0) -> Self | None:
        """Return what a file's fields say, or None if they only hold a placeholder."""
        word = str(unit).strip().lower()
        known = next((k for k, words in _TIME_SPELLINGS.items() if word in (k, *words)), None)
        step, start = float(interval or 0), float(offset or 0)
        if not 0 < step < math.inf or (step == 1 and known is None):
            return None
        return cls(step, known, start if math.isfinite(start) else 0.0)


@dataclass(frozen=True)
class Header:
    world: World | None = None
    timing: Timing | None = None
    value_unit: str | None = None
    """Such as "Bq/ml"."""
    is_gated_activity: bool = False
    """Whether the frames are gates of PET or SPECT, between which the activity only moves."""
    channel_names: tuple[str, ...] | None = None
    is_labels: bool = False
    """Whether the values are known to be ids."""
    is_anatomical: bool = False
    """Whether the world's axes lead to a body's top, back and left."""
    may_lack_geometry: bool = False
    """Whether it is from a file with cells of 1 from the origin, which tools write for none."""


def names_as_text(names: Sequence[str]) -> str:
    """Return one line of plain letters, for a format whose notes hold no more than that."""
    return ",".join(quote(name, safe="") for name in names)


def names_in(text: str | None) -> tuple[str, ...] | None:
    return tuple(map(unquote, text.split(","))) if text else None


def as_matrix(array: Array) -> Matrix | None:
    """Return a homogeneous matrix as tuples, or None for the identity."""
    return (
        None
        if np.allclose(array, np.eye(len(array)), atol=1e-5)
        else tuple(map(tuple, array.tolist()))
    )


def as_array(matrix: Matrix | None, ndim: int) -> Array:
    return np.eye(ndim + 1) if matrix is None else np.array(matrix)


def to_itk_world(world: World | None, ndim: int) -> Array:
    """Return the matrix from an image's world to the one that ITK gives its file."""
    return as_array(world.to_itk if world else None, ndim)
