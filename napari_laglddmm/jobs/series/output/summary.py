"""What is said and shown about a registered series."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_laglddmm.images.image import Image, grid_of, header_of, stack_shape, with_data
from napari_laglddmm.images.pyramids import at_most, small_copy
from napari_laglddmm.jobs.series.request import Channel, matched_frame
from napari_laglddmm.jobs.series.result import (
    SeriesResult,
    counted_frames,
    facts_of,
    finished_frames,
)
from napari_laglddmm.jobs.series.totals import FrameSum, covered
from napari_laglddmm.numerics.compiled.threads import run_blocks
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.quality.series_motion import Motion
from napari_laglddmm.transforms.maps import AffineMap
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import tally

ONE_FOR_ALL = (
    "All {} frames were moved by this one transform. To move each by its own, register the series."
)
_MOST_FINDINGS, _MOST_RUNS = 12, 20
_MOST_IN_A_PICTURE, _MOST_IN_A_CUT, _PICTURE_CELLS = 100, 200, 2**19
_SIDE_VIEW_HEIGHT = 0.7  # Of its width.


def series_summary(series: SeriesResult) -> str:
    """Count the grades, and list the frames that are not good. Those alike share a line."""
    finished, count = finished_frames(series), len(series.transforms)
    facts, grades = facts_of(series), tally([series.verdicts[i].grade for i in finished])
    noun, done = facts.noun.title(), f"{grades}. Registered {len(finished)} {facts.noun}s"
    if facts.choice:
        lines = [f"{done}. {facts.choice}"]
    else:
        folds = sum(each.history[-1].folds for each in series.transforms if each.history)
        lines = [f"{done}, with {folds or 'no'} folds."]
    if left := sorted(set(range(count)) - set(finished)):
        lines.append(f"Stopped early. Left as they were: frames {_runs(left)}.")
    lines += [note for note in series.notes if not note.startswith(f"{noun} ")]
    alike = defaultdict(list)
    for i in finished:
        if (verdict := series.verdicts[i]).grade != "good":
            alike[verdict.grade, verdict.codes].append(i)
    for (grade, _), frames in list(alike.items())[:_MOST_FINDINGS]:
        reasons = [" ".join(series.verdicts[i].reasons) for i in frames]
        example = f"{facts.label(frames[0])}, for one: " * (len(set(reasons)) > 1)
        who = f"{noun}s {_runs(frames)}" if frames[1:] else facts.label(frames[0])
        lines.append(f"{who} ({grade}): {example}{reasons[0]}")
    return "\n".join(lines + ["There are more in the table."] * (len(alike) > _MOST_FINDINGS))


def one_for_all(image: Image) -> str:
    """Return a warning if a single transform is applied to an image with several frames."""
    count = stack_shape(image)[image.stack_axes.find("t")] if "t" in image.stack_axes else 1
    return ONE_FOR_ALL.format(count) * (count > 1)


def _runs(frames: Sequence[int]) -> str:
    """Return "2, 5 to 9"."""
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    more = sum(map(len, runs[_MOST_RUNS:]))
    return ", ".join(words[:_MOST_RUNS]) + f" and {more} more" * bool(more)


def activity_summary(stack: Image, total: Image) -> str:
    """Say how much of the frames' activity their corrected sum, `total`, holds."""
    unit = header_of(stack).value_unit
    before, after = (float(np.nansum(each.data, dtype=np.float64)) for each in (stack, total))
    share = f"{after / (before or 1):.1%} of the frames' activity"
    if unit != "Bq/ml" or stack.unit != "mm" or grid_of(stack).ndim != 3:
        return f"The corrected sum holds {share}: {after:.6g} {unit or 'in all'}."
    megabecquerels, count = after * grid_of(stack).cell_volume / 1e9, len(stack.data)
    return (
        f"The corrected sum holds {share}: {megabecquerels:.4g} MBq, or "
        f"{megabecquerels / count:.4g} MBq for each of its {count} frames."
    )


def sampled_means(series: SeriesResult, channel: Channel) -> dict[str, Image]:
    """Return the mean of evenly spaced frames before and after, small and grey, by their titles."""
    counted = np.flatnonzero(counted_frames(series))
    frames = counted[:: -(-len(counted) // _MOST_IN_A_PICTURE)]

    first = series.transforms[0].geometry.target
    like = _blank(at_most(first.grid, _PICTURE_CELLS), first.unit)

    def both(index: int) -> tuple[Image, Image]:
        small = small_copy(matched_frame(series.stack, index, channel), _PICTURE_CELLS)
        moved = covered(series.transforms[index], small, like=like)
        if grid_of(small).matches(grid_of(like)):
            return small, moved
        return covered(_unmoved(series.transforms[index]), small, like=like), moved

    def sums(start: int, stop: int) -> list[FrameSum]:
        found = [FrameSum.of([]), FrameSum.of([])]
        for index in frames[start:stop]:
            found = [
                own.plus(FrameSum.of([new.data]))
                for own, new in zip(found, both(int(index)), strict=True)
            ]
        return found

    parts = zip(*run_blocks(sums, len(frames), 1e7), strict=True)
    what = "Mean" if len(frames) == len(series.verdicts) else f"Mean of {len(frames)} frames"
    return {
        f"{what}, {when}": with_data(like, reduce(FrameSum.plus, part).mean())
        for when, part in zip(("before", "after"), parts, strict=True)
    }


def side_views(
    series: SeriesResult, channel: Channel, like_that_of: SeriesResult | None = None
) -> dict[str, Image]:
    """Return one row of evenly spaced frames, before and after, by their titles.

    Sections are cut through the middle, and a time series where its first frame shows most.
    """
    canvas = (like_that_of or series).transforms[0].geometry.target
    grid, count = at_most(canvas.grid, _PICTURE_CELLS), len(series.transforms)
    frames, row = range(0, count, -(-count // _MOST_IN_A_CUT)), [n // 2 for n in grid.shape[:-1]]

    def frame(index: int) -> Image:
        return small_copy(matched_frame(series.stack, index, channel), _PICTURE_CELLS)

    if not facts_of(series).are_sections:
        first = series.transforms[0].apply(frame(0), like=_blank(grid, canvas.unit)).data
        contrast = gaussian_filter(np.nan_to_num(first).std(-1), 2, mode="constant")
        row = [int(i) for i in np.unravel_index(contrast.argmax(), contrast.shape)]
    like = _blank(grid.cropped((*(slice(i, i + 2) for i in row), grid.whole[-1])), canvas.unit)

    def rows(start: int, stop: int) -> list[list[Any]]:
        found = []
        for index in frames[start:stop]:
            small, ways = frame(index), (_unmoved(own := series.transforms[index]), own)
            moved = (way.apply(small, like=like, model="intensity").data for way in ways)
            found.append([each.reshape(-1, grid.shape[-1])[0] for each in moved])
        return found

    cuts = np.concatenate(run_blocks(rows, len(frames), 1e7)).swapaxes(0, 1)
    spacing = _SIDE_VIEW_HEIGHT * grid.shape[-1] / len(frames), 1
    views = zip(("before", "after"), cuts, strict=True)
    return {f"From the side, {when}": Image(cut, spacing, rgb=False) for when, cut in views}


def _blank(grid: Grid, unit: str | None) -> Image:
    values = np.broadcast_to(np.float32(0), grid.shape)
    return Image(values, affine=grid.to_world, unit=unit, rgb=False)


def _unmoved(transform: Transform) -> Transform:
    """Return the transform that only lays the frame's centre on the reference's."""
    own = transform.geometry
    shift = own.source.in_unit(own.unit).centre - own.target.in_unit(own.unit).centre
    maps = (AffineMap(affine_matrix(np.ones(len(shift)), shift)),)
    return replace(transform, geometry=replace(own, maps=maps))


def write_report(series: SeriesResult, channel: Channel, motion: Motion, path: Path) -> None:
    from napari_laglddmm.quality.series_page import write_series_page  # Slow to import.

    facts, summary = facts_of(series), series_summary(series)
    pictures = (side_views if facts.are_sections else sampled_means)(series, channel)
    write_series_page(pictures, motion, series.verdicts, facts, summary, path)
