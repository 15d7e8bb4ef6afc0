"""What should be on the canvas."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from napari_laglddmm.gui.canvas.frames import Frame
from napari_laglddmm.gui.layers.placement import LayerData, Placement
from napari_laglddmm.images.image import Image
from napari_laglddmm.numerics.grids import Grid

BLINK, SIDE_BY_SIDE, ALL_FOUR = "Blink", "Side by side", "All four"
MARKS = {"Grid": "grid", "Arrows": "velocity", "Jacobian": "jacobian", "Doubt": "doubt"}
"""What can be laid over a picture, and the role of its layer."""
LIVE_MARKS = frozenset({"Grid", "Arrows", "Jacobian"})


@dataclass(frozen=True)
class Shown:
    """A picture, or None for the warped template, and the marks over it."""

    picture: str | None = None
    marks: frozenset[str] = frozenset()
    marks_put_aside: frozenset[str] = frozenset()

    def with_picture(self, picture: str | None) -> "Shown":
        """A picture starts without marks, and they come back with the warped template."""
        plain = self.marks_put_aside if self.picture else self.marks
        if picture is None:
            return Shown(None, plain)
        return Shown(picture, LIVE_MARKS if picture == ALL_FOUR else frozenset(), plain)

    def with_mark(self, mark: str, is_on: bool) -> "Shown":
        return replace(self, marks=self.marks | {mark} if is_on else self.marks - {mark})


THE_MATCH = Shown("Overlay", marks_put_aside=frozenset({"Grid"}))
NO_EXTRAS: dict[str, Any] = {"flow": (), "paths": None, "rival": None, "spot": None}
"""The changes that take from a scene what belonged to its last frame."""
CALM = Shown()
"""For the 3D view, in which comparisons and marks make a thicket."""


@dataclass(frozen=True, eq=False)
class Target:
    """The reference's place on the screen, where the result goes, and the warped layer's name."""

    placement: Placement
    grid: Grid
    name: str


@dataclass(frozen=True, eq=False)
class Tile:
    """One of several captioned pictures. The result's own layers lie in cell (0, 0)."""

    caption: str
    cell: tuple[float, float] | None
    """Its row and column, or None to stay where its placement puts it."""
    image: Image | None = None
    placement: Placement | None = None
    """Where the image lies before it is fitted to its cell. By default, as the reference."""
    look: dict[str, Any] = field(default_factory=dict)
    leading: dict[str, list[Any]] = field(default_factory=dict)
    """Where the image's frames lie, if it has some."""


class Rival(NamedTuple):
    """Another run, drawn beside the one that is shown."""

    frame: Frame
    captions: tuple[str, str]
    number: int


@dataclass(frozen=True, eq=False)
class Scene:
    target: Target | None = None
    frame: Frame | None = None
    shown: Shown = Shown()
    is_before: bool = False
    """Which half of a blink this is."""
    tiles: tuple[Tile, ...] = ()
    flow: tuple[Frame, ...] = ()
    """The motion from t = 0 to 1, which takes the frame's place."""
    paths: LayerData | None = None
    rival: Rival | None = None
    spot: tuple[float, ...] | None = None
    """A position in the reference's world that is ringed."""
    in_planes: bool = True
    """Whether a volume gets three planes beside napari's slice."""
    boldness: float = 1.0

    def cleared(self) -> "Scene":
        """Return an empty scene that will be drawn in the same manner."""
        return Scene(in_planes=self.in_planes, boldness=self.boldness)

    @property
    def is_volume(self) -> bool:
        return bool(self.target and self.target.grid.ndim == 3 and 1 not in self.target.grid.shape)
