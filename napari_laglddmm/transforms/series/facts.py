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
    """What the mode "movie" or "sections" decided, in a sentence."""
    is_inverse: bool = False
    names: tuple[str, ...] = ()
    """Those of the frames' files, if each had its own."""
    are_sections: bool = False
    thickness: float | None = None
    """The distance between sections, in their unit. With it they make a volume."""

    @property
    def noun(self) -> str:
        return "section" if self.are_sections else "frame"

    def name(self, frame: int) -> str:
        """Return a frame's name, which also suits a file."""
        return self.names[frame] if self.names else f"{self.noun}_{frame:04}"

    def label(self, frame: int) -> str:
        """Return "Frame 3", or with a file's name "Section 3, he"."""
        return ", ".join([f"{self.noun.title()} {frame}", *self.names[frame : frame + 1]])
