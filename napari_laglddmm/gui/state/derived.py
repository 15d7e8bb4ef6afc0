"""What was made from a result, and is made again when the result changes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.series import PastSeries
from napari_laglddmm.jobs.series.result import SeriesResult
from napari_laglddmm.transforms.morphometry.regions import RegionTable
from napari_laglddmm.transforms.transform import Transform


class Link(NamedTuple):
    """One transform of a chain. None is the result that is shown."""

    transform: Transform | SeriesResult | None = None
    is_inverse: bool = False


@dataclass(frozen=True)
class Recipe:
    """How to make a moved copy of `source`. Without one, it gives the displacement's size."""

    source: Any
    links: tuple[Link, ...] = (Link(),)
    like: Any = None
    """The layer whose grid the copy takes, if one is chosen."""
    interpolation: str = "linear"
    model: str | None = None
    as_labels: bool = False
    time: float = 1.0

    @property
    def layers(self) -> list[Any]:
        return [each for each in (self.source, self.like) if each is not None]

    @property
    def uses_result(self) -> bool:
        return any(link.transform is None for link in self.links)


@dataclass(eq=False)
class Carried:
    layer: Any
    recipe: Recipe
    by: PastRun | PastSeries
    edits: int = 0
    """The layer's count of edits when it was made. Any later one is the user's."""
    source_edits: list[int] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Measured:
    labels: Any
    reference_labels: Any
    by: PastRun
    table: RegionTable | None = None
    """None until it is computed."""
    edits: list[int] = field(default_factory=list)
