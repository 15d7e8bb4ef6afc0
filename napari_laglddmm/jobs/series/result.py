"""A registered series."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, header_of, is_lazy, with_data, with_header
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.stacks import (
    Stack,
    are_rounds,
    as_lazy,
    as_sections,
    as_volume,
    frame_of,
    frames_of,
)
from napari_laglddmm.io.files import PathLike
from napari_laglddmm.io.incoming import taken_in, taken_in_as_stack
from napari_laglddmm.io.outputs import staging
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.series.frames import Move, as_frames, moved_frames, moved_points
from napari_laglddmm.transforms.series.lists import end_on_one_grid, moved_list
from napari_laglddmm.transforms.series.modes import ModalTransforms
from napari_laglddmm.transforms.series.series_file import (
    Contents,
    read_series_file,
    write_series_file,
)
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import Verdict, uniform_verdict

_MOST_VALUES_IN_MEMORY = 2**29
TRANSFORM_NAMES = "frame_*.laglddmm"
NOT_REACHED = {"not-reached": "Stopped before this frame was registered, so it is left as it was."}


@dataclass(frozen=True, eq=False, repr=False)
class SeriesResult:
    """A registered series, from `register_series` or `load_series`.

    Attributes
    ----------
    transforms, verdicts
        One for each frame. `transforms[i]` carries frame `i` onto the reference.
    notes
        Each frame that was blank, or whose grade is not good, with the reasons.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_laglddmm import register_series
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> stack = np.array([np.hypot(y, x - shift) < 10 for shift in (0, 2, 4)])
    >>> series = register_series(stack, motion="translation")
    >>> series.apply_points([[1, 24, 26], [2, 24, 28]]).round()
    array([[ 1., 24., 24.],
           [ 2., 24., 24.]])
    >>> series.inverse.apply_labels(stack[0]).shape
    (3, 48, 48)
    """

    transforms: Sequence[Transform]
    _stack: Stack | None
    verdicts: tuple[Verdict, ...]
    notes: tuple[str, ...]
    _facts: Facts = field(repr=False)

    @property
    def stack(self) -> Any:
        """The frames that were registered: an `Image`, or a tuple of them if they are unequal.

        A series from a file, or an inverse, has none.
        """
        if self._stack is None:
            raise InputError("This series holds no images. Warp a stack with its apply(stack).")
        return self._stack

    @cached_property
    def warped(self) -> Image:
        """All frames and channels on the reference. Lazy if the stack is, or if it is very large.

        Sections with a thickness make a volume. Rounds, which differ in their channels, make one
        image with the channels of all.
        """
        is_new = self._facts.choice or not isinstance(self.stack, Image)
        is_large = is_new and _values_out(self) > _MOST_VALUES_IN_MEMORY
        moved: Image = self.apply(as_lazy(self.stack) if is_large else self.stack)
        return moved

    @cached_property
    def sum(self) -> Image:
        """The motion-corrected sum. In the mass model it holds the activity of all the frames."""
        moved = self._stacked(self.warped)
        return like_a_frame(moved, moved.data.sum(0, dtype=np.float64))

    @cached_property
    def mean(self) -> Image:
        """The mean of the warped frames that are neither blank nor failed, where each reaches."""
        image = self._stacked(self.apply(as_lazy(self.stack), fill=np.nan, dtype=np.float32))
        moved = image.data
        is_known = da.isfinite(moved) & counted_frames(self).reshape(-1, *[1] * (moved.ndim - 1))
        total, count = da.where(is_known, moved, 0).sum(0, dtype=np.float64), is_known.sum(0)
        mean = total / da.where(count > 0, count, np.nan)
        return like_a_frame(
            image, mean if is_lazy(frame_of(self.stack, 0).data) else mean.compute()
        )

    @property
    def inverse(self) -> "SeriesResult":
        """The series that carries things from the reference back into each frame."""
        own, is_inverse = self.transforms, not self._facts.is_inverse
        back: Sequence[Transform] = (
            replace(own, is_inverse=is_inverse)
            if isinstance(own, ModalTransforms)
            else tuple(each.inverse for each in own)
        )
        facts = replace(self._facts, is_inverse=is_inverse)
        return SeriesResult(back, None, self.verdicts, self.notes, facts)

    def apply(
        self,
        stack: Any,
        *,
        interpolation: Literal["linear", "cubic"] = "linear",
        model: Literal["intensity", "mass"] | None = None,
        fill: float | None = None,
        dtype: DTypeLike | None = None,
    ) -> Any:
        """Warp each frame by its own transform. The options are those of `Transform.apply`.

        The frames lie along the first axis, and any channels along the second. An array gives an
        array, a dask array a lazy one, and anything with a geometry an `Image`. An `inverse` also
        takes one image on the reference, and carries it into every frame.

        Unequal frames are given as a list, and an `inverse` gives them back as one.
        """
        options = {"interpolation": interpolation, "model": model, "fill": fill, "dtype": dtype}
        return self._moved(_taken_in(stack, False), partial(Transform.apply, **options))  # type: ignore[arg-type]

    def apply_labels(self, stack: Any) -> Any:
        """Warp labels as `apply` does images. Ids and dtype stay as they are, and outside is 0."""
        return self._moved(_taken_in(stack, True), Transform.apply_labels)

    def apply_points(self, points: ArrayLike) -> Array:
        """Move points of shape (n, 1 + d): the frame, and then a world position.

        Tracks, which have their id before that as in napari, are moved too.
        """
        return moved_points(points, self.transforms)

    def save(self, path: PathLike) -> None:
        """Write one file for `load_series`, with all transforms and verdicts but no images."""
        write_series_file(Contents(self.transforms, self.verdicts, self.notes, self._facts), path)

    def __repr__(self) -> str:
        shape = self.transforms[0].geometry.source.grid.shape
        return f"{type(self).__name__}({len(self.transforms)} frames of {shape})"

    def _moved(self, given: Any, move: Move) -> Any:
        facts, transforms = self._facts, self.transforms
        names = [facts.name(i) for i in range(len(transforms))] if isinstance(given, tuple) else []
        if isinstance(given, tuple):
            moved = moved_list(given, transforms, move, names)
        else:
            stack = as_frames(given, transforms, repeats=facts.is_inverse)
            if not end_on_one_grid(transforms):
                frames = frames_of(stack) if isinstance(stack, Image) else stack
                return moved_list(frames, transforms, move, names)
            moved = moved_frames(stack, transforms, move)
        if not isinstance(moved, Image) or (moved.stack_axes == "c" and isinstance(given, tuple)):
            return moved
        if facts.thickness:
            return as_volume(moved, facts.thickness)
        return moved if header_of(moved).timing else with_header(moved, timing=facts.timing)

    def _stacked(self, moved: Image) -> Image:
        if isinstance(self.stack, tuple) and are_rounds(self.stack):
            raise InputError("These frames differ in their channels, so they have no sum or mean.")
        return by_frames(self, moved)


def load_series(path: PathLike) -> SeriesResult:
    """Read a file that a series' `save`, or the command `series`, has written.

    Loading never runs code. The file holds no images, so warp a stack with `apply`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_laglddmm import register_series
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> stack = np.array([np.hypot(y, x - shift) < 10 for shift in (0, 2, 4)])
    >>> register_series(stack, motion="translation").save("drift.laglddmm")
    >>> load_series("drift.laglddmm").apply(stack).shape
    (3, 48, 48)
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a series file, not a {type(path).__name__}.")
    transforms, verdicts, notes, facts = read_series_file(path)
    return SeriesResult(transforms, None, verdicts, notes, facts)


def _taken_in(given: Any, as_labels: bool) -> Any:
    if not isinstance(given, list | tuple):
        return taken_in(given, as_labels)
    if not all(isinstance(each, np.ndarray | da.Array) for each in given):
        return taken_in_as_stack(given, as_labels=as_labels)
    return np.stack(given) if len({each.shape for each in given}) == 1 else tuple(given)


def _values_out(series: SeriesResult) -> int:
    ends, frame = series.transforms[0].geometry, frame_of(series.stack, 0)
    in_a_frame = frame.data.size // ends.source.grid.size * ends.target.grid.size
    return int(len(series.transforms) * in_a_frame)


def by_frames(series: SeriesResult, moved: Image) -> Image:
    """Return what the series has warped with its frames first, also where they make a volume."""
    return as_sections(moved) if series._facts.thickness else moved


def facts_of(series: SeriesResult) -> Facts:
    return series._facts


def with_stack(series: SeriesResult, stack: Image) -> SeriesResult:
    """Return the same series of other frames, such as another channel."""
    return replace(series, _stack=stack)


def like_a_frame(stack: Image, values: Any) -> Image:
    frame = with_data(stack, values.astype(np.float32), stack_axes=stack.stack_axes[1:])
    return with_header(frame, timing=None, is_gated_activity=False)


def counted_frames(series: SeriesResult) -> Array:
    """Tell which frames belong in the mean: none that is blank, nor has failed unless all have."""
    is_lit = ~np.isin(np.arange(len(series.verdicts)), list(facts_of(series).blank))
    is_sound = is_lit & [verdict.grade != "failed" for verdict in series.verdicts]
    return np.asarray(is_sound if is_sound.any() else is_lit)


def with_notes(
    request: SeriesRequest,
    transforms: Sequence[Transform],
    verdicts: Sequence[Verdict],
    facts: Facts,
    notes: Sequence[str] = (),
) -> SeriesResult:
    """Return the result, with a note on each frame that is not good."""
    stack, timing = request.stack, header_of(frame_of(request.stack, 0)).timing
    facts = replace(facts, timing=timing, names=request.names, thickness=request.thickness)
    if isinstance(stack, tuple):  # Each was matched in the first one's unit.
        transforms = tuple(
            replace(each, geometry=replace(each.geometry, source=Space.of(frame)))
            for each, frame in zip(transforms, stack, strict=True)
        )
    of_frames = (
        f"{facts.label(i)} ({verdict.grade}): {' '.join(verdict.reasons)}"
        for i, verdict in enumerate(verdicts)
        if verdict.grade != "good" and was_reached(verdict)
    )
    return SeriesResult(transforms, stack, tuple(verdicts), (*notes, *of_frames), facts)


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


def save_transforms(series: SeriesResult, folder: Path) -> None:
    """Write a file for each finished frame, in place of any earlier series' files."""
    with staging(folder, [*folder.glob(TRANSFORM_NAMES)]) as scratch:
        for index in finished_frames(series):
            series.transforms[index].save(scratch / transform_name(index))


def transform_name(frame: int) -> str:
    return f"frame_{frame:04}.laglddmm"
