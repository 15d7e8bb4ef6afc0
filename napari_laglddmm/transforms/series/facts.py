"""What a series knows beside its transforms and verdicts."""

from dataclasses import dataclass

from napari_laglddmm.images.header import Timing
from napari_laglddmm.numerics.compiled.kernels import Array


@dataclass(frozen=True, eq=False)
class Facts:
    reference: int | None
    """The frame that all others were matched to, or None for their mean."""
    blank: frozenset[int] = frozenset()
    scores: Array | None = None
    """How well each frame of a movie matches, from 0 to 1."""
    timing: Timing | None = None
    choice: str = ""
    """What movie mode decided, in a sentence."""
    is_inverse: bool = False
