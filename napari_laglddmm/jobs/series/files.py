"""One stack file in, one folder of results out."""

import json
from dataclasses import replace
from pathlib import Path

from napari_laglddmm.images.image import Image
from napari_laglddmm.io.images import members, save_image
from napari_laglddmm.io.outputs import check_outputs, finish_moves, staging
from napari_laglddmm.io.tables import write_table
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs import resume
from napari_laglddmm.jobs.pair_files import output_extension
from napari_laglddmm.jobs.series.registering import Reference, register_frames
from napari_laglddmm.jobs.series.result import SeriesResult, save_transforms, transform_name
from napari_laglddmm.jobs.series.to_frame import Mode
from napari_laglddmm.settings import Settings

_STEPS, _TRANSFORMS = "steps", "transforms"


def register_stack_file(
    path: Path,
    stack: Image,
    choices: tuple[Reference, Mode, int | None],
    folder: Path,
    settings: Settings,
    context: JobContext,
    *,
    force: bool,
    image_extension: str | None,
) -> SeriesResult:
    """Register the `stack` read from `path`. `choices` are the reference, mode and channel."""
    job, steps = (
        resume.Job.of_files(path, choices, resume.named_settings(settings)),
        folder / _STEPS,
    )
    suffix = image_extension or output_extension(path, stack, settings)
    names = [f"warped{suffix}", f"sum{suffix}", "verdicts.csv"]
    names += [f"mean{suffix}"] * (choices[0] == "mean")
    frames = [folder / _TRANSFORMS / transform_name(i) for i in range(stack.data.shape[0])]
    outputs = [*(folder / name for name in names), *frames]
    finish_moves(folder)
    earlier, record = resume.claimed_by(steps), resume.read_record(steps / resume.RECORD)
    own = job.own_outputs(folder, record.get("job", earlier), record.get("outputs"), outputs)
    check_outputs(outputs, members(path), force, own)
    context = replace(context, folder=resume.claim(steps, job, force))
    series = register_frames(stack, *choices, settings, context)

    # The frames of an earlier, longer series would pass for this one's.
    left = resume.unchanged(folder, record.get("outputs"))
    outdated = [each for each in left if each.parent == frames[0].parent and each not in frames]
    with staging(folder, outdated) as scratch:
        warped, total, verdicts, *mean = (scratch / name for name in names)
        save_image(series.warped, warped, context)
        save_image(series.sum, total, context)
        for each in mean:
            save_image(series.mean, each, context)
        save_transforms(series, scratch / _TRANSFORMS)
        rows = (
            (i, each.grade, " ".join(each.reasons), " ".join(each.codes))
            for i, each in enumerate(series.verdicts)
        )
        write_table(("frame", "grade", "reasons", "codes"), rows, verdicts)
        kept = record.get("outputs", {}) if record.get("job") == job.name else {}
        document = {"job": job.name, "outputs": {**kept, **resume.record_of(scratch)}}
        (scratch / _STEPS).mkdir()
        (scratch / _STEPS / resume.RECORD).write_text(json.dumps(document, indent=1))
    return series
