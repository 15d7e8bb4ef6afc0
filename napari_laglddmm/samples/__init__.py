"""Internal. The demo images, each with settings that suit it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from napari_laglddmm.images.image import Image
from napari_laglddmm.samples import cardiac, mouse, sections, shapes


@dataclass(frozen=True)
class Sample:
    """`make` returns a template and a reference, or one series."""

    title: str
    name: str
    watch: str
    settings: dict[str, Any]
    make: Callable[[], tuple[Image, ...]]


SAMPLES = {
    "c_shape": Sample(
        "Disc and C (synthetic)",
        "C-shape",
        "Click Register, and watch the grid pour into the opening as the disc becomes a C.",
        {
            "distance": "ssd",
            "prealign": "none",
            "alpha": 0.002,
            "time_intervals": 2,
            "time_steps": 10,
            "levels": 4,
            "jacobian_bound": 20.0,
            "max_iterations": 500,
            "tolerance": 3e-5,
        },
        shapes.c_shape,
    ),
    "gaussian": Sample(
        "Gaussian rings of equal mass (synthetic)",
        "Rings",
        "The ring shrinks and gets brighter, because its mass is kept. Switch the model to "
        "intensity and it can shrink, but never brighten.",
        {"model": "mass"},
        shapes.gaussian_rings,
    ),
    "cardiac_pet": Sample(
        "Cardiac PET pair (synthetic)",
        "Cardiac PET",
        "The contracted ventricle opens out, and its wall dims as the activity spreads. Switch the "
        "model to intensity and watch the total in the verdict go wrong.",
        {"model": "mass", "alpha": 0.01},
        cardiac.pair,
    ),
    "gated_pet": Sample(
        "Cardiac PET, 8 gates (synthetic)",
        "Gated PET",
        "Drag the first slider to see the heart beat, then click Register. "
        "The corrected sum is as sharp as one gate and as smooth as eight.",
        {"model": "mass", "alpha": 0.1},
        partial(cardiac.series, cardiac.FEW_COUNTS),
    ),
    "sections": Sample(
        "Serial sections (synthetic)",
        "Sections",
        "Drag the slider: each section lies differently. Click Register, and see them from "
        "the side. A chain morphs each into the first, so the bulb becomes a tube. Sections mode "
        "keeps its shape.",
        {},
        sections.stack,
    ),
    "mouse_pet": Sample(
        "Mouse heart PET (download)",
        "Mouse PET",
        f"The paper's real pair, systole onto diastole, with its activity kept. {mouse.CREDIT}",
        {"model": "mass"},
        mouse.pair,
    ),
}
