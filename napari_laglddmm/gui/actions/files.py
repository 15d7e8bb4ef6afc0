"""Opening inputs, and adding layers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.contributions import image_path, read_layer
from napari_laglddmm.gui.layers.placement import KEPT, LayerData, in_units_of
from napari_laglddmm.gui.state.background import BackgroundTask
from napari_laglddmm.gui.state.request import image_in, placement_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.images import images_in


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
        if (name := opened[1]["name"]) in controller.viewer.layers:
            opened[1]["name"] = f"{source.absolute().parent.name} {name}"
        layer = add_input(controller.viewer, opened)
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


def add_kept(viewer: Any, made: LayerData, look: dict[str, Any]) -> Any:
    """Add a layer that is the user's from now on."""
    data, attributes, kind = made
    attributes["metadata"][KEPT] = "made"
    return getattr(viewer, f"add_{kind}")(data, **in_units_of(viewer.layers, attributes | look))


def add_input(viewer: Any, made: LayerData) -> Any:
    """Add a layer without having it chosen for anything."""
    data, attributes, kind = made
    attributes["metadata"][KEPT] = "opened"
    layer = getattr(viewer, f"add_{kind}")(data, **attributes)
    del layer.metadata[KEPT]
    return layer
