"""Opening inputs, and taking results out of the viewer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.contributions import image_path, read_layer
from napari_laglddmm.gui.layers.placement import FILE, KEPT, LayerData
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.pair import LIMITS, ROLES, Pair
from napari_laglddmm.gui.state.request import Request, image_in, placement_of
from napari_laglddmm.gui.state.settings_choice import differences
from napari_laglddmm.images.image import Image, with_data
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.images import extension, images_in
from napari_laglddmm.io.ownership import check_outputs
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.start import start_of


def open_file(
    controller: Controller,
    path: Path,
    kind: str | None,
    then: Callable[[Any], None],
    role: str | None = None,
) -> None:
    """Add a file as a layer, which belongs to the image of a `role`. `then` is given the layer."""
    source, pair, owner = image_path(path), controller.state.pair, None
    if role and pair.choice(role).image is not None:
        owner = Space.of(image_in(pair, role)), placement_of(pair, role)

    def add(opened: LayerData, is_chosen: bool = True) -> None:
        data, attributes, kind = opened
        if attributes["name"] in controller.viewer.layers:
            attributes["name"] = f"{source.absolute().parent.name} {attributes['name']}"
        attributes["metadata"][KEPT] = "opened"  # For the moment, so that it is not chosen unasked.
        layer = getattr(controller.viewer, f"add_{kind}")(data, **attributes)
        del layer.metadata[KEPT]
        if is_chosen:
            then(layer)

    def read(task: BackgroundTask) -> None:
        task.status = f"Reading {source.name}"
        first, *others = images_in(source)
        task.deliver(add, read_layer(first, kind, owner))
        for other in others:
            task.deliver(partial(add, is_chosen=False), read_layer(other, kind))
        if others:
            note = f"{source.name} holds {len(others) + 1} images, and this is the first."
            task.deliver(controller.say, f"{note} The others are in the layer list.")

    controller.say("")
    controller.chores.add(read)


def open_image(controller: Controller, role: str, path: Path) -> None:
    def take(layer: Any) -> None:
        controller.choose(controller.state.pair.with_image(role, layer))

    open_file(controller, path, "image", take)


def open_mask(controller: Controller, role: str, path: Path) -> None:
    def take(layer: Any) -> None:
        controller.choose(
            controller.state.pair.with_choice(role, mask=layer, mask_leaves_out=False)
        )

    open_file(controller, path, "labels", take, role)


def add_kept(viewer: Any, made: LayerData, look: dict[str, Any]) -> Any:
    """Add a layer that is the user's from now on."""
    data, attributes, kind = made
    attributes["metadata"][KEPT] = "made"
    return getattr(viewer, f"add_{kind}")(data, **{**attributes, **look})


def save(controller: Controller, path: Path, write: Callable[[JobContext], object]) -> None:
    """Write to a place that the user has confirmed, unless one of the pair's files lies there."""
    named = (each.metadata.get(FILE) or each.source.path for each in controller.state.pair.layers)
    initial = controller.state.pair.initial
    sources = [Path(name) for name in (*named, initial and initial.path) if name]

    def run(task: BackgroundTask) -> None:
        task.status = f"Writing {path.name}"
        if path.is_file() or extension(path):
            check_outputs([path], sources, force=True)
        write(task.context)
        task.deliver(controller.say, f"Saved {path}")

    controller.chores.add(run)


def python_call(request: Request) -> str:
    """Return code that repeats the request in napari's console."""
    arguments = [f"preset={request.preset!r}"] * (request.preset != "default")
    changed = differences(dict(request.settings), request.preset)
    arguments += [f"{name}={value!r}" for name, value in changed.items()]
    lines, sources = ["from napari_laglddmm import Image, register", ""], _sources(request.pair)
    inputs, initial = request.inputs, request.pair.initial
    if inputs.rough_motion is not None:
        inputs = start_of(inputs, request.settings).inputs
        if inputs.keep_rigid is not None:
            rigid = request.inputs.keep_rigid
            moved = with_data(
                rigid, rigid.pyramid, affine=request.inputs.rough_motion @ rigid.affine
            )
            inputs = replace(inputs, keep_rigid=moved)
    kinds = ("", "_mask", "_landmarks")
    given = {role + kind: getattr(inputs, role + kind) for kind in kinds for role in ROLES}
    given |= {name: getattr(inputs, name) for name in LIMITS.values()}
    arguments += [f"{n}={n}" for n, value in given.items() if n not in ROLES and value is not None]
    for extra in inputs.extra_pairs:
        given.update(extra_template=extra.template, extra_reference=extra.reference)
        arguments.append(f"extra_pairs=[(extra_template, extra_reference, {extra.weight!r})]")
    for name, value in given.items():
        if isinstance(value, Image):
            geometry = f"affine={value.affine.tolist()!r}, unit={value.unit!r}, rgb={value.rgb}"
            lines.append(f"{name} = Image({sources[name]}, {geometry})")
        elif value is not None:
            lines.append(f"{name} = {value.tolist()!r}")
    if initial and initial.path is None:
        raise InputError("The call needs its start as a file. Save that result, and open it there.")
    if initial:
        arguments.append(f"initial={str(initial.path)!r}")
    return "\n".join(
        [*lines, f"result = register({', '.join(['template', 'reference', *arguments])})", ""]
    )


def _sources(pair: Pair) -> dict[str, str]:
    """Return the Python that fetches each image's array, and each mask's."""
    found = {}
    for role, choice in zip(ROLES, pair.choices, strict=True):
        test = " == 0" if choice.mask_leaves_out else " != 0"
        for name, layer, ending in (
            (role, choice.image, ""),
            (f"{role}_mask", choice.mask, test),
            (f"extra_{role}", choice.extra, ""),
            (LIMITS[role], choice.limit, " != 0"),
        ):
            if layer is not None:
                data = f"viewer.layers[{layer.name!r}].data"
                index = "".join(f"[{i}]" for i in choice.frames[: layer.ndim - pair.ndim]) + ending
                found[name] = (
                    f"[level{index} for level in {data}]" if layer.multiscale else data + index
                )
    return found
