"""What each automatic rule is worth: what changes when that rule alone is switched off.

Usage: ablation.py [--scripts FOLDER] [RULE ...]

It runs every real pair of images, two of each set of volumes, synthetic placements and strong
synthetic bends. A folder of scripts that exit with 0 on a right result can be run too.
"""

import argparse
import contextlib
import io
import multiprocessing
import runpy
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import bends
import dask
import numpy as np
import placements
from common import print_header, print_row
from dask.base import tokenize
from pairs import SETS, overall, pairs, score

from napari_laglddmm import read_image, register
from napari_laglddmm.jobs import registration
from napari_laglddmm.solver.alignment.field_of_view import _surround
from napari_laglddmm.solver.alignment.poses import rounds
from napari_laglddmm.solver.alignment.search import search
from napari_laglddmm.solver.automatic import distance_choice, trial
from napari_laglddmm.solver.automatic.counterparts import RobustFit
from napari_laglddmm.solver.automatic.ladder import PlainLadder
from napari_laglddmm.solver.automatic.trial import trial_flow
from napari_laglddmm.solver.schemes.paper import PaperScheme

VOLUMES = ("contrasts", "hippocampus", "abdomen", "heart_mri", "lung", "brain")
PLACED_PICTURES, BENDS = 3, 12
# A run has changed if its error, or one less its Dice, has by this share.
NOTABLE = 0.05


def coarse_rounds(ndim: int, mirror: bool) -> list[Any]:
    return [each for each in rounds(ndim, mirror) if each.cells == rounds(ndim, mirror)[0].cells]


def without_fine_scales(ndim: int, mirror: bool) -> list[Any]:
    return [each._replace(is_fine=False) for each in rounds(ndim, mirror)]


def without_fill(values: Any) -> tuple[Any, Any]:
    return _surround(values)[0], np.zeros(values.shape, bool)


# What to replace, within `napari_laglddmm.solver` unless another part is named.
RULES: dict[str, dict[str, Any]] = {
    "fine-rounds": {"alignment.search.rounds": coarse_rounds},
    "fine-scales": {"alignment.search.rounds": without_fine_scales},
    "pose-penalty": {"alignment.search._PER_RADIAN": 0, "alignment.search._PER_OCTAVE": 0},
    "box-on-box": {"alignment.search._box_on_box": lambda _: []},
    "simplest-motion": {"alignment.initial.is_borne_out": lambda *_: True},
    "field-of-view": {"alignment.initial.find_field_of_view": lambda _: None},
    "glow": {"alignment.field_of_view._GLOW": 0},
    "convex-view": {"alignment.field_of_view._LEAST_SOLIDITY": 0},
    "sliver-of-fill": {"alignment.field_of_view._surround": without_fill},
    "affine-prior": {"alignment.affine_fit._PRIOR": 0},
    "keeping-the-start": {"alignment.initial.CLEAR_LEAD": 0, "alignment.initial.LIKELY": 0},
    "start-trial": {"automatic.trial.CLOSE_POSE": -1},
    "distance-trial": {"automatic.distance_choice._for_contrasts": lambda *_: "lncc"},
    "distance-lead": {"automatic.distance_choice._LEAD": 1},
    "finest-cell": {"numerics.distances.mutual_information.MutualInformation.finest_cell": 1},
    "coarse-template": {"schemes.robust.RobustScheme.finest_grid": PaperScheme.finest_grid},
    "detail-smoothing": {"schemes.robust._MANY_CELLS": {2: np.inf, 3: np.inf}},
    "camera-marks": {"jobs.registration.cleaned": lambda *_: None},
    "second-fit": {"automatic.counterparts.CLOSE_MATCH": np.inf},
    "tested-levels": {"automatic.ladder.TestedLadder": PlainLadder},
    "unseen-columns": {"automatic.ladder._alternate_columns": lambda pair, _: pair},
    "stiffening": {"automatic.ladder._AFTER_HARM": 0, "automatic.ladder._WITHOUT_MOTION": 0},
    "sparse-images": {"automatic.ladder._share_above_noise": lambda _: 1},
    "shading": {"schemes.robust._SHADED": {2: np.inf, 3: np.inf}},
    "noise-blur": {"schemes.robust.RobustScheme.for_images": lambda self, *_: self},
    "noise-alpha": {"plan._ALPHA_PER_NOISE_VARIANCE": 0},
    "local-penalties": {"schemes.robust._STEEPNESS_WEIGHT": 0, "schemes.robust._VOLUME_WEIGHT": 0},
    "passing-cell": {"schemes.robust._PASSING_CELL": 1},
    "settling": {"schemes.robust._SETTLED": 0},
}
IN_THE_SEARCH = ("alignment.search", "alignment.affine_fit", "agreement")
BEFORE_THE_TRIALS = ("alignment", "automatic.trial", "automatic.distance_choice", "jobs")
BEFORE_THE_FIT = (
    *BEFORE_THE_TRIALS,
    "schemes.robust._PASSING_CELL",
    "schemes.robust.RobustScheme.finest_grid",
)
Job = Callable[[], float]


def of_pair(name: str, files: list[Path]) -> float:
    reference, template, *truth = files
    return score(name, register(read_image(template), read_image(reference)).transform, *truth)


def is_placed(scene: Any, change: str, seed: int) -> float:
    return placements.trial(scene, change, seed)[0] <= placements.FOUND_VOXELS


def is_followed(seed: int) -> float:
    return bends.trial(seed)[0] <= bends.WRONG_MISS


def holds(script: Path) -> float:
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            runpy.run_path(str(script), run_name="__main__")
    except SystemExit as ending:
        return not ending.code
    return True


def scores(rules: list[str], job: Job) -> list[float]:
    """Return a job's score with all rules, and then without each.

    A search or a fit is not repeated on the same inputs, unless the rule acts within it.
    """
    searches, fits, found = {}, {}, []

    def known_search(variants: Any, *others: Any) -> Any:
        key = tokenize([(v.template.image, v.reference.image) for v in variants], others[:-1])
        if key not in searches:
            searches[key] = search(variants, *others)
        return searches[key]

    def known_trial(pair: Any, alignment: Any, distances: Any, checkpoint: Any) -> Any:
        key = tokenize(pair.template, pair.reference, alignment.matrix, distances)
        if key not in fits:
            fits[key] = trial_flow(pair, alignment, distances, checkpoint)
        return fits[key]

    class KnownFit(RobustFit):
        def states(self, warm: Any) -> Iterator[Any]:
            plan = self._plan
            chosen = plan.levels, plan.alignment.matrix, plan.alpha, str(type(plan.main.distance))
            key = tokenize(
                self._pair.template, self._pair.reference, repr(chosen), repr(plan.scheme)
            )
            if key not in fits:
                fits[key] = list(super().states(warm))[-1], self.ladder, self.notes
            last, self.ladder, self.notes = fits[key]
            yield last

    warnings.simplefilter("ignore")
    for changes in ({}, *(RULES[rule] for rule in rules)):
        with contextlib.ExitStack() as stack, dask.config.set(num_workers=1):
            stack.enter_context(
                contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory()))
            )
            for name, replacement in changes.items():
                path = name if name.startswith(("numerics", "jobs")) else f"solver.{name}"
                stack.enter_context(patch(f"napari_laglddmm.{path}", replacement))
            if not any(name.startswith(IN_THE_SEARCH) for name in changes):
                stack.enter_context(patch(f"{search.__module__}.search", known_search))
            if all(name.startswith(BEFORE_THE_FIT) for name in changes):
                stack.enter_context(patch.object(registration, "RobustFit", KnownFit))
            if all(name.startswith(BEFORE_THE_TRIALS) for name in changes):
                for module in (distance_choice, trial):
                    stack.enter_context(patch.object(module, "trial_flow", known_trial))
            found.append(float(job()))
    return found


def jobs(scripts: Path | None) -> dict[str, list[Job]]:
    found: dict[str, list[Job]] = {
        name: [
            partial(of_pair, name, files) for files in pairs(name)[: 2 if name in VOLUMES else None]
        ]
        for name in (*SETS, "histology", "brain")
    }
    scenes = [scene for _, scene in placements.scenes(2)][:PLACED_PICTURES]
    changes = [(scene, change) for scene in scenes for change in placements.CHANGES]
    found["placements"] = [partial(is_placed, *each, seed) for seed, each in enumerate(changes)]
    found["bends"] = [partial(is_followed, seed) for seed in range(BENDS)]
    # A script that starts a new process would keep every rule there.
    paths = sorted(scripts.resolve().glob("*.py")) if scripts else []
    found["scripts"] = [partial(holds, p) for p in paths if "subprocess" not in p.read_text()]
    return {name: each for name, each in found.items() if each}


def errors(name: str, values: Any) -> Any:
    """Return figures in which more is worse."""
    is_distance = name == "histology" or SETS.get(name, ("Dice",))[0] != "Dice"
    return values if is_distance else 1 - values


def row(rule: str, column: int, tables: dict[str, Any]) -> list[object]:
    worse = better = 0
    changed = []
    for name, table in tables.items():
        before, after = errors(name, table[:, 0]), errors(name, table[:, column])
        worse += (after > (1 + NOTABLE) * before).sum()
        better += (before > (1 + NOTABLE) * after).sum()
        old, new = (overall(name, list(table[:, each])) for each in (0, column))
        if abs(new - old) > NOTABLE / 5 * errors(name, old):
            changed.append(f"{name} {old:.3g} to {new:.3g}")
    return [rule, worse, better, "; ".join(changed)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scripts", type=Path)
    parser.add_argument("rules", nargs="*", default=list(RULES))
    arguments = parser.parse_args()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        running = {
            name: pool.map(partial(scores, arguments.rules), each)
            for name, each in jobs(arguments.scripts).items()
        }
        results = {name: np.array(list(each)) for name, each in running.items()}
    print(sum(map(len, results.values())), "runs")
    print_header("Switched off", "Runs worse", "Runs better", "Sets that change")
    for number, chosen in enumerate(arguments.rules, 1):
        print_row(row(chosen, number, results))
