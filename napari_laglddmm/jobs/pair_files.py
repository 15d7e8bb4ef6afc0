"""One pair of files in, one folder of results out."""

import shutil
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from napari_laglddmm.images.image import Image, as_stack, grid_of
from napari_laglddmm.io.files import staging
from napari_laglddmm.io.images import WRITABLE, check_writable, extension, read_image, save_image
from napari_laglddmm.io.tables import read_points
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.jobs.resume import claim, fingerprint, named_settings, refuse_overwrite
from napari_laglddmm.quality import report
from napari_laglddmm.quality.figures import Figures, compare, measure
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.memory import grid_within_budget
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.result import Result, exceeds_budget
from napari_laglddmm.transforms.geometry import warp_image

REPORT = "report.json"
_BLOCKS = ".blocks"


@dataclass(frozen=True)
class PairFiles:
    """The files of one registration. A frame is an index along the leading axes."""

    template: Path
    reference: Path
    template_mask: Path | None = None
    reference_mask: Path | None = None
    template_landmarks: Path | None = None
    reference_landmarks: Path | None = None
    template_frame: tuple[int, ...] = ()
    reference_frame: tuple[int, ...] = ()

    def read(self) -> Inputs:
        masks = (path and read_image(path) for path in (self.template_mask, self.reference_mask))
        points = (
            read_points(path) if path else None
            for path in (self.template_landmarks, self.reference_landmarks)
        )
        template = _frame(read_image(self.template), self.template_frame)
        return Inputs(
            template, _frame(read_image(self.reference), self.reference_frame), *masks, *points
        )

    def job(self, settings: Settings) -> str:
        """Return what identifies this registration, for resuming."""
        return fingerprint(asdict(self), named_settings(settings))


def _frame(image: Image, index: tuple[int, ...]) -> Image:
    return as_stack(image).frame(*index) if index else image


def output_extension(like: Path, image: Image, settings: Settings) -> str:
    """Return the format of `like`, where that holds any number and the image's size."""
    grid, known = grid_of(image), extension(like)
    if (
        grid_within_budget(grid, settings).shape != grid.shape
        or WRITABLE.get(known or "") == "ome_zarr"
    ):
        return ".ome.zarr"
    if known is None or known not in WRITABLE:
        return ".nii.gz"
    return ".tif" if WRITABLE[known] == "pictures" else known


def register_files(
    files: PairFiles,
    folder: Path,
    settings: Settings,
    context: JobContext,
    *,
    force: bool = False,
    image_extension: str | None = None,
    on_step: Callable[[Result], None] = lambda _: None,
) -> Figures:
    """Register, and write all the outputs or none."""
    inputs, job = files.read(), files.job(settings)
    suffix = image_extension or output_extension(files.reference, inputs.reference, settings)
    # PNG and JPEG hold integers, so the Jacobian goes in a TIFF.
    jacobian_suffix = (
        ".tif" if WRITABLE[check_writable(folder / f"warped{suffix}")] == "pictures" else suffix
    )
    names = [
        f"warped{suffix}",
        f"jacobian{jacobian_suffix}",
        "transform.laglddmm",
        "report.png",
        REPORT,
    ]
    paths = {name: path for name, path in vars(files).items() if isinstance(path, Path)}
    refuse_overwrite([folder / name for name in names], list(paths.values()), force)
    # An unwritable folder should be known before the long part.
    with staging(folder):
        pass
    if settings.blockwise:
        context = replace(context, folder=claim(folder / _BLOCKS, job, force=True))

    for result in Registration(inputs, settings, context):
        on_step(result)
    pictures = compare(result)
    figures = measure(result, pictures)
    with staging(folder) as scratch:
        warped, jacobian, transform, page, summary = (scratch / name for name in names)
        save_image(warped_for_disk(result), warped, context)
        save_image(result.jacobian, jacobian, context)
        result.transform.save(transform)
        report.write_page(result, pictures, figures, page)
        report.write_json(
            result,
            figures,
            {**{name: str(path) for name, path in paths.items()}, "job": job},
            summary,
        )
    if settings.blockwise:
        shutil.rmtree(folder / _BLOCKS)
    return figures


def warped_for_disk(result: Result) -> Image:
    """Return the warped image. A huge one keeps its type, which floats would double or more."""
    if exceeds_budget(result) and not model_of(result.settings).keeps_total:
        return warp_image(
            result.transform.geometry,
            result.template,
            "linear",
            dtype=result.template.data.dtype,
            lazy=True,
        )
    return result.warped
