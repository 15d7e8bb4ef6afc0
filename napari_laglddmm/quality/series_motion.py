"""Each frame's motion in a few numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from napari_laglddmm.io.tables import write_table
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.linear import plane_angles
from napari_laglddmm.transforms.maps import move_along
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import Verdict

_POINTS_A_SIDE = {2: 8, 3: 5}


@dataclass(frozen=True, eq=False)
class Motion:
    """The rigid motion that is nearest to each frame's way from the reference, in its `unit`."""

    shifts: dict[str, Array]
    """How far the scene's middle has moved, by column name."""
    angles: dict[str, Array]
    """In degrees. "angle_yx" turns the y axis toward the x axis. A plane has only that one."""
    bends: Array
    """The root mean square of what the rigid motion leaves."""
    unit: str

    @classmethod
    def of(cls, transforms: Sequence[Transform]) -> "Motion":
        first = transforms[0].geometry
        grid, ndim = first.target.grid, first.target.grid.ndim
        starts = grid.resized([_POINTS_A_SIDE[ndim]] * ndim).centres()
        ends = np.empty((len(transforms), *starts.shape))
        for frame, transform in enumerate(transforms):
            ends[frame] = move_along(transform.geometry.maps, starts)
        shifts = ends.mean(1) - grid.centre
        ends -= ends.mean(1, keepdims=True)
        left, _, right = np.linalg.svd(ends.transpose(0, 2, 1) @ (starts - grid.centre))
        rotations, letters = left @ right, "zyx"[-ndim:]
        ends -= (starts - grid.centre) @ rotations.transpose(0, 2, 1)
        rotations[:, -1] *= np.linalg.det(rotations)[:, None]  # A flip is neither angle nor bend.
        planes = ["angle"] if ndim == 2 else [f"angle_{a}{b}" for a, b in combinations(letters, 2)]
        return cls(
            dict(zip((f"shift_{letter}" for letter in letters), shifts.T, strict=True)),
            dict(zip(planes, plane_angles(rotations).T, strict=True)),
            np.sqrt(np.einsum("npi,npi->n", ends, ends) / len(starts)),
            first.unit or first.target.length_name,
        )


def times_of(facts: Facts, count: int) -> tuple[str, Array] | None:
    """Return the column name and each frame's time, if the file gave an interval."""
    timing = facts.timing
    if timing is None:
        return None
    return "_".join(
        filter(None, ["time", timing.unit])
    ), timing.offset + timing.interval * np.arange(count)


def write_motion_table(
    motion: Motion, verdicts: Sequence[Verdict], facts: Facts, path: Path
) -> None:
    count = len(verdicts)
    numbers = dict(filter(None, [times_of(facts, count)]))
    numbers |= {**motion.shifts, **motion.angles, "bend": motion.bends}
    numbers |= {} if facts.scores is None else {"score": facts.scores}
    columns = {
        "frame": range(count),
        **{name: (values.round(9) + 0.0).tolist() for name, values in numbers.items()},
        "unit": [motion.unit] * count,
        "grade": [each.grade for each in verdicts],
        "codes": [" ".join(each.codes) for each in verdicts],
    }
    write_table(columns, zip(*columns.values(), strict=True), path)
