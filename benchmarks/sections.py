"""Sections mode on real volumes that are cut and bent synthetically, beside pystackreg."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import data_folder, print_header, print_row, timed
from matplotlib.figure import Figure
from pystackreg import StackReg
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from napari_laglddmm import read_image, register_series

Map = Callable[[int, Any], Any]
"""Takes a section's number and (n, 2) points."""


def cut(volume: Any) -> tuple[Any, Map]:
    """Return the planes, each rotated, shifted, bent and stained, and the way back."""
    rng, planes = (
        np.random.default_rng(0),
        np.pad(volume / volume.max(), [(0, 0), (20, 20), (20, 20)]),
    )
    shape, count = np.array(planes.shape[1:]), len(planes)
    angles, shifts = rng.uniform(-0.2, 0.2, count), rng.uniform(-10, 10, (count, 2))
    nodes = [np.linspace(0, n - 1, 6) for n in shape]
    bends = [
        [RectBivariateSpline(*nodes, v) for v in own]
        for own in rng.normal(0, 1.5, (count, 2, 6, 6))
    ]

    def truth(section: int, points: Any) -> Any:
        rotated = (points - shape / 2) @ [1, 1j] * np.exp(1j * angles[section])
        bend = np.transpose([each.ev(*points.T) for each in bends[section]])
        return np.transpose([rotated.real, rotated.imag]) + shape / 2 + shifts[section] + bend

    cells = np.argwhere(np.ones(shape))
    seen = (ndimage.map_coordinates(p, truth(i, cells).T, order=1) for i, p in enumerate(planes))
    stained = np.reshape([each ** rng.uniform(0.7, 1.4) for each in seen], planes.shape)
    return (stained + rng.normal(0, 0.01, planes.shape)).astype(np.float32), truth


def errors(to_section: Map, truth: Map, shape: tuple[int, ...]) -> tuple[float, float]:
    """Return the jitter and the distortion. No method can know a steady shear or twist."""
    points = (0.32 + 0.36 * np.argwhere(np.ones((12, 12))) / 11) * shape[1:]
    places = np.array([truth(i, to_section(i, points)) @ [1, 1j] for i in range(shape[0])])
    centred, middles = (points - points.mean(0)) @ [1, 1j], places.mean(1)
    twists = np.unwrap(np.angle(places @ centred.conj()))
    middle, twist = (
        np.polyval(np.polyfit(range(shape[0]), each, 1), range(shape[0]))[:, None]
        for each in (middles, twists)
    )
    distortion = np.abs(places - middle - np.exp(1j * twist) * centred).mean()
    return float(np.abs(np.diff(places, 2, axis=0)).mean() / 2), float(distortion)


def by_us(stack: Any, mode: str) -> Map:
    transforms = register_series(stack, mode=mode).transforms
    return lambda section, points: transforms[section].inverse.apply_points(points)


def by_stackreg(stack: Any) -> Map:
    matrices = StackReg(StackReg.RIGID_BODY).register_stack(stack, reference="previous")
    return lambda i, points: (points[:, ::-1] @ matrices[i, :2, :2].T + matrices[i, :2, 2])[:, ::-1]


def compare(name: str, volume: Any, panels: Any) -> None:
    stack, truth = cut(volume)
    methods: dict[str, Callable[[], Map]] = {
        "None": lambda: lambda _, points: points,
        "pystackreg, rigid": lambda: by_stackreg(stack),
        "Chain": lambda: by_us(stack, "chain"),
        "Sections": lambda: by_us(stack, "sections"),
    }
    row = np.column_stack([np.full(stack.shape[2], stack.shape[1] / 2), range(stack.shape[2])])
    for panel, (method, run) in zip(panels, methods.items(), strict=True):
        found, seconds = timed(run)
        figures = (f"{each:.2f}" for each in errors(found, truth, stack.shape))
        print_row([name, method, *figures, f"{seconds:.0f}"])
        side = [ndimage.map_coordinates(p, found(i, row).T, order=1) for i, p in enumerate(stack)]
        panel.imshow(side, cmap="gray", aspect="auto", interpolation="nearest")
        panel.set_title(f"{name}: {method}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="where to draw the volumes from the side")
    picture, page = parser.parse_args().picture, Figure(figsize=(16, 6), layout="constrained")
    brain = read_image(data_folder() / "brain/full/na01.nii.gz").data.T[90:150:2]
    fly = [read_image(each).data for each in sorted((data_folder() / "em_sections").glob("*.png"))]
    by_us(brain[:2], "sections")  # Loads the kernels.
    print_header("Volume", "Method", "Jitter (px)", "Distortion (px)", "Seconds")
    for label, values, axes in zip(
        ("Brain", "Fly"), (brain, fly), page.subplots(2, 4), strict=True
    ):
        compare(label, np.array(values, float), axes)
    if picture:
        page.savefig(picture)
