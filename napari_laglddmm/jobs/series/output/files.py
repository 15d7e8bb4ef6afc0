"""A stack's file or a file for each frame in, one folder of results out."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image
from napari_laglddmm.images.stacks import Stack, frame_of
from napari_laglddmm.io.images import members, read_image, read_labels
from napari_laglddmm.io.incoming import frame_names, taken_in_as_stack
from napari_laglddmm.io.lazy import frame_by_frame
from napari_laglddmm.io.outputs import finish_moves, staging
from napari_laglddmm.io.ownership import check_outputs
from napari_laglddmm.io.tables import write_table
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs import resume
from napari_laglddmm.jobs.earlier_runs import STEPS, outdated_outputs, warn_of_others
from napari_laglddmm.jobs.pair_files import output_extension
from napari_laglddmm.jobs.series.output.images import ImageWriter
from napari_laglddmm.jobs.series.output.summary import write_report
from napari_laglddmm.jobs.series.registering import series_job
from napari_laglddmm.jobs.series.request import Mode, Reference, SeriesRequest, checked_request
from napari_laglddmm.jobs.series.result import (
    SeriesResult,
    facts_of,
    save_transforms,
    transform_name,
)
from napari_laglddmm.quality.series_motion import Motion, write_motion_table
from napari_laglddmm.settings import Settings

_TRANSFORMS = "transforms"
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

    stack: Sequence[Path]
    reference: Reference
    mode: Mode
    channel: int | str | None
    reference_mask: Path | None
    keep_dtype: bool
    thickness: float | None = None
    rounds: bool = False

    @property
    def paths(self) -> list[Path]:
        return [*self.stack, *filter(None, [self.reference_mask])]

    def read(self) -> Stack:
        """Return the frames. They stay on disk unless they are small."""
        with frame_by_frame():
            if self.stack[1:]:
                return taken_in_as_stack(list(self.stack), has_channels=self.channel is not None)
            return read_image(self.stack[0])

    def job(self, settings: Settings) -> resume.Job:
        choices = self.reference, self.mode, self.channel
        return resume.Job.of_files(
            self.stack[0], choices, resume.named_settings(settings), *self.paths[1:]
        )


def register_stack_file(
    files: StackFiles,
    stack: Stack,
    folder: Path,
    settings: Settings,
    context: JobContext,
    *,
    force: bool,
    image_extension: str | None,
) -> tuple[SeriesResult, Image | None]:
    """Register the `stack` from `files` into a reserved folder. Return the series and any sum."""
    mask = files.reference_mask and read_labels(files.reference_mask)
    names = frame_names(list(files.stack)) if files.stack[1:] else ()
    request = checked_request(
        stack, files.reference, files.mode, files.channel, mask, settings, names, files.thickness
    )
    if files.rounds and request.mode in ("movie", "sections"):
        raise InputError(f"--rounds does not go with mode {request.mode!r}.")
    writer = ImageWriter.of(request, files.keep_dtype, files.rounds)
    usual = (
        ".ome.tif"
        if names
        else output_extension(files.stack[0], frame_of(request.stack, 0), settings)
    )
    suffix = writer.suffix([image_extension] if image_extension else [usual, *_ROOMY_FORMATS])
    images = [f"{name}{suffix}" for name in writer.names]
    # A movie's frames are too many to have a file each.
    count = 0 if request.mode == "movie" else len(request)
    frames = [folder / _TRANSFORMS / transform_name(i) for i in range(count)]
    outputs = [*(folder / name for name in (*images, *_OTHERS)), *frames]

    job, steps = files.job(settings), folder / STEPS
    finish_moves(folder)
    earlier, record = resume.claimed_by(steps), resume.read_record(steps / resume.RECORD)
    own = job.own_outputs(folder, record.get("job", earlier), record.get("outputs"), outputs)
    sources = [each for path in files.paths for each in members(path)]
    versions = check_outputs(outputs, sources, force, set(own))
    work = series_job(request, context.checkpoint)
    series = work(replace(context, folder=resume.claim(steps, job, force)))

    kept = record.get("outputs", {}) if record.get("job") == job.name else {}
    outputs += [folder / name for name in kept]
    outdated = outdated_outputs(folder, outputs, sources) if force else []
    with staging(folder, outdated, versions) as scratch:
        total = writer.write(series, [scratch / name for name in images], context)
        _save_others(series, request, scratch)
        document = {"job": job.name, "outputs": {**kept, **resume.record_of(scratch)}}
        (scratch / STEPS).mkdir()
        (scratch / STEPS / resume.RECORD).write_text(json.dumps(document, indent=1))
    warn_of_others(folder, outputs)
    return series, total


def _save_others(series: SeriesResult, request: SeriesRequest, folder: Path) -> None:
    series.save(folder / _SERIES)
    if request.mode != "movie":
        save_transforms(series, folder / _TRANSFORMS)
    rows = (
        (i, each.grade, " ".join(each.reasons), " ".join(each.codes), *request.names[i : i + 1])
        for i, each in enumerate(series.verdicts)
    )
    write_table(
        ("frame", "grade", "reasons", "codes", "name")[: 4 + bool(request.names)],
        rows,
        folder / _VERDICTS,
    )
    motion = Motion.of(series.transforms)
    write_motion_table(motion, series.verdicts, facts_of(series), folder / _MOTION)
    write_report(series, request.channel, motion, folder / _REPORT)
