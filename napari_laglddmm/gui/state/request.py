"""Reads the chosen layers into what a registration takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Labels

from napari_laglddmm.errors import InputError
from napari_laglddmm.gui.canvas.scene import Target
from napari_laglddmm.gui.layers.placement import DRAWN, Placement, image_of, image_on
from napari_laglddmm.gui.state.pair import LIMITS, ROLES, Pair
from napari_laglddmm.images.image import Image, grid_of, with_data
from napari_laglddmm.images.space import Space
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.inputs import ExtraPair, Inputs
from napari_laglddmm.solver.result import Result


@dataclass(frozen=True)
class Request:
    """A pair as it was when a run was asked for."""

    pair: Pair
    inputs: Inputs
    settings: Settings
    preset: str
    target: Target
    template_placement: Placement
    title: str
    fingerprint: object


def read_request(pair: Pair, settings: Settings, preset: str, fingerprint: object) -> Request:
    """Read the layers as they are now, or say what is missing."""
    inputs = read_images(pair)
    if pair.key[0] == pair.key[1]:
        raise InputError(
            "The template and the reference are the same image. Choose another for one."
        )
    masks, points = [mask_of(pair, role) for role in ROLES], landmark_pairs(pair)
    guides = [*masks, *(each if any(map(len, points)) else None for each in points)]
    inputs = Inputs(
        inputs.template,
        inputs.reference,
        *guides,
        extra_pairs=extra_pairs_of(pair),
        initial=inputs.initial,
        rough_motion=inputs.rough_motion,
        **{name: _limit_of(pair, role) for role, name in LIMITS.items()},
    )
    title = " to ".join(each.image.name for each in pair.choices)
    return Request(
        pair,
        inputs,
        settings,
        preset,
        target_of(pair),
        placement_of(pair, "template"),
        title,
        fingerprint,
    )


def require_images(pair: Pair) -> None:
    if not pair.is_complete:
        raise InputError("Choose a template, which moves, and a reference, which stays fixed.")


def require_unmoved(request: Request, result: Result) -> None:
    """A result lies in the world as it was. Layers that were placed since do not."""
    geometry = result.transform.geometry
    for role, space in zip(ROLES, (geometry.source, geometry.target), strict=True):
        then, now = getattr(request.inputs, role), placement_of(request.pair, role)
        # In a project that was opened, the request has the layers as they were saved.
        opened = Space.of(getattr(result, role))
        is_as_solved = opened.unit == space.unit and opened.grid.matches(space.grid)
        if then.unit != now.unit or not (is_as_solved and np.allclose(then.affine, now.affine)):
            raise InputError(
                f"The {role} was moved or given another spacing after this result. Register again."
            )


def read_images(pair: Pair) -> Inputs:
    """Return the two images and the start, without masks or landmarks."""
    require_images(pair)
    rotation = None
    if pair.rotation is not None:
        to_world = placement_of(pair, "template").to_world
        rotation = to_world @ rotation_on_screen(pair) @ np.linalg.inv(to_world)
    initial = pair.initial.transform if pair.initial else None
    return Inputs(
        image_in(pair, "template"),
        image_in(pair, "reference"),
        initial=initial,
        rough_motion=rotation,
    )


def extra_pairs_of(pair: Pair) -> tuple[ExtraPair, ...]:
    layers = [each.extra for each in pair.choices]
    if all(layer is None for layer in layers):
        return ()
    if any(layer is None for layer in layers):
        raise InputError("Choose both an extra template and an extra reference, or neither.")
    template, reference = (
        frame_of_layer(pair, role, layer) for role, layer in zip(ROLES, layers, strict=True)
    )
    if not all(isinstance(layer, Labels) for layer in layers):
        return (ExtraPair(template, reference, pair.extra_weight),)
    # Copies, since the user may go on painting.
    template, reference = (
        with_data(i, [a.copy() for a in i.pyramid]) for i in (template, reference)
    )
    return (ExtraPair(template, reference, pair.extra_weight, holds_labels=True),)


def placement_of(pair: Pair, role: str) -> Placement:
    return Placement.of(pair.choice(role).image, pair.ndim)


def image_in(pair: Pair, role: str) -> Image:
    """Return the chosen frame of one of the images."""
    return _frame(pair, role, image_of(pair.choice(role).image, placement_of(pair, role)))


def target_of(pair: Pair) -> Target:
    grid = grid_of(image_in(pair, "reference"))
    return Target(placement_of(pair, "reference"), grid, f"{pair.template.image.name} warped")


def rotation_on_screen(pair: Pair) -> Array:
    """Return the template's rotation about its own middle."""
    rotation = np.eye(pair.ndim) if pair.rotation is None else np.array(pair.rotation)
    middle = placement_of(pair, "template").box(grid_of(image_in(pair, "template"))).mean(0)
    return affine_matrix(rotation, middle - rotation @ middle)


def landmark_pairs(pair: Pair) -> list[Array]:
    """Return both images' landmarks, without one that is waiting for its partner's click."""
    points = [landmarks_of(pair, role) for role in ROLES]
    are_drawn = all(each.landmarks and DRAWN in each.landmarks.metadata for each in pair.choices)
    fewer, more = sorted(map(len, points))
    return [each[:fewer] for each in points] if are_drawn and more == fewer + 1 else points


def landmarks_of(pair: Pair, role: str) -> Array:
    """Return an image's landmarks in its world."""
    layer = pair.choice(role).landmarks
    if layer is None or not len(layer.data):
        return np.zeros((0, pair.ndim))
    return apply_affine(_drawn_on(pair, role, layer).affine, layer.data[:, -pair.ndim :])


def mask_of(pair: Pair, role: str) -> Image | None:
    """Return what is to be matched."""
    if (layer := pair.choice(role).mask) is None:
        return None
    mask = frame_of_layer(pair, role, layer)
    if DRAWN in layer.metadata and not (layer.data.any() or pair.choice(role).mask_leaves_out):
        raise InputError(
            f"The {role}'s mask is still empty. Paint the part to match, or choose no mask."
        )
    leaves_out = pair.choice(role).mask_leaves_out
    # A copy, since the user may go on painting.
    return with_data(mask, [level == 0 if leaves_out else level != 0 for level in mask.pyramid])


def _limit_of(pair: Pair, role: str) -> Any:
    if (layer := pair.choice(role).limit) is None:
        return None
    mask = frame_of_layer(pair, role, layer)
    return with_data(mask, [level != 0 for level in mask.pyramid])


def _drawn_on(pair: Pair, role: str, layer: Any) -> Placement:
    if layer.ndim < pair.ndim:
        raise InputError(
            f"The layer {layer.name!r} is {layer.ndim}D, but the {role} is {pair.ndim}D."
        )
    return Placement.of(layer, pair.ndim, drawn_on=placement_of(pair, role))


def frame_of_layer(pair: Pair, role: str, layer: Any) -> Image:
    owner = Space.of(image_in(pair, role))
    return _frame(pair, role, image_on(layer, _drawn_on(pair, role, layer), owner))


def _frame(pair: Pair, role: str, image: Image) -> Image:
    return image.frame(*pair.choice(role).frames[: len(image.stack_axes)])
