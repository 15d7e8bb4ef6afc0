"""What is asked of a series, and what came of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.canvas.scene import Target, Tile
from napari_laglddmm.gui.layers.placement import (
    FRAME_NAMES,
    ROUNDS,
    Placement,
    image_of,
    leading_axes_of,
    look_of,
    shape_of,
    spatial_axes_of,
    stack_axes_of,
    unit_name,
)
from napari_laglddmm.images.image import Image, with_data
from napari_laglddmm.images.units import unit_factor
from napari_laglddmm.jobs.series.output.summary import series_summary
from napari_laglddmm.jobs.series.request import (
    Mode,
    Reference,
    SeriesRequest,
    checked_request,
    matched_frame,
)
from napari_laglddmm.jobs.series.result import SeriesResult, facts_of
from napari_laglddmm.quality.series_motion import Motion
from napari_laglddmm.settings import Settings
from napari_laglddmm.transforms.verdict import GRADES

Job = Literal["pair", "series", "sections"]
Way = Literal["fixed", "chain", "movie", "sections", "rounds"]
WAYS: dict[Job, dict[Way, str]] = {
    "pair": {},
    "series": {"fixed": "each to the fixed one", "chain": "frame to frame", "movie": "movie, fast"},
    "sections": {"sections": "serial sections", "rounds": "staining rounds"},
}


@dataclass(frozen=True)
class SeriesChoice:
    layer: Any = None
    way: Way = "fixed"
    reference: Reference = 0
    channel: int = 0
    is_2d: bool = False
    """Whether the second axis of a 4D layer holds channels."""
    mask: Any = None
    carries: bool = False
    others: tuple[Any, ...] = ()
    """If it carries them, the layers of the same shape, as they were at the last run."""

    @property
    def layers(self) -> list[Any]:
        return [each for each in (self.layer, self.mask, *self.others) if each is not None]

    def without(self, layer: Any) -> "SeriesChoice":
        """Return the choice once a layer is deleted."""
        if layer is self.layer:
            return SeriesChoice(way=self.way)
        others = tuple(each for each in self.others if each is not layer)
        return replace(self, mask=None if layer is self.mask else self.mask, others=others)

    @property
    def mode(self) -> Mode:
        return "fixed" if self.way == "rounds" else self.way

    @property
    def ndim(self) -> int:
        """How many axes are space."""
        if self.layer is None or self.is_2d or self.way == "sections":
            return 2
        return max(min(spatial_axes_of(self.layer), self.layer.ndim - 1), 2)


@dataclass(frozen=True, eq=False)
class SeriesInputs:
    """The chosen layers as they were when a run was asked for."""

    choice: SeriesChoice
    settings: Settings
    preset: str
    placement: Placement
    leading: dict[str, list[Any]]
    sources: list[tuple[str, Image, dict[str, Any]]]
    """The name, the frames and the look of the layer, and then of each that moves along."""
    mask: Image | None
    names: tuple[str, ...]
    rounds: list[list[str]]
    thickness: float | None

    @classmethod
    def read(cls, choice: SeriesChoice, settings: Settings, preset: str) -> "SeriesInputs":
        layer, ndim, thickness = choice.layer, choice.ndim, None
        if layer is None or layer.ndim < 3:
            raise InputError("Choose a layer with frames, or open a file for each frame.")
        placement, shape = Placement.of(layer, ndim), shape_of(layer)
        if choice.way == "sections":
            if stack_axes_of(shape, layer.metadata).startswith("c"):
                raise InputError(
                    f"The first axis of {layer.name!r} holds channels. Split them with napari's "
                    "Split Stack, choose one, and carry the others along."
                )
            thickness = thickness_of(layer)
        sources = [(e.name, image_of(e, placement), look_of(e)) for e in (layer, *choice.others)]
        mask = None if choice.mask is None else _marked(choice.mask, placement, ndim)
        names, rounds = (layer.metadata.get(key, []) for key in (FRAME_NAMES, ROUNDS))
        is_whole = len(names) == shape[0] and (not rounds or layer.ndim > ndim + 1)
        names, rounds = (tuple(names), rounds) if is_whole else ((), [])
        own = placement, leading_axes_of(layer, ndim), sources, mask
        return cls(choice, settings, preset, *own, names, rounds, thickness)

    @property
    def stack(self) -> Image:
        return self.sources[0][1]

    @property
    def channel(self) -> int | None:
        return self.choice.channel if len(self.stack.stack_axes) > 1 else None

    def request(self) -> SeriesRequest:
        choice, rest = self.choice, (self.mask, self.settings, self.names, self.thickness)
        return checked_request(self.stack, choice.reference, choice.mode, self.channel, *rest)


def thickness_of(layer: Any) -> float:
    """Return the step along a layer's first axis, in the unit of its last."""
    units = unit_name(layer.units[0]), unit_name(layer.units[-1])
    return float(abs(layer.scale[0]) * unit_factor(*units))


def _marked(mask: Any, placement: Placement, ndim: int) -> Image:
    """A new Labels layer has every frame. What is painted in any of them counts for all."""
    if mask.ndim < ndim:
        raise InputError(f"The layer {mask.name!r} is {mask.ndim}D, but a frame is {ndim}D.")
    image = image_of(mask, Placement.of(mask, ndim, drawn_on=placement))
    return with_data(image, image.data.any(tuple(range(len(image.stack_axes)))), stack_axes="")


@dataclass(frozen=True, eq=False)
class PastSeries:
    inputs: SeriesInputs
    result: SeriesResult
    activity: str
    """What the corrected sum holds, where there is one."""
    target: Target
    reference: Image
    """What the frames were matched to: one of them, or the mean of some."""
    motion: Motion
    overviews: dict[str, tuple[Tile, ...]]
    """Pictures of the whole series, by the names of their buttons. The first is shown first."""
    outputs: list[Any]
    """The layers that it added."""

    @property
    def layer(self) -> Any:
        return self.inputs.choice.layer

    def compared_with(self, frame: int) -> Image:
        """Return the reference. For a section that is the one before it, registered."""
        if not facts_of(self.result).are_sections:
            return self.reference
        other = abs(frame - 1)
        image = matched_frame(self.result.stack, other, self.inputs.channel)
        moved: Image = self.result.transforms[other].apply(image)
        return moved

    @cached_property
    def summary(self) -> str:
        return series_summary(self.result)

    @cached_property
    def doubtful(self) -> list[int]:
        return [i for i, each in enumerate(self.result.verdicts) if each.grade != "good"]

    @cached_property
    def grade(self) -> str:
        """A series has failed only if most of its frames have."""
        grades = [each.grade for each in self.result.verdicts]
        return GRADES[bool(self.doubtful) + (2 * grades.count("failed") >= len(grades))]
