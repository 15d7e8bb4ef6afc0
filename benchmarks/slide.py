"""A synthetic pair of colour slides with a known warp, through `laglddmm register`."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import tifffile
from common import in_fresh_process, print_header, print_row, timed
from scipy import ndimage

from napari_laglddmm import load_transform, read_image
from napari_laglddmm.cli import main as laglddmm
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.numerics.interpolation.splines import sample_linear

NOISE = np.random.default_rng(0).random((1024, 1024), np.float32)
PATTERN = sum(sigma * ndimage.gaussian_filter(NOISE - 0.5, sigma) for sigma in (1.5, 6, 24))
PATTERN = (PATTERN - PATTERN.min()) * (255 / np.ptp(PATTERN))
STAIN = np.linspace([240, 235, 240], [110, 40, 130], 256).astype(np.uint8)
TILE, MICRONS = 512, 0.5


def warp(points: Any, side: int) -> Any:
    """Return where pixels of the template lie in the reference."""
    return points + side / 80 * np.sin(points[:, ::-1] * (2 * np.pi / side))


def tiles(side: int, factor: int, warped: bool) -> Iterator[Any]:
    for corner in np.ndindex((-(-side // factor // TILE),) * 2):
        start = factor * TILE * np.array(corner) + (factor - 1) / 2
        grid = Grid((TILE, TILE), affine_matrix([factor] * 2, start))
        points = grid.points(np.eye(3), np.float32)
        if warped:
            points[:, :2] = warp(points[:, :2], side)
        points *= len(PATTERN) / side
        yield STAIN.take(sample_linear(PATTERN, points).astype(np.uint8).reshape(TILE, TILE), 0)


def make_slide(side: int, warped: bool, path: Path) -> None:
    sizes = {"PhysicalSizeX": MICRONS, "PhysicalSizeY": MICRONS}
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for factor in (1, 4, 16):
            level = {"subfiletype": 1} if factor > 1 else {"subifds": 2, "metadata": sizes}
            shape, data = (side // factor, side // factor, 3), tiles(side, factor, warped)
            file.write(
                data, shape=shape, dtype="u1", tile=(TILE, TILE), compression="jpeg", **level
            )


def register(folder: Path, extension: str) -> float:
    files = [str(folder / name) for name in ("template.ome.tif", "reference.ome.tif")]
    line = ["register", *files, "-o", str(folder / "out"), "--format", extension, "--quiet"]
    code, seconds = timed(lambda: laglddmm(line))
    if code:
        raise SystemExit(code)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", nargs="?", type=int, default=50_000)
    parser.add_argument("--format", default="ome.tif")
    arguments = parser.parse_args()
    side = arguments.side
    with TemporaryDirectory() as name:
        folder = Path(name)
        make_slide(side, True, folder / "template.ome.tif")
        make_slide(side, False, folder / "reference.ome.tif")
        seconds, peak = in_fresh_process(register, folder, arguments.format)
        transform = load_transform(folder / "out" / "transform.laglddmm")
        warped = read_image(folder / "out" / f"warped.{arguments.format}")
        middle = (slice(side // 2, side // 2 + 2000),) * 2 + (1,)
        greens = (
            np.ravel(each.data[middle].compute())
            for each in (warped, read_image(folder / "reference.ome.tif"))
        )
        correlation = np.corrcoef(*greens)[0, 1]
    points = np.random.default_rng(0).uniform(0.1 * side, 0.9 * side, (2000, 2))
    misses = transform.apply_points(MICRONS * points) / MICRONS - warp(points, side)
    print_header(
        "Size", "Registered at", "Time", "Levels", "Mean error", "Correlation", "Peak memory"
    )
    print_row(
        [
            f"{side}²",
            f"{transform.history[-1].shape[0]}²",
            f"{seconds:.0f} s",
            len(warped.pyramid),
            f"{np.linalg.norm(misses, axis=1).mean():.2f} pixels",
            f"{correlation:.4f}",
            f"{peak:.2f} GB",
        ]
    )


if __name__ == "__main__":
    main()
