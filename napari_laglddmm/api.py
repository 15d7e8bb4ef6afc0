"""The public functions that register."""

import inspect
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal

from napari_laglddmm.core.taylor import WrongDerivative, check_derivatives
from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_image, grid_of
from napari_laglddmm.images.stacks import frame_of
from napari_laglddmm.io.files import PathLike
from napari_laglddmm.io.incoming import frame_names, taken_in, taken_in_as_stack
from napari_laglddmm.io.ownership import reserved
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.jobs.resume import Job, claim, named_settings
from napari_laglddmm.jobs.series.registering import series_job, series_settings
from napari_laglddmm.jobs.series.request import checked_request
from napari_laglddmm.jobs.series.result import SeriesResult
from napari_laglddmm.settings import Settings, chosen_settings, own_parts
from napari_laglddmm.solver.inputs import ExtraPair, Inputs
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.transform import Transform, as_transform
from napari_laglddmm.transforms.transform_file import transform_digest

_MOST_NAMED = 20


def iterate(
    template: Any,
    reference: Any,
    settings: Settings | None = None,
    *,
    preset: str | None = None,
    template_mask: Any = None,
    reference_mask: Any = None,
    template_landmarks: Any = None,
    reference_landmarks: Any = None,
    initial: Transform | PathLike | None = None,
    extra_pairs: Sequence[Sequence[Any]] = (),
    keep_rigid: Any = None,
    within: Any = None,
    work_dir: PathLike | None = None,
    **overrides: Any,
) -> Iterator[Result]:
    """Register as `register` does, and yield the result so far after every iteration.

    Leaving the loop stops the solver. Each result stays valid, and the last is the final one.

    Yields
    ------
    Result
        Its `level` is 0 for the pre-alignment, and then counts from 1, the coarsest.

    Examples
    --------
    >>> import numpy as np
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> steps = list(iterate(np.hypot(y, x) < 10, np.hypot(y, x / 1.3) < 10))
    >>> steps[0].level, steps[-1].progress, steps[-1].warped.data.shape
    (0, 1.0, (48, 48))
    """
    chosen = chosen_settings(settings, preset, overrides)
    given = (
        *map(taken_in, (template, reference)),
        *(taken_in(mask, as_labels=True) for mask in (template_mask, reference_mask)),
        template_landmarks,
        reference_landmarks,
    )
    start = None if initial is None else as_transform(initial)
    inputs = Inputs(
        *given,
        initial=start,
        extra_pairs=_extra_pairs(extra_pairs),
        keep_rigid=taken_in(keep_rigid, as_labels=True),
        within=taken_in(within, as_labels=True),
    )
    ndim = _checked_parts(chosen, partial(as_image, given[0]))
    folder = work_dir if chosen.blockwise else None
    digest = folder and start and transform_digest(start.geometry)
    context = _resumable(folder, chosen, ndim, *given, digest)
    return (_warned(result) for result in Registration(inputs, chosen, context))


def register(
    template: Any, reference: Any, settings: Settings | None = None, **options: Any
) -> Result:
    """Find the smooth, invertible map that carries `template` onto `reference`.

    Parameters
    ----------
    template, reference
        The moving and the fixed image, in 2D or 3D: an `Image`, a NumPy or dask array, a path, or
        an image of SimpleITK, ANTsPy or nibabel.
    settings, preset
        A `Settings`, or the name of a preset. Any setting given as a keyword overrides either.
        `distance` and `regularizer` may also be a `core.Distance` or a `core.Regularizer`.
        `motion="rigid"`, "translation" or "affine" fits a matrix, and does not bend.
    template_mask, reference_mask
        Where they are not zero, the image counts. An array of the image's shape, or an `Image`.
    template_landmarks, reference_landmarks
        Matching world points, of shape (n, d), in array order and each image's own unit.
    initial
        A transform to start from, or its file. The result includes it.
    extra_pairs
        More images to match, such as a second stain or labels: `(template, reference)` or
        `(template, reference, weight)` for each.
    keep_rigid
        A mask on the template. Each connected piece of it keeps its shape.
    within
        A mask on the reference. Nothing outside it changes from `initial`, or from rest.
    work_dir
        A folder for the finished blocks of `blockwise=True`, so that the call can resume.

    Returns
    -------
    Result
        The `transform`, the `verdict`, and `warped` and `jacobian` on the reference's grid.

    Raises
    ------
    InputError
        A `ValueError` that names the cause and the way out.

    Warns
    -----
    UserWarning
        If `result.verdict.grade` is "failed", or a part of your own fails the Taylor test.

    Examples
    --------
    >>> import numpy as np
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> result = register(np.hypot(y, x) < 10, np.hypot(y, x / 1.3) < 10)
    >>> result.warped.data.shape, result.folds, result.verdict.grade
    ((48, 48), 0, 'good')
    """
    with _reserved(options.get("work_dir")):
        return deque(iterate(template, reference, settings, **options), maxlen=1)[0]


def register_series(
    stack: Any,
    settings: Settings | None = None,
    *,
    reference: int | Literal["mean"] = 0,
    mode: Literal["fixed", "chain", "movie", "sections"] = "fixed",
    channel: int | str | None = None,
    reference_mask: Any = None,
    thickness: float | None = None,
    preset: str | None = None,
    work_dir: PathLike | None = None,
    **overrides: Any,
) -> SeriesResult:
    """Register every frame along the first axis to the reference, as dask tasks.

    A gated PET or SPECT series read from DICOM gets the mass model, unless a model is given.

    Parameters
    ----------
    stack
        An `Image`, an array or a path, of shape (frames, ...) or (frames, channels, ...), or a list
        of those. In a list they may differ in size, spacing and channels.
    settings, preset
        As for `register`. Any setting given as a keyword overrides either.
    reference
        A frame, or "mean": the series' own mean, refined in rounds, with the mean motion removed.
        A movie is always matched to its mean, and this only says where the result lies.
    mode
        "fixed" registers each frame to the reference. "chain" registers neighbours and composes
        the maps, for series in which only nearby frames are alike. "movie" removes shake and
        smooth bending from many frames of one scene, about a hundred times as fast. "sections"
        undoes what cutting did to each of many sections, and keeps the specimen's own shape.
    channel
        The one to register on: its name, or its index along the second axis. The others are
        carried along.
    reference_mask
        Where it is not zero, the reference counts. An array of one frame's shape, or an `Image`.
    thickness
        The distance from one section to the next, in their unit. `warped` is then a volume.
    work_dir
        A folder for the finished frames, so that the call can resume.

    Returns
    -------
    series
        It has `transforms` and `verdicts`, one for each frame, and `notes`. `warped` is an `Image`
        of the stack's shape, and `sum` and `mean` have that of one frame. `apply`,
        `apply_labels` and `apply_points` carry other data frame by frame, `inverse` carries them
        back, and `save` writes it for `load_series`.

    Examples
    --------
    >>> import numpy as np
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> series = register_series(np.array([np.hypot(y, x - shift) < 10 for shift in (0, 2, 4)]))
    >>> series.transforms[2].apply_points([24, 28]).round()
    array([24., 24.])
    """
    if for_pairs := sorted(overrides.keys() & {field.name for field in fields(Inputs)}):
        raise InputError(f"A series takes no {for_pairs[0]}. Use register on each frame.")
    image = taken_in_as_stack(stack, has_channels=channel is not None)
    chosen = series_settings(image, settings, preset, overrides)
    mask, names = taken_in(reference_mask, as_labels=True), frame_names(stack)
    request = checked_request(image, reference, mode, channel, mask, chosen, names, thickness)
    ndim, job = _checked_parts(chosen, partial(frame_of, request.stack, 0)), series_job(request)
    given = image, reference, mode, channel, *[mask] * (mask is not None)
    with _reserved(work_dir):
        series = job(_resumable(work_dir, chosen, ndim, *given))
    if failed := [i for i, verdict in enumerate(series.verdicts) if verdict.grade == "failed"]:
        named = f"{failed[:_MOST_NAMED]}" + " and more" * (len(failed) > _MOST_NAMED)
        _warn(f"The registration failed for frames {named}.", *series.verdicts[failed[0]].reasons)
    return series


def _extra_pairs(given: Any) -> tuple[ExtraPair, ...]:
    pairs = () if given is None else given
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) in (2, 3) for pair in pairs
    ):
        raise InputError(
            "extra_pairs must be a list of (template, reference) or (template, reference, weight)."
        )
    return tuple(ExtraPair(*map(taken_in, pair[:2]), *pair[2:]) for pair in pairs)


def _checked_parts(settings: Settings, image: Callable[[], Image]) -> int:
    """Warn of a user's part with wrong derivatives. Return the dimension that it was tried in.

    Those only stall the solver, and a small motion that is left would pass the verdict.
    """
    parts = own_parts(settings).values()
    ndim = sum(n > 1 for n in grid_of(image()).shape) if parts else 2
    for part in parts:
        try:
            check_derivatives(part, (8,) * ndim)
        except WrongDerivative as fault:
            _warn(str(fault).splitlines()[0], "The solver may stall: see core.check_derivatives.")
        except Exception:  # It may suit only real images, and the run reports what fails there.
            continue
    return ndim


def _warned(result: Result) -> Result:
    if result.verdict.grade == "failed":
        _warn("The registration failed.", *result.verdict.reasons)
    return result


def _warn(*sentences: str) -> None:
    """Warn at the caller's line: Python shows a warning only once for each line."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    own = takewhile(lambda frame: frame.f_code.co_filename == __file__, frames)
    warnings.warn(" ".join(sentences), stacklevel=1 + len(list(own)))


def _reserved(work_dir: PathLike | None) -> AbstractContextManager[None]:
    return nullcontext() if work_dir is None else reserved(Path(work_dir))


def _resumable(folder: PathLike | None, settings: Settings, ndim: int, *inputs: Any) -> JobContext:
    if folder is None:
        return JobContext()
    job = Job.of_arrays(named_settings(settings, ndim), *inputs)
    return JobContext(folder=claim(Path(folder), job))
