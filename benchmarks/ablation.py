"""What each automatic rule is worth: the scores with that rule switched off.

Usage: ablation.py [--scripts FOLDER] [RULE ...]

It runs every real pair of images, two of each set of volumes, and synthetic placements. A folder of
scripts that exit with 0 on a right result can be run too.
"""

import argparse
import contextlib
import io
import multiprocessing
import runpy
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import numpy as np
import placements
from common import print_header, print_row
from pairs import SETS, overall, pairs, score

from napari_laglddmm import read_image, register
from napari_laglddmm.solver.alignment.poses import rounds
from napari_laglddmm.solver.automatic.ladder import PlainLadder

VOLUMES = ("contrasts", "hippocampus", "abdomen", "heart_mri", "lung", "brain")
PLACED_PICTURES = 3


def coarse_rounds(ndim: int, mirror: bool) -> list[Any]:
    return [each for each in rounds(ndim, mirror) if each.cells == rounds(ndim, mirror)[0].cells]


# What to replace, within `napari_laglddmm.solver`.
RULES: dict[str, dict[str, Any]] = {
    "none": {},
    "fine-rounds": {"alignment.search.rounds": coarse_rounds},
    "pose-penalty": {"alignment.search._PER_RADIAN": 0, "alignment.search._PER_OCTAVE": 0},
    "simplest-motion": {"alignment.initial.is_borne_out": lambda *_: True},
    "field-of-view": {"alignment.initial.find_field_of_view": lambda _: None},
    "distance-trial": {"automatic.distance_choice._for_contrasts": lambda *_: "lncc"},
    "tested-levels": {"automatic.ladder.TestedLadder": PlainLadder},
    "stiffening": {"automatic.ladder._AFTER_HARM": 0, "automatic.ladder._WITHOUT_MOTION": 0},
    "sparse-images": {"automatic.ladder._share_above_noise": lambda _: 1},
    "shading": {"schemes.robust._SHADED": {2: np.inf, 3: np.inf}},
    "noise-blur": {"schemes.robust.RobustScheme.for_images": lambda self, *_: self},
    "local-penalties": {"schemes.robust._STEEPNESS_WEIGHT": 0, "schemes.robust._VOLUME_WEIGHT": 0},
}


def of_pair(name: str, files: list[Path]) -> float:
    reference, template, *truth = files
    return score(name, register(read_image(template), read_image(reference)).transform, *truth)


def is_placed(scene: Any, change: str, seed: int) -> float:
    return placements.trial(scene, change, seed)[0] <= placements.FOUND_VOXELS


def holds(script: Path) -> float:
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            runpy.run_path(str(script), run_name="__main__")
    except SystemExit as ending:
        return not ending.code
    return True


def without(rule: str, job: Any) -> float:
    warnings.simplefilter("ignore")
    with contextlib.ExitStack() as patches, dask.config.set(num_workers=1):
        for name, replacement in RULES[rule].items():
            patches.enter_context(patch(f"napari_laglddmm.solver.{name}", replacement))
        return float(job())


def jobs(scripts: Path | None) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {
        name: [
            partial(of_pair, name, files) for files in pairs(name)[: 2 if name in VOLUMES else None]
        ]
        for name in (*SETS, "histology", "brain")
    }
    scenes = [scene for _, scene in placements.scenes(2)][:PLACED_PICTURES]
    changes = [(scene, change) for scene in scenes for change in placements.CHANGES]
    found["placed"] = [partial(is_placed, *each, seed) for seed, each in enumerate(changes)]
    if scripts:
        found["scripts"] = [partial(holds, script) for script in sorted(scripts.glob("*.py"))]
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scripts", type=Path)
    parser.add_argument("rules", nargs="*", default=list(RULES))
    arguments = parser.parse_args()
    sets = jobs(arguments.scripts)
    print_header("Switched off", *sets)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for chosen in arguments.rules:
            scores = {name: pool.map(partial(without, chosen), each) for name, each in sets.items()}
            print_row(
                [chosen, *(f"{overall(name, list(each)):.3g}" for name, each in scores.items())]
            )
