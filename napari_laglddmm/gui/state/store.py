"""The one state that every panel shows."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.canvas.scene import Scene, Target
from napari_laglddmm.gui.state.lessons import Lesson
from napari_laglddmm.gui.state.pair import ROLES, Pair
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.request import landmark_pairs
from napari_laglddmm.gui.state.settings_choice import SettingsChoice
from napari_laglddmm.images.image import Image
from napari_laglddmm.jobs.series.output.summary import series_summary
from napari_laglddmm.jobs.series.request import matched_frame
from napari_laglddmm.jobs.series.result import SeriesResult, facts_of
from napari_laglddmm.quality.series_motion import Motion
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.verdict import GRADES


class Message(NamedTuple):
    text: str = ""
    is_error: bool = False


@dataclass(frozen=True, eq=False)
class PastSeries:
    layer: Any
    settings: Settings
    result: SeriesResult
    activity: str
    """What the corrected sum holds, where there is one."""
    channel: int | None
    target: Target
    reference: Image
    """What the frames were matched to: one of them, or the mean of some."""
    motion: Motion

    def compared_with(self, frame: int) -> Image:
        """Return the reference. For a section that is the one before it, registered."""
        if not facts_of(self.result).are_sections:
            return self.reference
        other = abs(frame - 1)
        image = matched_frame(self.result.stack, other, self.channel)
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


@dataclass(eq=False)
class WidgetState:
    pair: Pair = field(default_factory=Pair)
    edits: "WeakKeyDictionary[Any, int]" = field(default_factory=WeakKeyDictionary)
    """How often each layer was painted, moved or given other data."""
    settings: SettingsChoice = field(default_factory=SettingsChoice)
    follows_changes: bool = False
    lesson: Lesson | None = None
    all_runs: list[PastRun] = field(default_factory=list)
    """Those of other pairs too, which come back when their pair is chosen again."""
    run: PastRun | None = None
    """The result that the verdict, Save and Apply speak of."""
    timeline: list[Result] = field(default_factory=list)
    """Its iterations, if it is the newest run."""
    iteration: int = 0
    """Which of those is drawn."""
    chosen: Settings | None = None
    """What the solver last took in place of "auto"."""
    last_series: PastSeries | None = None
    curve: tuple[tuple[int, int, float], ...] = ()
    """The iteration, the level and the share of the mismatch that was left."""
    scene: Scene = field(default_factory=Scene)
    is_view_chosen: bool = False
    """Until the user chooses what to show, a run does."""
    tool: Literal["landmarks", "mask"] | None = None
    message: Message = field(default_factory=Message)

    @property
    def runs(self) -> list[PastRun]:
        return [run for run in self.all_runs if self.pair.is_part_of(run.request.pair)]

    @property
    def sweep(self) -> list[PastRun]:
        """The runs of this pair's latest sweep, from the smallest alpha."""
        swept = [run for run in self.runs if run.sweep]
        latest = [run for run in swept if run.sweep == swept[-1].sweep]
        return sorted(latest, key=lambda run: run.figures.alpha)

    @property
    def alpha(self) -> float:
        """The alpha that is set, or else the one that was chosen, or a usual one."""
        alpha = self.settings.values["alpha"]
        return float(alpha if alpha != "auto" else self.chosen.alpha if self.chosen else 0.1)

    @property
    def chosen_cell(self) -> int | None:
        return self.chosen.velocity_shrink if self.chosen else None

    @property
    def series(self) -> SeriesResult | None:
        """The last series, for as long as its layer is the template."""
        last = self.last_series
        return last.result if last and last.layer is self.pair.template.image else None

    @property
    def shown_series(self) -> PastSeries | None:
        """The series that the verdict, Save, Apply and the views speak of, if no pair is."""
        return self.last_series if self.series and not self.run else None

    @property
    def fingerprint(self) -> object:
        """Equal for as long as a run would be given the same images, masks and landmarks."""
        pair, points = self.pair, []
        with suppress(InputError):
            points = (
                [each.round(4).tolist() for each in landmark_pairs(pair)]
                if pair.is_complete
                else []
            )
        for role in ROLES:
            pair = pair.with_choice(role, landmarks=None)
        return pair, [self.edits.get(layer, 0) for layer in pair.layers], points

    @property
    def is_outdated(self) -> bool:
        """Whether the same click would now do something else than what gave the result."""
        if self.run is None:
            last = self.last_series
            return bool(last and self.series and dict(last.settings) != self.settings.values)
        request = self.run.request
        return self.pair.is_complete and (
            request.fingerprint != self.fingerprint
            or dict(request.settings) != self.settings.values
        )

    def choose(self, pair: Pair) -> bool:
        """Take a pair. If its images are others, drop all that was the last one's, and say so."""
        before, self.pair = self.run.request.pair if self.run else self.pair, pair
        if pair.is_part_of(before):
            return False
        self.run = self.chosen = self.tool = None
        self.timeline, self.curve, self.message, self.is_view_chosen = [], (), Message(), False
        return True
