"""This package beside greedy, ANTs, elastix and DIPY on T1 brains, each in a process of its own."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import peers
from common import data_folder, dice, in_fresh_process, print_header, print_row, span, timed
from scipy import ndimage

BASELINE = "greedy, tuned"
PRESETS = ("fast", "default", "accurate")
# The side of the paper's domain over its voxels. Curvature's alpha depends on it.
PAPER_SPACING = 20 / 128
ANTS_CC = {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": (100, 70, 20)}
TUNED_ELASTIX = {
    "Metric": "AdvancedNormalizedCorrelation",
    "Registration": "MultiResolutionRegistration",
    "FinalGridSpacingInVoxels": 5,
    "NumberOfSpatialSamples": 8192,
    "MaximumNumberOfIterations": 500,
}


def peer(tool: peers.Peer, **options: Any) -> Any:
    return partial(peers.on_brains, tool, **options)


def ours(
    template: Path, reference: Path, workers: int | None = None, repeats: int = 3, **options: Any
) -> peers.Outcome:
    from napari_laglddmm import Image, read_image, register
    from napari_laglddmm.transforms.maps import trace_cells

    images = [read_image(path) for path in (template, reference)]
    if options.get("preset") == "paper-brain":
        images = [Image(image.data, PAPER_SPACING) for image in images]

    def run(pair: list[Any]) -> Any:
        result = register(*pair, **options)
        result.warped  # noqa: B018  It is computed on request, and counts toward the time.
        return result.transform

    with dask.config.set(num_workers=workers):
        run([Image(image.data[::6, ::6, ::6], np.multiply(image.spacing, 6)) for image in images])
        transform, seconds = timed(partial(run, images), repeats)
    geometry = transform.geometry
    places = trace_cells(geometry.maps, geometry.target.grid, geometry.source.grid.to_index)
    return seconds, places[:, :3].T.reshape(3, *geometry.target.grid.shape)


def seam(jacobian: Any) -> float:
    """Return how much rougher the roughest four planes are than the 32 around them."""
    ratios = []
    for axis in range(3):
        steps = np.abs(np.diff(jacobian, axis=axis))
        profile = ndimage.uniform_filter1d(np.moveaxis(steps, axis, 0).mean((1, 2)), 4)
        around = ndimage.uniform_filter1d(profile, 32)
        ratios.append((profile / around)[around > around.max() / 2].max())
    return float(max(ratios))


def table(subject: str, tools: dict[str, Any], folder: Path) -> dict[str, tuple[float, float]]:
    """Print a row for each tool, with its time as a ratio to the first. All are scored alike."""
    from napari_laglddmm import read_image

    moving, fixed = (
        read_image(folder / f"{name}_labels.nii.gz").data for name in (subject, "na01")
    )
    print_header(
        f"{subject} to na01, {fixed.shape}",
        "Time",
        "Ratio",
        "Peak memory",
        "Union Dice",
        "Mean Dice",
        "Folds",
        "Jacobian",
        "Seam",
    )
    scores: dict[str, tuple[float, float]] = {}
    for name, tool in tools.items():
        try:
            (seconds, places), peak = in_fresh_process(
                tool, folder / f"{subject}.nii.gz", folder / "na01.nii.gz"
            )
        except ImportError as error:
            print_row([name, f"skipped: {error}"])
            continue
        union, mean = dice(ndimage.map_coordinates(moving, places, order=0), fixed)
        a, b, c = (np.stack(np.gradient(part)) for part in places)
        jacobian = (a * np.cross(b, c, axis=0)).sum(0)
        scores[name] = seconds, union
        ratio = seconds / next(iter(scores.values()))[0]
        print_row(
            [
                name,
                f"{seconds:.1f} s",
                f"{ratio:.2f}",
                f"{peak:.2f} GB",
                f"{union:.3f}",
                f"{mean:.3f}",
                (jacobian <= 0).sum(),
                span(jacobian),
                f"{seam(jacobian):.2f}",
            ]
        )
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part",
        nargs="?",
        default="peers",
        choices=["peers", "scaling", "optimizers", "paper", "blocks"],
    )
    parser.add_argument(
        "--slow", action="store_true", help="add ANTs with CC, which takes ten minutes"
    )
    arguments = parser.parse_args()
    folder, baseline = data_folder() / "brain", {BASELINE: peer(peers.greedy)}
    presets = {
        name: partial(ours, preset=name, repeats=1 if name == "accurate" else 3) for name in PRESETS
    }
    once = partial(ours, repeats=1)
    if arguments.part == "peers":
        others = {
            "greedy, less smooth": peer(peers.greedy, smoothing="-s 1.2vox 0.3vox -e 0.5"),
            "elastix, tuned": peer(peers.elastix, **TUNED_ELASTIX),
            "ANTs SyN": peer(peers.ants),
            "DIPY SyN": peer(peers.dipy),
            **({"ANTs SyN, CC": peer(peers.ants, **ANTS_CC)} if arguments.slow else {}),
        }
        table("na02", {**baseline, **presets, **others}, folder)
        table("na03", {**baseline, **presets}, folder)
    elif arguments.part == "scaling":
        table(
            "na02", {f"default, {n} threads": partial(ours, workers=n) for n in (2, 1, 32)}, folder
        )
        table("na02", {"default": once}, folder / "full")
    elif arguments.part == "optimizers":
        table(
            "na02",
            {
                "lbfgs": once,
                "gauss-newton, 8 iterations": partial(
                    once, optimizer="gauss-newton", max_iterations=8
                ),
            },
            folder,
        )
    elif arguments.part == "blocks":
        budget = partial(once, memory_gb=1.0)
        table(
            "na02",
            {"in memory": once, "1 GB": budget, "1 GB, blockwise": partial(budget, blockwise=True)},
            folder / "full",
        )
    else:
        paper = partial(once, preset="paper-brain")
        runs = {
            "paper-brain": paper,
            "stationary": partial(paper, time_intervals=0),
            "curvature, alpha 10": partial(paper, regularizer="curvature", alpha=10),
        }
        table("na02", {**baseline, **runs}, folder)


if __name__ == "__main__":
    main()
