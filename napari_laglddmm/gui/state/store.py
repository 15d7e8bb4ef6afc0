"""The one state that every panel shows."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from napari_laglddmm.gui.canvas.scene import Scene
from napari_laglddmm.gui.state.lessons import Lesson
from napari_laglddmm.gui.state.pair import Pair
from napari_laglddmm.gui.state.past_runs import PastRun
from napari_laglddmm.gui.state.settings_choice import SettingsChoice
from napari_laglddmm.jobs.series import SeriesResult
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.result import Result


class Message(NamedTuple):
    text: str = ""
    is_error: bool = False


@dataclass(eq=False)
class WidgetState:
    pair: Pair = field(default_factory=Pair)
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
    series: SeriesResult | None = None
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
    def is_run_outdated(self) -> bool:
        """Whether Register would now do something else than what gave the result."""
        if self.run is None or not self.pair.is_complete:
            return False
        request = self.run.request
        return (
            request.pair.in_effect() != self.pair.in_effect()
            or dict(request.settings) != self.settings.values
        )

    def choose(self, pair: Pair) -> bool:
        """Take a pair. If its images are others, drop all that was the last one's, and say so."""
        before, self.pair = self.run.request.pair if self.run else self.pair, pair
        if pair.is_part_of(before):
            return False
        self.run = self.series = self.chosen = self.tool = None
        self.timeline, self.curve, self.message, self.is_view_chosen = [], (), Message(), False
        return True
