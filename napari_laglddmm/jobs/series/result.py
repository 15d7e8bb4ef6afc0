"""A registered series, and what is said about it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_laglddmm.images.image import Image, grid_of, header_of, is_lazy, with_data, with_header
from napari_laglddmm.images.space import Space
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import Verdict, tally, uniform_verdict

NOT_REACHED = {"not-reached": "Stopped before this frame was registered, so it is left as it was."}


@dataclass(frozen=True, eq=False)
class SeriesResult:
    """A registered series. `transforms[i]` carries frame `i` onto the reference."""

    transforms: tuple[Transform, ...]
    stack: Image
    verdicts: tuple[Verdict, ...] = ()
    notes: tuple[str, ...] = ()
    """Each frame that was blank, or whose grade is not good, with the reasons."""
    _left_out: frozenset[int] = frozenset()

    @cached_property
    def warped(self) -> Image:
        """All frames and channels on the reference. Lazy if the stack is."""
        frames = [t.apply(self.stack.frame(i)).data for i, t in enumerate(self.transforms)]
        return with_data(
            self.stack, da.stack(frames) if is_lazy(self.stack.data) else np.stack(frames)
        )

    @cached_property
    def sum(self) -> Image:
        """The motion-corrected sum. In the mass model it holds the activity of all the frames."""
        total = self.warped.data.sum(0, dtype=np.float64).astype(np.float32)
        summed = with_data(self.stack, total, stack_axes=self.stack.stack_axes[1:])
        return with_header(summed, timing=None, is_gated_activity=False)

    @cached_property
    def mean(self) -> Image:
        """The mean of the warped frames that are neither blank nor failed, where each reaches."""
        failed = {i for i, verdict in enumerate(self.verdicts) if verdict.grade == "failed"}
        frames = set(range(len(self.transforms))) - self._left_out
        warped = (
            covered(self.transforms[i], self.stack.frame(i)).data
            for i in sorted(frames - failed or frames)
        )
        mean = FrameSum.of(warped).mean()
        return with_header(
            with_data(self.stack.frame(0), mean), timing=None, is_gated_activity=False
        )


class FrameSum(NamedTuple):
    """A sum of images, and how many of them have a value at each voxel."""

    total: Any
    count: Any

    @classmethod
    def of(cls, frames: Iterable[Any]) -> "FrameSum":
        total: Any = np.float64(0)
        count: Any = np.int32(0)
        for values in frames:
            known = np.isfinite(values)
            total, count = total + np.where(known, values, 0), count + known
        return cls(total, count)

    def without(self, values: Any) -> "FrameSum":
        own = self.of([values])
        return FrameSum(self.total - own.total, self.count - own.count)

    def mean(self) -> Any:
        """Return the mean, which is missing where no image has a value."""
        return (self.total / np.where(self.count > 0, self.count, np.nan)).astype(np.float32)


def covered(transform: Transform, frame: Image, like: Image | None = None) -> Image:
    """Warp a frame. Its value is missing where it does not reach, unless it is a density."""
    moved: Image = transform.apply(frame, like=like, fill=np.nan, dtype=np.float32)
    return moved


def with_notes(
    stack: Image,
    transforms: Mapping[int, Transform],
    verdicts: Mapping[int, Verdict],
    blank: set[int],
) -> SeriesResult:
    """Return the result, with a note on each frame that is not good."""
    frames = range(len(transforms))
    notes = tuple(
        f"Frame {i} ({verdicts[i].grade}): {' '.join(verdicts[i].reasons)}"
        for i in frames
        if verdicts[i].grade != "good" and was_reached(verdicts[i])
    )
    return SeriesResult(
        tuple(transforms[i] for i in frames),
        stack,
        tuple(verdicts[i] for i in frames),
        notes,
        frozenset(blank),
    )


def blank_verdict(stand_in: int, space: Space) -> Verdict:
    reason = (
        f"It is constant or holds only noise, so it takes the transform of frame {stand_in}. "
        "Leave it out of any analysis."
    )
    return uniform_verdict("check", {"blank-frame": reason}, space)


def was_reached(verdict: Verdict) -> bool:
    return verdict.codes != tuple(NOT_REACHED)


def finished_frames(series: SeriesResult) -> list[int]:
    """Return the frames that were reached before the series was stopped, or all."""
    return [i for i, verdict in enumerate(series.verdicts) if was_reached(verdict)]


def series_summary(series: SeriesResult) -> str:
    """Count the grades, and list the frames that are not good."""
    folds = sum(each.history[-1].folds for each in series.transforms if each.history)
    finished, count = finished_frames(series), len(series.transforms)
    grades = tally([series.verdicts[i].grade for i in finished])
    lines = [f"{grades}. Registered {len(finished)} frames, with {folds or 'no'} folds."]
    if len(finished) < count:
        left = sorted(set(range(count)) - set(finished))
        lines.append(f"Stopped early. Left as they were: frames {', '.join(map(str, left))}.")
    return "\n".join([*lines, *series.notes])


def save_transforms(series: SeriesResult, folder: Path) -> None:
    """Write a file for each finished frame."""
    for index in finished_frames(series):
        series.transforms[index].save(folder / transform_name(index))


def transform_name(frame: int) -> str:
    return f"frame_{frame:04}.laglddmm"


def activity_summary(series: SeriesResult) -> str:
    """Say how much of the frames' activity the corrected sum holds."""
    stack, unit = series.stack, header_of(series.stack).value_unit
    before, after = (float(np.nansum(each.data, dtype=np.float64)) for each in (stack, series.sum))
    share = f"{after / (before or 1):.1%} of the frames' activity"
    if unit != "Bq/ml" or stack.unit != "mm" or grid_of(stack).ndim != 3:
        return f"The corrected sum holds {share}: {after:.6g} {unit or 'in all'}."
    megabecquerels, count = after * grid_of(stack).cell_volume / 1e9, len(series.transforms)
    return (
        f"The corrected sum holds {share}: {megabecquerels:.4g} MBq, or "
        f"{megabecquerels / count:.4g} MBq for each of its {count} frames."
    )
