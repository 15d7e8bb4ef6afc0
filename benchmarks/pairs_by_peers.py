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
from napari_laglddmm.io.annotations.points import read_points
from napari_laglddmm.io.formats.itk import to_itk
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


def unmoved(_: Any, fixed: Any) -> tuple[float, Any]:
    field = SimpleITK.Image(fixed.GetSize(), SimpleITK.sitkVectorFloat32)
    field.CopyInformation(fixed)
    return 0.0, field


def recipes(name: str) -> list[list[peers.Peer]]:
    """Return, for each column, the settings of which the best counts."""
    first = for_itk(pairs(name)[0][0])
    is_flat, reach = first.GetDimension() == 2, first.GetSize()[0] * first.GetSpacing()[0] / 6
    greedy = partial(
        peers.greedy,
        metric="NMI" if name == "contrasts" else "NCC",
        radius=4 if is_flat else 2,
        levels=5 if is_flat else 3,
    )
    searched = f"-ia-image-centers -search {1000 if is_flat else 100} 20 {reach:.3g}"
    return [
        [unmoved],
        [
            partial(greedy, affine="-ia-identity"),
            partial(greedy, affine=searched, smoothing="-s 6vox 1vox" if is_flat else ""),
        ],
        [peers.elastix, partial(peers.elastix, FinalGridSpacingInVoxels=16)],
        [peers.ants],
    ]


def mean_outcome(name: str, tool: peers.Peer) -> tuple[float, int]:
    """Return the mean score, and how many pairs folded. A pair that it refuses stays unmoved."""
    outcomes = []
    for reference, template, *truth in pairs(name):
        images = for_itk(template), for_itk(reference)
        try:
            field = tool(*images)[1]
        except RuntimeError:
            print(f"Refused: {template}", file=sys.stderr)
            field = unmoved(*images)[1]
        outcomes.append(scored(name, field, *truth))
    scores, folded = zip(*outcomes, strict=True)
    return float(np.mean(scores)), sum(folded)


def row(name: str) -> list[object]:
    best = max if SETS[name][0] == "Dice" else min
    found = [best(mean_outcome(name, tool) for tool in tools) for tools in recipes(name)]
    return [name, *(f"{score:.3g}" + f" ({folded})" * (folded > 0) for score, folded in found)]


if __name__ == "__main__":
    print_header("Set", "Before", "greedy", "elastix", "ANTs")
    for chosen in sys.argv[1:] or SETS:
        print_row(row(chosen))
