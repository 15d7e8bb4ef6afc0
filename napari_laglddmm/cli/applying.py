"""The commands that use a transform, a chain of them or a series. Each returns what to print."""

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

from napari_laglddmm.cli.annotations import Notes, move_points, move_shapes, move_tracks
from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_stack, grid_of, is_lazy
from napari_laglddmm.images.labels import is_marked_as_labels
from napari_laglddmm.images.placing import space_like
from napari_laglddmm.images.stacks import as_sections, lazy_image
from napari_laglddmm.io.annotations.geojson import is_geojson
from napari_laglddmm.io.annotations.points import is_points_file
from napari_laglddmm.io.files import distinct, file_name_for
from napari_laglddmm.io.images import (
    WRITABLE,
    check_writable,
    extension,
    members,
    read_image,
    read_labels,
    save_image,
    writable_extension,
)
from napari_laglddmm.io.incoming import frame_names
from napari_laglddmm.io.lazy import frame_by_frame
from napari_laglddmm.io.outputs import guarded, staging
from napari_laglddmm.io.ownership import check_outputs, reserved
from napari_laglddmm.io.slabs import is_blank
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.output.summary import one_for_all
from napari_laglddmm.jobs.series.result import SeriesResult, facts_of, load_series
from napari_laglddmm.transforms.chains import between
from napari_laglddmm.transforms.geometry import MOST_VALUES_IN_MEMORY
from napari_laglddmm.transforms.morphometry.regions import region_table
from napari_laglddmm.transforms.series.lists import end_on_one_grid
from napari_laglddmm.transforms.transform import Transform, load_transform
from napari_laglddmm.transforms.transform_file import holds_series

_BLENDED = "The input calls itself labels, and its ids were blended. To keep them, add --labels."


def apply_transform(arguments: Namespace, context: JobContext) -> str:
    if holds_series(arguments.transform):
        return _apply_series(arguments, context)
    if arguments.from_frame or arguments.to_frame:
        raise InputError("--from and --to go with a series, and this file holds one transform.")
    with guarded(arguments.output, _inputs(arguments), arguments.force) as scratch:
        transform = _transform(arguments)
        if arguments.time != 1:
            transform = transform.at(arguments.time)
        notes = _apply(transform, arguments, scratch, context)
    return _message(notes, arguments.output)


def _message(notes: Notes, where: object, warning: str = "") -> str:
    return "\n".join(filter(None, [notes.before, warning, f"Written to {where}{notes.after}"]))


def _apply(
    transform: Transform,
    arguments: Namespace,
    output: Path,
    context: JobContext,
    plane: dict[str, int] | None = None,
) -> Notes:
    """`plane` is where shapes end in a stack, as QuPath counts. An empty one is no stack."""
    if is_geojson(arguments.input):
        return move_shapes([_onto_like(transform, arguments)], arguments, output, plane)
    if is_points_file(arguments.input):
        return move_points(_onto_like(transform, arguments), arguments, output)
    is_streamed = WRITABLE[writable_extension(output)] == "ome_zarr"
    image = _fitted((read_labels if arguments.labels else read_image)(arguments.input), transform)
    image = lazy_image(image) if is_streamed and image.data.size > MOST_VALUES_IN_MEMORY else image
    like = arguments.like and _fitted(read_image(arguments.like), transform)
    if arguments.labels:
        moved = transform.apply_labels(image, like=like)
    else:
        dtype = image.data.dtype if arguments.keep_dtype else None
        moved = transform.apply(
            image,
            like=like,
            interpolation=arguments.interpolation,
            model=arguments.model,
            dtype=dtype,
        )
    save_image(moved, output, context, labels=arguments.labels)
    # A lazy result is read back, which is quicker than making it again.
    if (
        plane is None
        and is_blank(read_image(output) if is_lazy(moved.data) else moved)
        and not is_blank(image)
    ):
        raise InputError(
            f"The output would be blank: all that {arguments.input.name} shows lies outside the "
            "output's grid, or between its voxels. Check that the files belong together."
        )
    is_blended = is_marked_as_labels(image) and not arguments.labels
    return Notes("\n".join(filter(None, [one_for_all(image), _BLENDED * is_blended])))


def _apply_series(arguments: Namespace, context: JobContext) -> str:
    others = {"--then": arguments.then, "--like": arguments.like, "--time": arguments.time != 1}
    if refused := [flag for flag, is_given in others.items() if is_given]:
        raise InputError(f"{refused[0]} goes with one transform, and this file holds a series.")
    series = load_series(arguments.transform)
    if arguments.from_frame or arguments.to_frame:
        return _apply_between_frames(series, arguments, context)
    with guarded(arguments.output, _inputs(arguments), arguments.force) as scratch:
        notes = _apply_by_frame(
            series.inverse if arguments.inverse else series, arguments, scratch, context
        )
    return _message(notes, arguments.output)


def _apply_by_frame(
    series: SeriesResult, arguments: Namespace, output: Path, context: JobContext
) -> Notes:
    if is_geojson(arguments.input):
        return move_shapes(series.transforms, arguments, output, None)
    if is_points_file(arguments.input):
        return move_tracks(series, arguments, output)
    if not end_on_one_grid(series.transforms):
        raise InputError("These frames differ in size, so they need a file each. Give --to all.")
    known = writable_extension(output)
    with frame_by_frame():
        stack = (read_labels if arguments.labels else read_image)(arguments.input)
    is_flat = series.transforms[0].geometry.source.grid.ndim == 2 and 1 not in grid_of(stack).shape
    stack = lazy_image(as_sections(stack) if is_flat else stack)
    if arguments.labels:
        moved = series.apply_labels(stack)
    else:
        dtype = stack.data.dtype if arguments.keep_dtype else None
        moved = series.apply(
            stack, interpolation=arguments.interpolation, model=arguments.model, dtype=dtype
        )
    check_writable(moved, known)
    save_image(moved, output, context, labels=arguments.labels)
    return Notes("")


def _apply_between_frames(series: SeriesResult, arguments: Namespace, context: JobContext) -> str:
    """Carry what lies on one frame, or on the reference, to others or to the reference."""
    if arguments.inverse:
        raise InputError("--from and --to give the direction. Leave out --inverse.")
    facts, output = facts_of(series), arguments.output
    onward = (series.inverse if facts.is_inverse else series).transforms
    start = arguments.from_frame and _frame(series, arguments.from_frame)
    ends: Sequence[int | None] = range(len(onward))
    if arguments.to_frame != "all":
        ends = [arguments.to_frame and _frame(series, arguments.to_frame)]

    def apply(end: int | None, path: Path) -> Notes:
        ways = [onward[start]] if start is not None else []
        ways += [onward[end].inverse] if end is not None else []
        # Frames with files of their own are no stack, unless sections were made one.
        is_stack = not facts.names or (end is None and facts.are_sections)
        at = {
            "c": -1,
            "z": 0,
            "t": 0,
            "z" if facts.thickness else "t": start if end is None else end,
        }
        return _apply(
            reduce(Transform.then, ways), arguments, path, context, at if is_stack else {}
        )

    if not ends[1:] and output.suffix:
        with guarded(output, _inputs(arguments), arguments.force) as scratch:
            notes, where = apply(ends[0], scratch), str(output)
    else:
        if output.is_file() or extension(output) or is_geojson(output) or is_points_file(output):
            raise InputError(f"Each frame gets a file, so -o must be a folder, not {output.name}.")
        known = extension(arguments.input)
        suffix = (
            arguments.input.suffix if known is None else known if known in WRITABLE else ".ome.tif"
        )
        stems = (facts.name(start if end is None else end) for end in ends)
        names = [name + suffix for name in distinct([*map(file_name_for, stems)])]
        with reserved(output):
            versions = check_outputs(
                (output / n for n in names), _inputs(arguments), arguments.force
            )
            with staging(output, versions=versions) as scratch:
                for done, (end, name) in enumerate(zip(ends, names, strict=True)):
                    context.progress(done, len(names))
                    notes = apply(end, scratch / name)
        where = f"{output / names[0]}" + f" and {len(names) - 1} more" * bool(names[1:])
    involved = sorted({i for i in (start, *ends) if i is not None})
    doubtful = [facts.label(i) for i in involved if series.verdicts[i].grade != "good"]
    warning = f"Not graded good, so look at what went through: {'; '.join(doubtful[:12])}." * bool(
        doubtful
    )
    return _message(notes, where, warning)


def _frame(series: SeriesResult, word: str) -> int:
    """Take a frame's number, or its file's name. A plain number is never a name, but "007" is."""
    names = [facts_of(series).name(i) for i in range(len(series.transforms))]
    if not re.fullmatch(r"0|[1-9]\d*", word):
        for name in filter(names.__contains__, (word, *frame_names([word]))):
            return names.index(name)
    if word.isdecimal() and int(word) < len(names):
        return int(word)
    raise InputError(
        f"The series has no frame {word!r}. Give a number from 0 to {len(names) - 1}, or a name "
        f"such as {names[0]!r}."
    )


def _inputs(arguments: Namespace) -> list[Path]:
    chain = arguments.transform, *(path for path, _ in arguments.then)
    named = *chain, *map(vars(arguments).get, ("like", "input", "reference_labels"))
    return [member for path in named if path for member in members(path)]


def export_transform(arguments: Namespace) -> str:
    with guarded(arguments.output, _inputs(arguments), arguments.force) as scratch:
        transform = _onto_like(_transform(arguments), arguments)
        (transform.save if scratch.suffix.lower() == ".laglddmm" else transform.export_itk)(scratch)
    return f"Written to {arguments.output}"


def measure_regions(arguments: Namespace) -> str:
    if arguments.output.suffix.lower() not in (".csv", ".tsv"):
        raise InputError(f"The table's name must end in .csv or .tsv, not {arguments.output.name}.")
    with guarded(arguments.output, _inputs(arguments), arguments.force) as scratch:
        geometry = _onto_like(_transform(arguments), arguments).geometry
        fixed = arguments.reference_labels and read_labels(arguments.reference_labels)
        table = region_table(geometry, read_labels(arguments.input), fixed)
        table.write(scratch)
    count, dice = len(table.positions), table.columns.get("dice")
    overlap = "" if dice is None else f", with a mean Dice of {dice.mean():.3f}"
    return f"Measured {count} region{'s' * (count > 1)}{overlap}. Written to {arguments.output}"


def _transform(arguments: Namespace) -> Transform:
    """Return the whole chain."""
    transform = load_transform(arguments.transform)
    for path, is_inverted in arguments.then:
        link = load_transform(path)
        transform = transform.then(link.inverse if is_inverted else link)
    return transform.inverse if arguments.inverse else transform


def _fitted(image: Image, transform: Transform) -> Image:
    """Under a 2D transform, a volume is a stack of slices."""
    is_stack = transform.geometry.source.grid.ndim == 2 and 1 not in grid_of(image).shape
    return as_stack(image) if is_stack else image


def _onto_like(transform: Transform, arguments: Namespace) -> Transform:
    if arguments.like is None:
        return transform
    own = transform.geometry
    like = space_like(_fitted(read_image(arguments.like), transform), own.target)
    return replace(transform, geometry=between(own, None, like))
