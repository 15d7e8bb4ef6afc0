"""Save small files with the installed release, and what they do, for tests/promises.

Usage: make_release_fixtures.py FOLDER. Run it once for a release, and never again for that folder.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import ndimage

from napari_laglddmm import (
    Image,
    Settings,
    core,
    load_transform,
    register,
    register_series,
    save_settings,
)

PAPER_PRESETS = ("paper-c-shape", "paper-gaussian", "paper-pet", "paper-brain")


class Quartic(core.Distance):
    def __call__(self, warped: Any, level: Any) -> Any:
        residual = warped - level.reference
        return (level.weight * residual**4).sum() / 4, level.weight * residual**3


def synthetic_pair(shape: tuple[int, ...]) -> tuple[Any, Any]:
    noise = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 2)
    reference, cells = 255 * (noise - noise.min()) / np.ptp(noise), np.indices(shape)
    template = ndimage.map_coordinates(reference, cells + np.sin(cells[::-1] / 7), mode="nearest")
    return template.clip(0, 255).astype(np.uint8), reference.astype(np.uint8)


def save_transforms(folder: Path) -> None:
    oblique = np.array([[2, 0.1, 0, 5], [0, -1, 0.2, 3], [0, 0.2, 1, -4], [0, 0, 0, 1]])
    cases: dict[str, Any] = {
        "2d": ((24, 28), {"spacing": (0.5, 0.7), "unit": "mm"}, {"time_intervals": 2}),
        "3d": ((10, 12, 14), {"affine": oblique, "unit": "um"}, {"regularizer": "curvature"}),
        "with_field": ((24, 28), {}, {}),
        "own_part": ((24, 28), {}, {"distance": Quartic()}),  # Version 3.
        "rigid": ((24, 28), {}, {"motion": "rigid"}),  # Version 3.
        "mass": ((24, 28), {}, {"model": "mass"}),
        "blockwise": ((72, 40), {}, {"blockwise": True, "memory_gb": 0.001, "velocity_shrink": 1}),
    }
    for name, (shape, geometry, options) in cases.items():
        options = {**options, "precision": "float64"} if name == "blockwise" else options
        template, reference = (Image(array, **geometry) for array in synthetic_pair(shape))
        transform = register(template, reference, max_iterations=4, **options).transform
        if name == "with_field":  # Version 2: a field, both ways, and a space of ITK's.
            with TemporaryDirectory() as scratch:
                transform.export_itk(field := Path(scratch, "field.mha"))
                theirs = load_transform(field)
            transform = transform.then(theirs.at(0.5).inverse).then(theirs)
        transform.save(folder / f"{name}.laglddmm")
        cells = np.random.default_rng(1).random((12, len(shape))) * shape
        points = cells @ template.affine[:-1, :-1].T + template.origin
        np.savez_compressed(
            folder / f"{name}.npz",
            template=template.data,
            points=points,
            warped=transform.apply(template.data),
            labels=transform.apply_labels(template.data // 64),
            moved=transform.apply_points(points),
            moved_back=transform.inverse.apply_points(points),
            half_way=transform.at(0.5).apply_points(points),
        )


def save_series(folder: Path) -> None:
    """One of modes, and one of transforms, the last of which are fields. Each has a blank frame."""
    scene, cells = synthetic_pair((24, 28))[1], np.indices((24, 28))
    ways = (cells + t / 6 + 0.3 * np.sin(t) * np.sin(cells[::-1] / 7) for t in range(8))
    frames = np.array([ndimage.map_coordinates(scene, way, mode="nearest") for way in ways])
    frames[2] = 0
    points = np.c_[range(8), np.random.default_rng(1).uniform(2, 10, (8, 2))]
    for mode in ("movie", "chain"):
        options: dict[str, Any] = {"max_iterations": 2, "velocity_shrink": 8}
        series = register_series(Image(frames, (0.5, 0.7), unit="um"), mode=mode, **options)
        series.save(folder / f"{mode}.series")
        np.savez_compressed(
            folder / f"{mode}.npz",
            frames=frames,
            points=points,
            warped=series.apply(frames, dtype=np.uint8),
            moved=series.apply_points(points),
            moved_back=series.inverse.apply_points(points),
            notes=series.notes,
            grades=[verdict.grade for verdict in series.verdicts],
        )


def save_presets(folder: Path) -> None:
    # With stronger values beside these alphas, rounding decides where two iterations end.
    template, reference = (image // 16 for image in synthetic_pair((32, 32)))
    objectives = {}
    for preset in PAPER_PRESETS:
        save_settings(Settings.from_preset(preset), folder / f"{preset}.json")
        result = register(template, reference, preset=preset, precision="float64", max_iterations=2)
        objectives[preset] = result.objective
    limits = Settings(motion="affine", along=1, regularizer="incompressible")  # Version 2.
    save_settings(limits, folder / "limits.json")
    np.savez_compressed(folder / "paper.npz", template=template, reference=reference, **objectives)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    save_transforms(target)
    save_series(target)
    save_presets(target)
