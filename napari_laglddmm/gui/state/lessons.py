"""The demos: each sample as it is meant to be run, and with the faults that it can teach."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from napari_laglddmm.samples import SAMPLES


@dataclass(frozen=True)
class Lesson:
    title: str
    sample: str
    settings: dict[str, Any]
    watch: str
    ends_on: Literal["marks", "side by side", "exact flow", "chain beside"] = "marks"


def _as_meant(key: str) -> Lesson:
    sample = SAMPLES[key]
    lesson = Lesson(sample.title, key, sample.settings, sample.watch)
    return (
        replace(lesson, ends_on="side by side")
        if sample.settings.get("model") == "mass"
        else lesson
    )


def _varied(key: str, title: str, watch: str, **changes: Any) -> Lesson:
    lesson = _as_meant(key)
    return replace(lesson, title=title, watch=watch, settings={**lesson.settings, **changes})


# A fault shows early, and need not converge.
_BRIEFLY: dict[str, Any] = {
    "time_intervals": 0,
    "levels": 3,
    "max_iterations": 70,
    "tolerance": 1e-3,
}
LESSONS = {
    "c_shape": _as_meant("c_shape"),
    "few_steps": replace(
        _varied(
            "c_shape",
            "    with too few time steps",
            "With one step the solver exploits the error of its own integration. The image "
            "matches, but the velocity, followed exactly, misses: see the magenta.",
            **_BRIEFLY,
            alpha=1e-3,
            time_steps=1,
        ),
        ends_on="exact flow",
    ),
    "small_alpha": _varied(
        "c_shape",
        "    with too small an alpha",
        "Nothing holds neighbours together, so the grid tears and folds. Rings mark the folds, "
        "where the map cannot be undone.",
        **_BRIEFLY,
        alpha=1e-6,
        time_steps=4,
    ),
    "gaussian": _as_meant("gaussian"),
    "cardiac_pet": _as_meant("cardiac_pet"),
    "intensity_pet": _varied(
        "cardiac_pet",
        "    with the intensity model",
        "This model can move the wall but cannot dim it. On the same grey scale as the reference "
        "it ends too bright, and the total has grown.",
        model="intensity",
    ),
    "gated_pet": _as_meant("gated_pet"),
    "sections": replace(_as_meant("sections"), ends_on="chain beside"),
    "mouse_pet": _as_meant("mouse_pet"),
}
