"""Checks that ANTs, given an exported field, reproduces the warped image and the points."""

from pathlib import Path
from tempfile import TemporaryDirectory

import ants
import numpy as np
import pandas as pd
from common import print_header, print_row
from scipy import ndimage
from scipy.linalg import expm

from napari_laglddmm import Image, register, write_image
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


def main() -> None:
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


if __name__ == "__main__":
    main()
