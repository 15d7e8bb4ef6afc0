"""Movie mode on a synthetic two-photon movie with a known motion, beside suite2p."""

import argparse
import subprocess
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import tifffile
from common import in_fresh_process, print_header, print_row, timed
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from napari_laglddmm import Image, register_series
from napari_laglddmm.cli import main

SIDE, CELLS, BLOCK_SIDES = 512, 240, (64, 128)
Map = Callable[[int, Any], Any]
"""Takes a frame's number and (n, 2) points."""


def wandering(rng: Any, shape: tuple[int, ...], memory: float) -> Any:
    """Return noise of unit size that keeps the share `memory` from one frame to the next."""
    values = rng.normal(size=shape)
    for frame in range(1, len(values)):
        values[frame] = memory * values[frame - 1] + (1 - memory**2) ** 0.5 * values[frame]
    return values


def synthetic_movie(count: int, photons: float) -> tuple[Any, Map]:
    """Return frames of flashing cells, and the map from a frame's points to the scene."""
    rng, pixels = np.random.default_rng(0), np.indices((SIDE, SIDE), float)
    grain = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1.5)
    neuropil, centres = np.exp(0.25 * grain / grain.std()), rng.integers(SIDE, size=(2, CELLS))
    shakes, weights = 3 * wandering(rng, (count, 2), 0.6), wandering(rng, (count, 2, 4, 4), 0.7)

    def bumps(places: Any) -> Any:
        return np.exp(-(((places[:, None] - np.linspace(0, SIDE, 4)) / (SIDE / 4)) ** 2))

    def truth(frame: int, points: Any) -> Any:
        bend = np.einsum("ni,cij,nj->nc", bumps(points[:, 0]), weights[frame], bumps(points[:, 1]))
        return points + shakes[frame] + 1.3 * bend

    frames, calcium, along = np.empty((count, SIDE, SIDE), "u2"), 0.0, bumps(pixels[1, 0])
    for frame in range(count):
        calcium = 0.9 * calcium + 4 * (rng.random(CELLS) < 0.01)
        spots = np.zeros((SIDE, SIDE))
        spots[tuple(centres)] = 60 * (0.8 + calcium)
        places = pixels + shakes[frame, :, None, None] + 1.3 * along @ weights[frame] @ along.T
        scene = neuropil + ndimage.gaussian_filter(spots, 3.5)
        seen = ndimage.map_coordinates(scene, places, order=1, mode="mirror")
        frames[frame] = 100 + 40 * rng.poisson(photons * seen)
    return frames, truth


def motion_left(to_frame: Map, truth: Map, count: int) -> float:
    """Return how far the scene under a pixel of the result lies from its mean position."""
    points = (np.argwhere(np.ones((12, 12))) + 1) * SIDE / 13
    places = np.array([truth(frame, to_frame(frame, points)) for frame in range(count)])
    return float(np.linalg.norm(places - places.mean(0), axis=-1).mean())


def by_us(frames: Any, mode: str) -> tuple[Map, float]:
    def run() -> Any:
        series = register_series(Image(frames, (1, 1)), mode=mode)
        np.asarray(series.warped)
        return series.transforms

    transforms, seconds = timed(run)
    return lambda frame, points: transforms[frame].inverse.apply_points(points), seconds


def by_suite2p(frames: Any, python: str, block_side: int) -> tuple[Map, float]:
    """Its time includes the warped frames, but not the making of its reference."""
    with TemporaryDirectory() as folder:
        movie, result = Path(folder, "movie.npy"), Path(folder, "result.npz")
        np.save(movie, frames)
        script = Path(__file__).with_name("suite2p_peer.py")
        subprocess.run(
            [python, script, movie, str(block_side), result], check=True, stdout=subprocess.DEVNULL
        )
        found = dict(np.load(result))
    centres = found["rows"], found["columns"]

    def to_frame(frame: int, points: Any) -> Any:
        inside = points.clip(*np.transpose([each[[0, -1]] for each in centres]))
        return points + RegularGridInterpolator(centres, found["shifts"][frame])(inside)

    return to_frame, float(found["seconds"])


def compare(frames: Any, truth: Map, python: str | None) -> None:
    for mode in ("movie", "fixed"):  # Loads the kernels.
        by_us(frames[:3], mode)
    runs = {"Movie mode": (len(frames), *by_us(frames, "movie"))}
    runs["Each frame as a pair, the first 20"] = 20, *by_us(frames[:20], "fixed")
    for side in BLOCK_SIDES if python else ():
        runs[f"suite2p, blocks of {side}"] = len(frames), *by_suite2p(frames, str(python), side)
    ours = len(frames) / runs["Movie mode"][2]
    print_header("Method", "Motion left (px)", "Frames a second", "Movie mode over it")
    print_row(["None", f"{motion_left(lambda _, points: points, truth, len(frames)):.2f}", "", ""])
    for name, (count, to_frame, seconds) in runs.items():
        left = motion_left(to_frame, truth, count)
        print_row([name, f"{left:.2f}", f"{count / seconds:.3g}", f"{ours * seconds / count:.3g}"])


def command(words: list[str]) -> float:
    code, seconds = timed(lambda: main(words))
    assert code == 0
    return seconds


def disk_to_disk(counts: list[int]) -> None:
    """A short movie is repeated to each length, as a TIFF. It needs twice its size on disk."""
    frames, _ = synthetic_movie(200, 2.0)
    rows = []
    for count in counts:
        with TemporaryDirectory() as folder:
            movie, pages = f"{folder}/movie.tif", (frames[i % len(frames)] for i in range(count))
            tifffile.imwrite(movie, pages, shape=(count, SIDE, SIDE), dtype="u2", bigtiff=True)
            words = ["series", movie, "-o", f"{folder}/out", "--mode=movie", "--keep-dtype"]
            seconds, peak = in_fresh_process(command, [*words, "--quiet"])
        rows.append(
            [count, f"{count * frames[0].nbytes / 1e9:.1f}", f"{peak:.2f}", round(count / seconds)]
        )
    print_header("Frames", "File (GB)", "Peak memory (GB)", "Frames a second")
    for row in rows:
        print_row(row)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite2p", metavar="PYTHON", help="a Python that has suite2p")
    parser.add_argument("--photons", type=float, default=2.0, help="in a pixel of a frame")
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--disk", type=int, nargs="+", metavar="FRAMES", help="measure the command")
    given = parser.parse_args()
    if given.disk:
        disk_to_disk(given.disk)
    else:
        compare(*synthetic_movie(given.frames, given.photons), given.suite2p)
