"""From the frames of a series to one image: time, channels, slices, rows and columns."""

import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import Header, Timing
from napari_laglddmm.images.image import Image, with_header
from napari_laglddmm.io.formats.dicom.frames import Frame
from napari_laglddmm.io.formats.dicom.pixels import values_of
from napari_laglddmm.io.formats.orientation import reversed_axes
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix

# In millimetres, and as shares of the gap between slices or between frames.
_SAME_PLACE = 0.005
_UNEVEN_GAPS, _DRIFT, _UNEVEN_TIMES = 0.1, 0.5, 0.05
# Gates cover the heart's cycle. Delays that differ by less than this share are meant to be one.
_JITTER = 0.1
# A gap that is so many times the shortest has room for another gate.
_MISSING_GATE = 1.8


def stacked(frames: list[Frame], path: Path) -> Image:
    first = frames[0]
    if first.refusal:
        raise InputError(f"{path} {first.refusal}")
    is_plane = first.is_projection or (len(frames) == 1 and not (first.position or first.thickness))
    is_cine = first.position is None and any(frame.number for frame in frames)
    if is_plane or is_cine:
        table, affine = _in_time(frames, path), affine_matrix(first.pixel_spacing or (1, 1))
    else:
        slices, affine = _slices(frames, path)
        columns = [_in_time(group, path) for group in slices]
        if len({column.shape for column in columns}) > 1:
            counts = sorted(map(len, slices))
            raise InputError(
                f"The slices of {path} have from {counts[0]} to {counts[-1]} frames each, so some "
                "files are missing."
            )
        table = np.stack(columns, -1)
        _warn_if_incomplete(first, (len(table), len(slices)), path)
    count, channels = table.shape[:2]
    stack_axes = "t" * (count > 1) + "c" * (channels > 1)
    leading = [n for n in (count, channels) if n > 1]
    data = values_of(table.reshape([*leading, *table.shape[2:]]))
    unit = "mm" if first.pixel_spacing else None
    image = Image(data, affine=affine, unit=unit, rgb=len(first.shape) == 3, stack_axes=stack_axes)
    is_gated = count > 1 and any(frame.is_gated for frame in table.flat)
    header = Header(
        timing=_timing(table.reshape(count, -1)[:, 0].tolist()),
        value_unit=first.value_unit,
        is_gated_activity=is_gated and first.modality in ("PT", "NM"),
        is_anatomical=first.position is not None,
    )
    return with_header(image, header)


def _warn_if_incomplete(frame: Frame, found: tuple[int, int], path: Path) -> None:
    """A part may have been picked on purpose, so it is not refused."""
    for name, planned, count in zip(("time frames", "slices"), frame.planned, found, strict=True):
        if count < planned:
            warnings.warn(
                f"{path} holds {count} of the {planned} {name} that its headers declare. "
                "Some files may be missing.",
                stacklevel=2,
            )


def _in_time(frames: list[Frame], path: Path) -> Array:
    """Arrange the frames at one position by time and by channel."""
    if _follow_heartbeats(frames):
        frames = [replace(f, is_gated=False, gate=(), clocks=(f.acquired,)) for f in frames]
    channels: dict[Any, list[Frame]] = defaultdict(list)
    for frame in sorted(frames, key=lambda frame: frame.order):
        channels[frame.channel].append(frame)
    columns = [channels[key] for key in sorted(channels)]
    if len(set(map(len, columns))) > 1:
        warnings.warn(
            f"The echoes or other channels of {path} differ in their number of frames, so all are "
            "read as frames in time. Some files may be missing.",
            stacklevel=2,
        )
        columns = [sorted(frames, key=lambda frame: frame.order)]
    gaps = np.diff([frame.clocks[0] or 0.0 for frame in columns[0]])
    if len(gaps) and columns[0][-1].is_gated and 0 < _MISSING_GATE * gaps.min() < gaps.max():
        warnings.warn(
            f"The gates of {path} are unevenly spaced. Some files may be missing.", stacklevel=2
        )
    return np.array(columns, object).T


def _follow_heartbeats(frames: list[Frame]) -> bool:
    """Tell whether MR frames are each from a beat of their own, as in perfusion, and no gates.

    Their delays after the R wave (C.8.3.1) then say nothing about their order.
    """
    delays = np.array([frame.gate[0] or frame.gate[1] for frame in frames]) / 1000
    if frames[0].modality != "MR" or not delays.any():
        return False
    times = {frame.acquired for frame in frames if frame.channel == frames[0].channel} - {None}
    is_timed = len(times) == sum(frame.channel == frames[0].channel for frame in frames)
    spans_beats = is_timed and np.ptp(np.array([*times], float)) > 2 * delays.max()
    return bool(spans_beats or np.ptp(delays) < _JITTER * delays.max())


def _slices(frames: list[Frame], path: Path) -> tuple[list[list[Frame]], Array]:
    """Return the frames at each position, and the affine. A tilted gantry shears it (C.7.6.2)."""
    first = frames[0]
    along_row, along_column = np.reshape(first.orientation, (2, 3))
    normal = np.cross(along_row, along_column)
    step = normal * (first.thickness or 1.0)
    if any(frame.position is None for frame in frames):
        slices, origin = [[f] for f in sorted(frames, key=lambda f: f.order[-2:])], np.zeros(3)
    else:
        positions = np.array([frame.position for frame in frames])
        order = np.argsort(positions @ normal, kind="stable")
        starts = np.flatnonzero(np.diff(positions[order] @ normal) > _SAME_PLACE) + 1
        groups = np.split(order, starts)
        slices = [[frames[i] for i in group] for group in groups]
        places = positions[[group[0] for group in groups]]
        origin = places[0]
        if len(places) > 1:
            step = _even_step(places, path)
        cell = min(first.pixel_spacing or (1.0,))
        if any(np.ptp(positions[group], axis=0).max() > cell / 2 for group in groups):
            raise InputError(f"{path} holds images that lie side by side, and not one volume.")
    between_rows, between_columns = first.pixel_spacing or (1.0, 1.0)
    linear = np.transpose([along_row * between_columns, along_column * between_rows, step])
    return slices, reversed_axes(affine_matrix(linear, origin))


def _even_step(places: Array, path: Path) -> Array:
    step = (places[-1] - places[0]) / (len(places) - 1)
    gaps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    drift = np.linalg.norm(places - places[0] - np.outer(range(len(places)), step), axis=1)
    if np.ptp(gaps) > _UNEVEN_GAPS * gaps.max() or drift.max() > _DRIFT * gaps.min():
        raise InputError(
            f"The slices of {path} are unevenly spaced, from {gaps.min():.3g} to {gaps.max():.3g} "
            "mm apart. Some may be missing."
        )
    return np.asarray(step)


def _timing(frames: list[Frame]) -> Timing | None:
    """Return the time between frames, where that is one number."""
    for times in zip(*(frame.clocks for frame in frames), strict=True):
        steps = np.diff(np.array(times, float))
        if len(steps) and steps.min() > 0:
            is_even = np.ptp(steps) <= _UNEVEN_TIMES * steps.mean()
            return Timing.stated(round(steps.mean(), 6), "s") if is_even else None
    return None
