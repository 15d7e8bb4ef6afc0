"""A velocity made of overlapping blocks on disk, blended as it is read."""

import shutil
import weakref
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.regions import Region, grown, last_axes, shared_region, within


@dataclass(frozen=True)
class Tiling:
    """Blocks of cells that hand over to their neighbours within `ramp` cells of each cut."""

    shape: tuple[int, ...]
    counts: tuple[int, ...]
    ramp: tuple[int, ...]

    def blocks(self) -> list[tuple[int, ...]]:
        return list(product(*map(range, self.counts)))

    def support(self, block: tuple[int, ...]) -> Region:
        """Return the cells in which the block has any weight."""
        core = tuple(slice(*self._cuts(axis)[i]) for axis, i in enumerate(block))
        return grown(core, self.ramp, self.shape)

    def weight(self, block: tuple[int, ...]) -> Array:
        """Return the block's weight on its support. The weights of all blocks sum to 1."""
        weight = np.ones((), np.float32)
        for axis, (i, part) in enumerate(zip(block, self.support(block), strict=True)):
            centres = np.arange(part.start, part.stop) + 0.5
            start, stop = (self._past(centres, cut, axis) for cut in self._cuts(axis)[i])
            weight = np.multiply.outer(weight, (start - stop).astype(np.float32))
        return weight

    def touching(self, region: Region) -> list[tuple[int, ...]]:
        """Return the blocks whose support meets `region`."""
        along = [
            [
                i
                for i, (a, b) in enumerate(self._cuts(axis))
                if a - ramp < part.stop and part.start < b + ramp
            ]
            for axis, (part, ramp) in enumerate(zip(region, self.ramp, strict=True))
        ]
        return list(product(*along))

    def _cuts(self, axis: int) -> list[tuple[int, int]]:
        n, count = self.shape[axis], self.counts[axis]
        return list(pairwise(n * i // count for i in range(count + 1)))

    def _past(self, centres: Array, cut: int, axis: int) -> Array:
        """Rise smoothly from 0 to 1 across a cut. The image's own borders are sharp."""
        if cut in (0, self.shape[axis]):
            return (centres > cut).astype(float)
        return (1 + np.sin(np.pi / 2 * np.clip((centres - cut) / self.ramp[axis], -1, 1))) / 2


class Scratch:
    """A folder that is deleted with the last transform that reads it, in this process only."""

    def __init__(self, path: Path) -> None:
        weakref.finalize(self, shutil.rmtree, path, ignore_errors=True)


@dataclass(frozen=True)
class BlendedVelocity:
    """Reads like an array of `shape`. Each block's file holds its velocity times its weight."""

    folder: Path
    tiling: Tiling
    shape: tuple[int, ...]
    scale: float = 1.0
    owner: Scratch | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32)

    def path(self, block: tuple[int, ...]) -> Path:
        return self.folder / f"block_{'_'.join(map(str, block))}.npy"

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        region = key[2:]
        out = np.zeros(
            self.shape[:2] + tuple(part.stop - part.start for part in region), self.dtype
        )
        for block in self.tiling.touching(region):
            support = self.tiling.support(block)
            shared = shared_region(region, support)
            out[last_axes(within(shared, region))] += np.load(self.path(block), mmap_mode="r")[
                last_axes(within(shared, support))
            ]
        return out * np.float32(self.scale)
