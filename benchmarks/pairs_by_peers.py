"""The peers on the nine kinds of real pair, scored as pairs.py scores us.

Name some sets to run only those.
"""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import peers
import SimpleITK
from common import dice, print_header, print_row
from pairs import DOUBTFUL_LUNG_LANDMARK, SETS, pairs

from napari_laglddmm import load_transform, read_image
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.images.pyramids import grey
from napari_laglddmm.io.formats.itk import to_itk
from napari_laglddmm.io.points import read_points
from napari_laglddmm.transforms.field_map import FieldMap


def for_itk(path: Path) -> Any:
    image = read_image(path)
    return to_itk(grey(image.data, image.rgb, np.float32), grid_of(image))


def scored(
    name: str, field: Any, reference_truth: Path, template_truth: Path
) -> tuple[float, bool]:
    """Return the score, and whether the field folds. Then it has no inverse, so none is used."""
    with TemporaryDirectory() as folder:
        SimpleITK.WriteImage(field, f"{folder}/field.mha")
        transform = load_transform(f"{folder}/field.mha")
    (part,) = transform.geometry.maps
    assert isinstance(part, FieldMap)
    if reference_truth.suffix == ".csv":
        moved = part.move(read_points(reference_truth).values)
        misses = np.linalg.norm(moved - read_points(template_truth).values, axis=1)
        score = np.delete(misses, DOUBTFUL_LUNG_LANDMARK if name == "lung" else []).mean()
    else:
        fixed = read_image(reference_truth).data
        score = dice(transform.apply_labels(template_truth).data, fixed, np.unique(fixed)[1:])[1]
    return float(score), part.folds > 0


def row(name: str) -> list[object]:
    tools = [
        lambda *_: (0.0, None),
        partial(peers.greedy, metric="NMI" if name == "contrasts" else "NCC", prealigns=True),
        partial(peers.elastix, FinalGridSpacingInVoxels=16),
        peers.ants,
    ]
    cells: list[object] = [name]
    for tool in tools:
        outcomes = []
        for reference, template, *truth in pairs(name):
            moving, fixed = for_itk(template), for_itk(reference)
            seconds, field = tool(moving, fixed)
            if field is None:
                field = SimpleITK.Image(fixed.GetSize(), SimpleITK.sitkVectorFloat32)
                field.CopyInformation(fixed)
            outcomes.append((*scored(name, field, *truth), seconds))
        score, folded, seconds = np.mean(outcomes, 0)
        cells.append(f"{score:.3g}, {round(folded * len(outcomes))} folded, {seconds:.1f} s")
    return cells


if __name__ == "__main__":
    print_header("Set", "Before", "greedy", "elastix", "ANTs")
    for chosen in sys.argv[1:] or SETS:
        print_row(row(chosen))
