"""Checks the extra pairs, and puts them beside the main one."""

from dataclasses import replace
from numbers import Real

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import single_frame
from napari_laglddmm.images.labels import holds_ids, label_masks
from napari_laglddmm.images.placing import placed_image
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.inputs import ExtraPair, Inputs, matched_images
from napari_laglddmm.solver.prepared import PreparedImage

_HEAVIEST = 1e4


def placed_extra_pairs(inputs: Inputs) -> list[ExtraPair]:
    """Return the extra pairs that have any weight, each as two images in the main ones' worlds."""
    mains = matched_images(inputs)
    placed: list[ExtraPair] = []
    for number, pair in enumerate(inputs.extra_pairs, 1):
        if not (isinstance(pair.weight, Real) and 0 <= pair.weight <= _HEAVIEST):
            raise InputError(
                f"The weight of extra pair {number} must be a number from 0 to {_HEAVIEST:g}, "
                f"not {pair.weight!r}."
            )
        template = placed_image(pair.template, mains[0], f"template of extra pair {number}")
        reference = placed_image(pair.reference, mains[1], f"reference of extra pair {number}")
        template, reference = single_frame(template), single_frame(reference)
        if (holds_labels := pair.holds_labels) is None:
            holds_labels = all(holds_ids(each) for each in (template, reference))
        placed.append(ExtraPair(template, reference, float(pair.weight), holds_labels))
    return [pair for pair in placed if pair.weight]


def channel_images(inputs: Inputs) -> list[tuple[int, ExtraPair]]:
    """Return each extra pair with its number. Labels come as some pairs of masks."""
    numbers = [number for number, pair in enumerate(inputs.extra_pairs, 1) if pair.weight != 0]
    found = []
    for number, pair in zip(numbers, placed_extra_pairs(inputs), strict=True):
        if not pair.holds_labels:
            found.append((number, pair))
            continue
        if not (masks := label_masks(pair.template, pair.reference)):
            raise InputError(
                f"The label images of extra pair {number} have no id but 0 in common. Give the "
                "same part the same id in both."
            )
        found += [(number, replace(pair, template=a, reference=b)) for a, b in masks]
    return found


def beside_main(
    images: list[PreparedImage], mains: list[PreparedImage], names: list[str]
) -> list[PreparedImage]:
    """Return a channel's template as it is, and its reference on the main one's cells."""
    for image, main, name in zip(images, mains, names, strict=True):
        if not (image.share_on(main) or main.share_on(image)):
            raise InputError(f"The {name} does not overlap the main one in world space.")
    grid = mains[1].grid
    if images[1].grid.matches(grid):
        return images
    fixed = images[1].at_resolution_of(grid)
    positions = grid.points(fixed.grid.to_index, fixed.values.dtype)
    counted = fixed.weight_at(positions) > 0.99
    values = sample_linear(fixed.values, positions)
    weight = (counted & np.isfinite(values)).astype(values.dtype).reshape(grid.shape)
    if not weight.any():
        raise InputError(f"The {names[1]} covers no whole voxel of the main one.")
    return [images[0], PreparedImage(values.reshape(grid.shape), grid, weight)]
