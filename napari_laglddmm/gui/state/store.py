"""The one state that every panel shows."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.canvas.scene import Scene
from napari_laglddmm.gui.state.derived import Carried, Measured
from napari_laglddmm.gui.state.lessons import Lesson
from napari_laglddmm.gui.state.pair import ROLES, Pair
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.request import landmark_pairs
from napari_laglddmm.gui.state.series import Job, PastSeries, SeriesChoice
from napari_laglddmm.gui.state.settings_choice import SettingsChoice
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.morphometry.regions import RegionTable


class Message(NamedTuple):
    text: str = ""
    is_error: bool = False


@dataclass(eq=False)
class WidgetState:
    job: Job = "pair"
    is_job_chosen: bool = False
    """Until the user chooses the job, the layers do."""
    pair: Pair = field(default_factory=Pair)
    stack: SeriesChoice = field(default_factory=SeriesChoice)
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
    all_series: list[PastSeries] = field(default_factory=list)
    """The last result of each stack."""
    carried: list[Carried] = field(default_factory=list)
    measured: Measured | None = None
    opened_projects: list[Any] = field(default_factory=list)
    """Their temporary files last as long as they do."""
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
    def shown_series(self) -> PastSeries | None:
        return None if self.job == "pair" else self.series_of(self.stack.layer)

    def series_of(self, layer: Any) -> PastSeries | None:
        return next((each for each in self.all_series if each.layer is layer), None)

    def is_untouched(self, carried: Carried) -> bool:
        return self.edits.get(carried.layer, 0) == carried.edits

    def edits_of(self, *layers: Any) -> list[int]:
        return [self.edits.get(each, 0) for each in layers if each is not None]

    @property
    def result(self) -> PastRun | PastSeries | None:
        """What the verdict, Save, Apply and the views speak of."""
        return self.run or self.shown_series

    @property
    def table(self) -> RegionTable | None:
        """The table of regions, while it is of this run, and of the labels as they are."""
        last = self.measured
        is_fresh = last and last.edits == self.edits_of(last.labels, last.reference_labels)
        return last.table if last and is_fresh and last.by is self.run else None

    @property
    def fingerprint(self) -> object:
        return self.fingerprint_of(self.pair)

    def fingerprint_of(self, pair: Pair) -> object:
        """Equal for as long as a run would be given the same images, masks and landmarks."""
        points = []
        with suppress(InputError):
            if pair.is_complete:
                points = [each.round(4).tolist() for each in landmark_pairs(pair)]
        for role in ROLES:
            pair = pair.with_choice(role, landmarks=None)
        return pair, self.edits_of(*pair.layers), points

    @property
    def is_outdated(self) -> bool:
        """Whether the same click would now do something else than what gave the result."""
        if past := self.shown_series:
            inputs = past.inputs
            return inputs.choice != self.stack or dict(inputs.settings) != self.settings.values
        if self.run is None or not self.pair.is_complete:
            return False
        request = self.run.request
        return (
            request.fingerprint != self.fingerprint
            or dict(request.settings) != self.settings.values
        )

    @property
    def run_before_correction(self) -> PastRun | None:
        """The run that Undo returns to: the last one that had other regions or another start."""
        if self.run is None or self.pair != self.run.request.pair:
            return self.run if self.pair.is_complete and self.tool != "landmarks" else None
        run: PastRun | None = self.run
        earlier = {each.number: each for each in self.runs}
        while run and run.request.pair == self.pair:
            run = earlier.get(run.follows or 0)
        return run

    def is_of_these_images(self, past: PastRun | PastSeries) -> bool:
        if isinstance(past, PastSeries):
            return self.job != "pair" and past.layer is self.stack.layer
        return self.job == "pair" and self.pair.is_part_of(past.request.pair)

    def choose(self, pair: Pair) -> bool:
        """Take a pair. If its images are others, drop all that was the last one's, and say so."""
        before, self.pair = self.run.request.pair if self.run else self.pair, pair
        if pair.is_part_of(before):
            return False
        self.run = self.chosen = self.tool = None
        self.timeline, self.curve, self.message, self.is_view_chosen = [], (), Message(), False
        return True
