"""The commands that use a transform, a chain of them or a series. Each returns what to print."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, as_stack, grid_of
from napari_laglddmm.images.planes import with_axes_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.images import (
    check_writable,
    extension,
    members,
    read_image,
    read_labels,
    save_image,
    writable_extension,
)
from napari_laglddmm.io.lazy import frame_by_frame
from napari_laglddmm.io.outputs import check_outputs
from napari_laglddmm.io.points import is_points_file, read_points, write_points
from napari_laglddmm.io.tracks import move_tracks
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.result import as_lazy, load_series
from napari_laglddmm.jobs.series.summary import one_for_all
from napari_laglddmm.transforms.chains import between
from napari_laglddmm.transforms.transform import Transform, load_transform
from napari_laglddmm.transforms.transform_file import holds_series


def apply_transform(arguments: Namespace, context: JobContext) -> str:
    if holds_series(arguments.transform):
        return _apply_series(arguments, context)
    transform = _transform(arguments, arguments.input)
    if arguments.time != 1:
        transform = transform.at(arguments.time)
    if is_points_file(arguments.input):
        return _apply_to_points(_onto_like(transform, arguments), arguments)
    writable_extension(arguments.output)
    image = _fitted((read_labels if arguments.labels else read_image)(arguments.input), transform)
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
    save_image(moved, arguments.output, context, labels=arguments.labels)
    return "\n".join(filter(None, [one_for_all(image), f"Written to {arguments.output}"]))


def _apply_series(arguments: Namespace, context: JobContext) -> str:
    others = {"--then": arguments.then, "--like": arguments.like, "--time": arguments.time != 1}
    if refused := [flag for flag, is_given in others.items() if is_given]:
        raise InputError(f"{refused[0]} goes with one transform, and this file holds a series.")
    check_outputs(
        [arguments.output], [arguments.transform, *members(arguments.input)], arguments.force
    )
    series = load_series(arguments.transform)
    series = series.inverse if arguments.inverse else series
    if is_points_file(arguments.input):
        space = series.transforms[0].geometry.source
        note = move_tracks(
            arguments.input, arguments.output, space, arguments.point_space, series.apply_points
        )
        return f"{note}\nWritten to {arguments.output}, with the same columns"
    known = writable_extension(arguments.output)
    with frame_by_frame():
        stack = (read_labels if arguments.labels else read_image)(arguments.input)
    stack = as_lazy(_fitted(stack, series.transforms[0]))
    if arguments.labels:
        moved = series.apply_labels(stack)
    else:
        dtype = stack.data.dtype if arguments.keep_dtype else None
        moved = series.apply(
            stack, interpolation=arguments.interpolation, model=arguments.model, dtype=dtype
        )
    check_writable(moved, known)
    save_image(moved, arguments.output, context, labels=arguments.labels)
    return f"Written to {arguments.output}"


def export_transform(arguments: Namespace) -> str:
    transform = _onto_like(_transform(arguments), arguments)
    is_ours = arguments.output.suffix.lower() == ".laglddmm"
    (transform.save if is_ours else transform.export_itk)(arguments.output)
    return f"Written to {arguments.output}"


def _transform(arguments: Namespace, *other_inputs: Path) -> Transform:
    """Return the whole chain, once it is known that the output replaces none of the inputs."""
    named = [
        arguments.transform,
        *(path for path, _ in arguments.then),
        arguments.like,
        *other_inputs,
    ]
    inputs = [member for path in named if path for member in members(path)]
    check_outputs([arguments.output], inputs, arguments.force)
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
    like = with_axes_of(_fitted(read_image(arguments.like), transform), own.target.grid)
    return replace(transform, geometry=between(own, None, Space.of(like)))


def _apply_to_points(transform: Transform, arguments: Namespace) -> str:
    if extension(arguments.output):
        raise InputError(f"Points cannot be written as {arguments.output.name}. Use .csv.")
    points, geometry = read_points(arguments.input, arguments.point_space), transform.geometry
    if points.space == "voxel" and not geometry.source.has_grid:
        raise InputError(
            f"{arguments.input} holds voxel positions, and a transform from ITK does not know "
            "their image. Give world positions."
        )
    moved, target = transform.apply_points(points.on(geometry.source)), geometry.target
    write_points(moved, target, arguments.output)
    where = "world positions (LPS)" if target.world or target.is_itk else "world positions"
    unit = f"in {target.unit}" if target.unit else "in the unit of the reference's spacing"
    return f"{points.note}\nWritten to {arguments.output}, as {where} {unit}"
