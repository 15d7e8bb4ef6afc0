"""One pair of files in, one folder of results out."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from pathlib import Path

from napari_laglddmm.images.image import Image, as_stack, grid_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.annotations.points import read_points
from napari_laglddmm.io.images import (
    WRITABLE,
    extension,
    members,
    read_image,
    read_labels,
    save_image,
    writable_extension,
)
from napari_laglddmm.io.outputs import staging
from napari_laglddmm.io.ownership import check_outputs
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs import resume
from napari_laglddmm.jobs.earlier_runs import (
    REPORT,
    earlier_report,
    outdated_outputs,
    warn_of_others,
)
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.quality import report
from napari_laglddmm.quality.figures import Figures, compare, measure
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import ExtraPair, Inputs
from napari_laglddmm.solver.memory import grid_within_budget
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.result import Result, exceeds_budget
from napari_laglddmm.transforms.geometry import warp_image
from napari_laglddmm.transforms.transform import load_transform

_BLOCKS = ".blocks"
# So that the work of a release without these is still known.
_NAMED_IF_SET = ("point_space", "initial", "extra_pairs", "keep_rigid", "within")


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
    point_space: str | None = None
    """Overrides the space that the landmark files state or suggest."""
    initial: Path | None = None
    extra_pairs: tuple[tuple[Path, Path, float], ...] = ()
    keep_rigid: Path | None = None
    within: Path | None = None

    @property
    def paths(self) -> dict[str, Path]:
        named = {name: path for name, path in vars(self).items() if isinstance(path, Path)}
        for number, (template, reference, _) in enumerate(self.extra_pairs, 1):
            named |= {f"extra_template_{number}": template, f"extra_reference_{number}": reference}
        return named

    def read(self) -> tuple[Inputs, list[str]]:
        """Return the inputs, and a note on how each file of landmarks was taken."""
        images = (
            _frame(read_image(self.template), self.template_frame),
            _frame(read_image(self.reference), self.reference_frame),
        )
        masks = (path and read_labels(path) for path in (self.template_mask, self.reference_mask))
        points = [
            read_points(path, self.point_space) if path else None
            for path in (self.template_landmarks, self.reference_landmarks)
        ]
        placed = (
            each and each.on(Space.of(image)) for each, image in zip(points, images, strict=True)
        )
        extras = tuple(ExtraPair(read_image(t), read_image(r), w) for t, r, w in self.extra_pairs)
        initial = load_transform(self.initial) if self.initial else None
        keep_rigid, within = (path and read_labels(path) for path in (self.keep_rigid, self.within))
        inputs = Inputs(*images, *masks, *placed, extra_pairs=extras, initial=initial)
        inputs = replace(inputs, keep_rigid=keep_rigid, within=within)
        return inputs, [each.note for each in points if each]

    def job(self, settings: Settings) -> resume.Job:
        """Return what identifies this registration, for resuming."""
        fields = {k: v for k, v in asdict(self).items() if v or k not in _NAMED_IF_SET}
        return resume.Job.of_files(fields, resume.named_settings(settings))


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
    read: tuple[Inputs, list[str]] | None = None,
    force: bool = False,
    resumes: bool = False,
    other_inputs: Iterable[Path] = (),
    image_extension: str | None = None,
    on_step: Callable[[Result], None] = lambda _: None,
) -> Figures:
    """Register, and write all the outputs or none, into a folder that the caller has reserved.

    A job that `resumes` may replace what it wrote itself without `force`. `read` is what
    `files.read` gave, if that was called already.
    """
    (inputs, point_notes), job = read or files.read(), files.job(settings)
    suffix = image_extension or output_extension(files.reference, inputs.reference, settings)
    # PNG and JPEG hold integers, so the Jacobian goes in a TIFF.
    jacobian_suffix = ".tif" if WRITABLE[writable_extension(f"a{suffix}")] == "pictures" else suffix
    names = [
        f"warped{suffix}",
        f"jacobian{jacobian_suffix}",
        "transform.laglddmm",
        "report.png",
        REPORT,
    ]
    outputs, earlier = [folder / name for name in names], earlier_report(folder)
    own = []
    if resumes and earlier:
        name = earlier["inputs"]["job"]
        own = job.own_outputs(folder, name, earlier.get("outputs"), outputs)
        own += [folder / REPORT] * (name == job.name)
    sources = [member for path in files.paths.values() for member in members(path)]
    sources += other_inputs
    versions = check_outputs(outputs, sources, force, own)
    # An unwritable folder should be known before the long part.
    with staging(folder):
        pass
    if settings.blockwise:
        context = replace(context, folder=resume.claim(folder / _BLOCKS, job, force=True))

    for result in Registration(inputs, settings, context):
        on_step(result)
    result = replace(result, notes=(*point_notes, *result.notes))
    outdated = outdated_outputs(folder, outputs, sources) if force else []
    # Kernels and the compression of files leave Python free to draw the page.
    with staging(folder, outdated, versions) as scratch, ThreadPoolExecutor(1) as beside:
        drawing = beside.submit(import_module, "napari_laglddmm.quality.page")
        warped, jacobian, transform, page, summary = (scratch / name for name in names)
        pictures = compare(result)
        figures = measure(result, pictures)
        drawn = beside.submit(drawing.result().write_page, result, pictures, figures, page)
        save_image(warped_for_disk(result), warped, context)
        save_image(result.jacobian, jacobian, context)
        result.transform.save(transform)
        drawn.result()
        given = {**{name: str(path) for name, path in files.paths.items()}, "job": job.name}
        report.write_json(result, figures, given, resume.record_of(scratch), summary)
    if settings.blockwise:
        resume.release(folder / _BLOCKS)
    warn_of_others(folder, outputs)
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
