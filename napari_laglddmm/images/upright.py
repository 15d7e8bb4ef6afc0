"""How to lay a volume's planes on a page: upright, and as radiologists look at them."""

from dataclasses import dataclass

import numpy as np

from napari_laglddmm.images.image import Image, grid_of, header_of
from napari_laglddmm.numerics.compiled.kernels import Array

# The world's axes run from the first letter to the second: inferior to superior, and so on.
_ENDS = ("IS", "AP", "RL")
_NAMES = ("Axial", "Coronal", "Sagittal")


@dataclass(frozen=True)
class UprightPlane:
    """The planes across the array axis `axis`, with the axes that run down and across the page."""

    name: str
    axis: int | None
    down: int
    across: int
    steps: tuple[int, int] = (1, 1)
    """-1 where that axis is shown reversed."""
    letters: str = ""
    """The body's sides at the top, bottom, left and right, if they are known."""

    def shown(self, plane: Array) -> Array:
        """Return a slice of the array, perhaps with colours, as it lies on the page."""
        ordered = plane.swapaxes(0, 1) if self.down > self.across else plane
        return ordered[:: self.steps[0], :: self.steps[1]]


def upright_planes(image: Image) -> tuple[UprightPlane, ...]:
    """Return a volume's three planes. An oblique one gives those of its own that are nearest."""
    grid = grid_of(image)
    if grid.ndim == 2:
        return (UprightPlane("", None, 0, 1),)
    others = [[other for other in range(3) if other != axis] for axis in range(3)]
    if not header_of(image).is_anatomical:
        return tuple(
            UprightPlane(f"Across axis {axis}", axis, down, across)
            for axis, (down, across) in enumerate(others)
        )
    along = np.argsort(grid.nearest_world_axes()).tolist()
    # The head is at the top, so that axis runs against the page.
    pages = (-1, 1, 1)
    steps = [page * int(np.sign(grid.to_world[i, along[i]])) for i, page in enumerate(pages)]
    ends = [letters[::page] for letters, page in zip(_ENDS, pages, strict=True)]
    return tuple(
        UprightPlane(
            _NAMES[i],
            along[i],
            along[down],
            along[across],
            (steps[down], steps[across]),
            ends[down] + ends[across],
        )
        for i, (down, across) in enumerate(others)
    )
