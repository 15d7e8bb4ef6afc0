"""Hands a series to the way of registering that was asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, header_of
from napari_laglddmm.images.stacks import Stack
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.series.blank_frames import blank_frames
from napari_laglddmm.jobs.series.movie.registering import check_movie, register_movie
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.jobs.series.result import SeriesResult
from napari_laglddmm.jobs.series.sections.registering import check_sections, register_sections
from napari_laglddmm.jobs.series.to_frame import register_to_frame
from napari_laglddmm.jobs.series.to_mean import register_to_mean
from napari_laglddmm.presets import PRESETS
from napari_laglddmm.settings import Settings, chosen_settings


def series_job(
    request: SeriesRequest, checkpoint: Checkpoint = lambda: None, keep_if_stopped: bool = False
) -> Callable[[JobContext], SeriesResult]:
    """Make the last refusals, and return the work. A folder is claimed only after this.

    With `keep_if_stopped`, cancelling the work gives what is finished.
    """
    if request.mode == "movie":
        check_movie(request)
        return partial(register_movie, request, keep_if_stopped=keep_if_stopped)
    if request.mode == "sections":
        check_sections(request)
    is_one_recording = isinstance(request.stack, Image) and request.mode != "sections"
    blank = blank_frames(request.frames, is_one_recording, checkpoint)
    if request.mode == "sections":
        if len(request) - len(blank) < 2:
            raise InputError("There must be two sections that are not constant or only noise.")
        return partial(register_sections, request, blank)
    if request.reference in blank:
        raise InputError(
            f"Frame {request.reference} is constant or holds only noise. Choose another as the "
            "reference."
        )
    if request.reference == "mean" and len(request.frames) - len(blank) < 2:
        raise InputError("A mean needs two frames that are not constant or only noise.")
    register = register_to_mean if request.reference == "mean" else register_to_frame
    return partial(register, request, blank, keep_if_stopped=keep_if_stopped)


def series_settings(
    stack: Stack, settings: Settings | None, preset: str | None, overrides: dict[str, Any]
) -> Settings:
    """Return the chosen settings. Gates of PET keep their activity, unless a model was chosen."""
    is_open = settings is None and PRESETS.get(preset or "", {}).get("scheme") != "paper"
    is_gated = isinstance(stack, Image) and header_of(stack).is_gated_activity
    implied = {"model": "mass"} if is_open and is_gated else {}
    return chosen_settings(settings, preset, {**implied, **overrides})
