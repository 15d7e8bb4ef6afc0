"""One stack file in, one folder of results out."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import dask.array as da
import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, is_lazy, with_data
from napari_laglddmm.io.images import check_writable, members, read_labels, save_image
from napari_laglddmm.io.outputs import check_outputs, finish_moves, staging
from napari_laglddmm.io.slabs import LARGEST_WHOLE_FRAME
from napari_laglddmm.io.tables import write_table
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs import resume
from napari_laglddmm.jobs.pair_files import output_extension
from napari_laglddmm.jobs.series.registering import series_job
from napari_laglddmm.jobs.series.request import Mode, Reference, SeriesRequest, checked_request
from napari_laglddmm.jobs.series.result import (
    SeriesResult,
    counted_frames,
    facts_of,
    like_a_frame,
    save_transforms,
    transform_name,
)
from napari_laglddmm.jobs.series.summary import write_report
from napari_laglddmm.jobs.series.totals import WarpedSlabs
from napari_laglddmm.quality.series_motion import Motion, write_motion_table
from napari_laglddmm.settings import Settings

_STEPS, _TRANSFORMS = "steps", "transforms"
_OTHERS = _SERIES, _VERDICTS, _MOTION, _REPORT = (
    "series.laglddmm",
    "verdicts.csv",
    "motion.csv",
    "report.png",
)
# Tried in turn where the input's own format cannot hold the results.
_ROOMY_FORMATS = (".ome.tif", ".nrrd", ".ome.zarr")


@dataclass(frozen=True)
class StackFiles:
    """The files of a series, and the choices that are no settings."""

    stack: Path
    reference: Reference
    mode: Mode
    channel: int | str | None
    reference_mask: Path | None
    keep_dtype: bool

    @property
    def paths(self) -> list[Path]:
        return [self.stack, *filter(None, [self.reference_mask])]

    def job(self, settings: Settings) -> resume.Job:
        choices = self.reference, self.mode, self.channel
        return resume.Job.of_files(
            self.stack, choices, resume.named_settings(settings), *self.paths[1:]
        )


def register_stack_file(
    files: StackFiles,
    stack: Image,
    folder: Path,
    settings: Settings,
    context: JobContext,
    *,
    force: bool,
    image_extension: str | None,
) -> tuple[SeriesResult, Image]:
    """Register the `stack` that was read from `files`. Return the series and its sum."""
    mask = files.reference_mask and read_labels(files.reference_mask)
    request = checked_request(stack, files.reference, files.mode, files.channel, mask, settings)
    blank = _like_warped(request.stack, files.keep_dtype)
    suffix = _suffix(
        blank,
        [image_extension]
        if image_extension
        else [output_extension(files.stack, stack, settings), *_ROOMY_FORMATS],
    )
    has_mean = request.reference == "mean" or request.mode == "movie"
    images = [f"{name}{suffix}" for name in ("warped", "sum", "mean")[: 2 + has_mean]]
    # A movie's frames are too many to have a file each.
    count = 0 if request.mode == "movie" else len(stack.data)
    frames = [folder / _TRANSFORMS / transform_name(i) for i in range(count)]
    outputs = [*(folder / name for name in (*images, *_OTHERS)), *frames]

    job, steps = files.job(settings), folder / _STEPS
    finish_moves(folder)
    earlier, record = resume.claimed_by(steps), resume.read_record(steps / resume.RECORD)
    own = job.own_outputs(folder, record.get("job", earlier), record.get("outputs"), outputs)
    check_outputs(outputs, [each for path in files.paths for each in members(path)], force, own)
    work = series_job(request, context.checkpoint)
    series = work(replace(context, folder=resume.claim(steps, job, force)))

    # The frames of an earlier, longer series would pass for this one's.
    left = set(resume.unchanged(folder, record.get("outputs"))) - set(frames)
    outdated = sorted(each for each in left if each.parent == folder / _TRANSFORMS)
    with staging(folder, outdated) as scratch:
        total = _save_images(series, blank, [scratch / name for name in images], context)
        _save_others(series, request, scratch)
        kept = record.get("outputs", {}) if record.get("job") == job.name else {}
        document = {"job": job.name, "outputs": {**kept, **resume.record_of(scratch)}}
        (scratch / _STEPS).mkdir()
        (scratch / _STEPS / resume.RECORD).write_text(json.dumps(document, indent=1))
    return series, total


def _like_warped(stack: Image, keep_dtype: bool) -> Image:
    """Return an image of the warped stack's kind, without its values."""
    own = stack.data.dtype.newbyteorder("=")
    dtype = own if keep_dtype or stack.rgb or own == np.float64 else np.dtype(np.float32)
    shape = stack.data.shape
    zeros = (
        da.zeros(shape, dtype=dtype, chunks=-1)
        if is_lazy(stack.data)
        else np.broadcast_to(np.zeros((), dtype), shape)
    )
    return with_data(stack, zeros)


def _suffix(warped: Image, wanted: Sequence[str]) -> str:
    """Return the first format that holds the stack and its sum, or say why the last does not."""

    def checked(suffix: str) -> str:
        for image in (warped, like_a_frame(warped, warped.data[0])):
            check_writable(image, suffix)
        return suffix

    for suffix in wanted[:-1]:
        with suppress(InputError):
            return checked(suffix)
    return checked(wanted[-1])


def _save_images(
    series: SeriesResult, blank: Image, paths: list[Path], context: JobContext
) -> Image:
    """Write the warped stack, its sum and perhaps its mean. Return the sum."""
    stack, dtype = series.stack, blank.data.dtype
    if stack.data[0].size > LARGEST_WHOLE_FRAME:
        save_image(series.apply(stack, dtype=dtype), paths[0], context)
        images = [getattr(series, name) for name in ("sum", "mean")[: len(paths) - 1]]
    else:
        slabs = WarpedSlabs(stack, series.transforms, counted_frames(series), dtype, context)
        save_image(blank, paths[0], context, slabs=slabs)
        images = [like_a_frame(stack, each) for each in (slabs.total, slabs.known.mean())]
    for image, path in zip(images, paths[1:], strict=False):
        save_image(image, path, context)
    return images[0]


def _save_others(series: SeriesResult, request: SeriesRequest, folder: Path) -> None:
    series.save(folder / _SERIES)
    if request.mode != "movie":
        save_transforms(series, folder / _TRANSFORMS)
    rows = (
        (i, each.grade, " ".join(each.reasons), " ".join(each.codes))
        for i, each in enumerate(series.verdicts)
    )
    write_table(("frame", "grade", "reasons", "codes"), rows, folder / _VERDICTS)
    motion = Motion.of(series.transforms)
    write_motion_table(motion, series.verdicts, facts_of(series), folder / _MOTION)
    write_report(series, request.channel, motion, folder / _REPORT)
