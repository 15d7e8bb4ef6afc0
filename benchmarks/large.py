"""A synthetic uint16 pair on disk with a known warp: registered, and written at full resolution."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask.array as da
import numpy as np
from common import in_fresh_process, print_header, print_row, timed
from scipy import ndimage

from napari_laglddmm import Image, Settings, read_image, register, write_image
from napari_laglddmm.numerics.grids import Grid, affine_matrix
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.solver.memory import gigabytes_needed

PATTERN = ndimage.gaussian_filter(np.random.default_rng(0).random((128,) * 3, np.float32), 1.0)
PATTERN = (PATTERN - PATTERN.min()) * (4000 / np.ptp(PATTERN))


def warp(points: Any, side: int) -> Any:
    """Return where points of the template lie in the reference."""
    return points + side / 80 * np.sin(np.roll(points, 1, axis=-1) * (2 * np.pi / side))


def block(side: int, warped: bool, block_info: Any = None) -> Any:
    (low, high) = np.transpose(block_info[None]["array-location"])
    points = Grid(tuple(high - low), affine_matrix(np.ones(3), low)).points(np.eye(4), np.float32)
    if warped:
        points[:, :3] = warp(points[:, :3], side)
    points *= len(PATTERN) / side
    return sample_linear(PATTERN, points).astype(np.uint16).reshape(high - low)


def make_pair(side: int, folder: Path) -> None:
    chunks = da.core.normalize_chunks(128, (side,) * 3)
    for name, warped in (("template", True), ("reference", False)):
        write_image(
            da.map_blocks(block, side, warped, chunks=chunks, dtype=np.uint16),
            folder / f"{name}.ome.zarr",
        )


def register_and_write(side: int, folder: Path) -> list[str]:
    template, reference = (
        read_image(folder / f"{name}.ome.zarr") for name in ("template", "reference")
    )
    register(PATTERN[:24, :24, :24], PATTERN[1:25, :24, :24]).warped  # noqa: B018  Loads the kernels.
    result, solving = timed(lambda: register(template, reference))
    _, writing = timed(
        lambda: write_image(
            result.transform.apply(template, dtype=np.uint16), folder / "warped.ome.zarr"
        )
    )
    points = np.random.default_rng(0).uniform(0.1 * side, 0.9 * side, (2000, 3))
    error = np.linalg.norm(
        result.transform.apply_points(points) - warp(points, side), axis=1
    ).mean()
    middle = (slice(side // 2, side // 2 + 100),) * 3
    written = (
        np.ravel(image.data[middle].compute())
        for image in (read_image(folder / "warped.ome.zarr"), reference)
    )
    level = result.history[-1].shape
    return [
        f"{level[0]}³",
        f"{solving:.0f} s",
        f"{writing:.0f} s",
        f"{error:.2f} voxels",
        f"{np.corrcoef(*written)[0, 1]:.4f}",
    ]


def solve_in_memory(side: int, options: dict[str, Any]) -> None:
    image = ndimage.zoom(PATTERN, side / len(PATTERN), order=1)
    register(Image(np.roll(image, 1, 0)), image, memory_gb=100, **options)


def memory_formula() -> None:
    print_header("192³ in memory", "Estimate", "Peak above a 32³ run")
    floor = in_fresh_process(solve_in_memory, 32, {})[1]
    for options in (
        {},
        {"model": "mass"},
        {"velocity_shrink": 1},
        {"time_intervals": 2},
        {"distance": "mi"},
        {"distance": "ngf"},
    ):
        peak = in_fresh_process(solve_in_memory, 192, options)[1]
        print_row(
            [
                options,
                f"{gigabytes_needed((192,) * 3, Settings(**options)):.2f} GB",
                f"{peak - floor:.2f} GB",
            ]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[475, 1024])
    parser.add_argument("--formula", action="store_true", help="instead, check the memory estimate")
    arguments = parser.parse_args()
    if arguments.formula:
        memory_formula()
        return
    print_header(
        "Size",
        "Registered at",
        "Registering",
        "Writing",
        "Mean error",
        "Correlation",
        "Peak memory",
    )
    for side in arguments.sides:
        with TemporaryDirectory() as folder:
            in_fresh_process(make_pair, side, Path(folder))
            cells, peak = in_fresh_process(register_and_write, side, Path(folder))
        print_row([f"{side}³", *cells, f"{peak:.2f} GB"])


if __name__ == "__main__":
    main()
