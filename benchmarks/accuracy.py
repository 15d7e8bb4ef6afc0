"""Accuracy with default settings on real images. Landmarks are not given to the solver."""

from typing import Any

import numpy as np
from common import data_folder, print_header, print_row, removed, span
from scipy import ndimage

from napari_laglddmm import iterate, read_image, register
from napari_laglddmm.io.annotations.points import read_points

ROLES = ("template", "reference")
WARP_PIXELS = (4, 8)
WARPS = 10


def pair(prefix: str, extension: str = "mha") -> list[Any]:
    return [read_image(data_folder() / f"{prefix}{role}.{extension}") for role in ROLES]


def landmarks() -> None:
    print_header(
        "Pair",
        "Before",
        "On the reference",
        "On the template",
        "Median",
        "Largest",
        "Jacobian",
        "Folds",
    )
    for name, extension in (("lung", "mha"), ("hands", "mha"), ("histology", "jpg")):
        result = register(*pair(f"{name}/", extension))
        start, end = (
            read_points(data_folder() / name / f"{role}_landmarks.csv").values for role in ROLES
        )
        misses = (
            start - end,
            result.transform.apply_points(start) - end,
            result.transform.inverse.apply_points(end) - start,
        )
        before, there, back = (np.linalg.norm(miss, axis=1) for miss in misses)
        figures = (before.mean(), there.mean(), back.mean(), np.median(there), there.max())
        print_row(
            [
                name,
                *(f"{figure:.3g}" for figure in figures),
                span(result.jacobian.data),
                result.folds,
            ]
        )


def across_contrasts() -> None:
    """The slices are not aligned, so a warp is recovered as the change it makes to the map."""
    template, reference = (image.data.astype(np.float32) for image in pair("t1_t2/"))
    head, cells = (
        np.argwhere(ndimage.binary_fill_holes(reference > 30)),
        np.indices(reference.shape),
    )
    print_header("Distance", "Largest shift", "Mean shift", "Mean error", "Worst warp", "Folds")
    for distance in ("mi", "ngf"):
        unwarped = register(template, reference, distance=distance).transform.inverse.apply_points(
            head
        )
        for pixels in WARP_PIXELS:
            sizes, errors, folds = [], [], 0
            for seed in range(WARPS):
                warp = ndimage.gaussian_filter(
                    np.random.default_rng(seed).normal(size=cells.shape), (0, 20, 20)
                )
                warp *= pixels / np.linalg.norm(warp, axis=0)[tuple(head.T)].max()
                result = register(
                    ndimage.map_coordinates(template, cells + warp, order=1),
                    reference,
                    distance=distance,
                )
                found = result.transform.inverse.apply_points(head)
                shift = np.stack(
                    [ndimage.map_coordinates(part, found.T, order=1) for part in warp], 1
                )
                sizes.append(np.linalg.norm(shift, axis=1).mean())
                errors.append(np.linalg.norm(found + shift - unwarped, axis=1).mean())
                folds += result.folds
            print_row(
                [
                    distance,
                    pixels,
                    f"{np.mean(sizes):.2f}",
                    f"{np.mean(errors):.2f}",
                    f"{max(errors):.2f}",
                    folds,
                ]
            )


def squared_differences() -> None:
    print_header("Pair", "Settings", "SSD removed", "Total kept", "Jacobian", "Folds")
    for name, options in (
        ("pet", {"model": "mass"}),
        ("c_shape", {"distance": "ssd", "time_intervals": 2}),
    ):
        template, reference = pair(f"paper/{name}_")
        result = register(template, reference, **options)
        kept = result.warped.data.sum(dtype=float) / template.data.sum(dtype=float)
        print_row(
            [
                name,
                options,
                f"{removed(result.warped, template, reference):.2%}",
                f"{kept:.7f}",
                span(result.jacobian.data),
                result.folds,
            ]
        )


def nuclei() -> None:
    frames, scores = read_image(data_folder() / "series" / "nuclei.tif").data, []
    for moving, fixed in zip(frames[1:], frames, strict=False):
        ends = [step for step in iterate(moving, fixed, prealign="affine") if step.stop_reason]
        images = (moving, ends[0].warped.data, register(moving, fixed).warped.data)
        scores.append([np.corrcoef(image.ravel(), fixed.ravel())[0, 1] for image in images])
    before, affine, ours = np.transpose(scores)
    print_header(
        "Nuclei, frame to frame",
        "Before",
        "Affine",
        "Registered",
        "Frames better than affine",
        "Least gain",
    )
    means = (f"{values.mean():.3f}" for values in (before, affine, ours))
    print_row(
        [
            "mean correlation",
            *means,
            f"{(ours > affine).sum()} of {len(ours)}",
            f"{(ours - affine).min():.3f}",
        ]
    )


if __name__ == "__main__":
    landmarks()
    across_contrasts()
    squared_differences()
    nuclei()
