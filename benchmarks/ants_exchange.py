"""Checks that ANTs reproduces our results from an exported field, and we its own from its files."""

from functools import reduce
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import ants
import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import ndimage
from scipy.linalg import expm

from napari_laglddmm import Image, load_transform, register, write_image
from napari_laglddmm.numerics.grids import affine_matrix, apply_affine


def oblique_pair(ndim: int) -> list[Image]:
    """Return a non-square L and a bent copy, on grids that are oblique and flipped."""
    shape = (24, 36, 48)[-ndim:]
    letter = np.zeros(shape, np.float32)
    letter[..., 8:26, 9:16] = letter[..., 20:26, 9:38] = 1
    letter[:6] = letter[-6:] = 0
    letter, cells = ndimage.gaussian_filter(letter, 1.2), np.indices(shape)
    bent = ndimage.map_coordinates(letter, cells + 1.5 * np.sin(cells[::-1] / 9))
    turn = np.triu(np.ones((ndim, ndim)), 1) - np.tril(np.ones((ndim, ndim)), -1)
    return [
        Image(
            values,
            affine=affine_matrix(expm(angle * turn) * [1.5, -1.0, 0.8][-ndim:], 20),
            unit="mm",
        )
        for values, angle in ((bent, 0.25), (letter, 0.3))
    ]


def exported() -> None:
    print_header("Case", "Largest image difference, of the range", "Largest point difference, mm")
    for ndim in (2, 3):
        images = oblique_pair(ndim)
        forward = register(*images).transform
        for name, transform, (moving, fixed) in (
            ("forward", forward, images),
            ("inverse", forward.inverse, images[::-1]),
        ):
            with TemporaryDirectory() as folder:
                field, *files = (
                    str(Path(folder, f"{stem}.nii.gz")) for stem in ("field", "fixed", "moving")
                )
                transform.export_itk(field)
                for image, file in zip((fixed, moving), files, strict=True):
                    write_image(image, file)
                theirs = ants.apply_transforms(*map(ants.image_read, files), [field]).numpy().T
                points = apply_affine(fixed.affine, np.argwhere(fixed.data > 0.5))
                table = pd.DataFrame(points[:, ::-1], columns=list("xyz"[:ndim]))
                moved = ants.apply_transforms_to_points(ndim, table, [field]).to_numpy()[:, ::-1]
            image_error = np.abs(theirs - transform.apply(moving).data)[
                (slice(2, -2),) * ndim
            ].max()
            point_error = np.abs(moved - transform.inverse.apply_points(points)).max()
            print_row([f"{ndim}D {name}", f"{image_error:.1e}", f"{point_error:.1e}"])


def imported() -> None:
    print_header("ANTs' files", "Image", "Points, mm", "Points by our inverse, mm")
    for ndim, is_composite in product((2, 3), (False, True)):
        with TemporaryDirectory() as folder:
            files = [str(Path(folder, f"{stem}.nii.gz")) for stem in ("moving", "fixed")]
            for image, file in zip(pair := oblique_pair(ndim), files, strict=True):
                write_image(image, file)
            moving, fixed = map(ants.image_read, files)
            listed = ants.registration(
                fixed, moving, "SyN", outprefix=f"{folder}/", write_composite_transform=is_composite
            )["fwdtransforms"]
            listed = [listed] if is_composite else listed
            ours = reduce(lambda a, b: a.then(b), map(load_transform, listed[::-1]))
            theirs = ants.apply_transforms(fixed, moving, listed).numpy().T
            points = apply_affine(pair[1].affine, np.argwhere(pair[1].data > 0.5))
            table = pd.DataFrame(points[:, ::-1], columns=list("xyz"[:ndim]))
            ends = ants.apply_transforms_to_points(ndim, table, listed).to_numpy()[:, ::-1]
        errors = (
            theirs - ours.apply(moving, like=fixed, fill=0).data,
            ends - ours.inverse.apply_points(points),
            points - ours.apply_points(ends),
        )
        name = f"{ndim}D {'.h5' if is_composite else '.mat and field'}"
        print_row([name, *(f"{np.abs(each).max():.1e}" for each in errors)])


if __name__ == "__main__":
    exported()
    imported()
