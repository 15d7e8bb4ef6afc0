"""Pictures of a whole series, each as tiles under the name of its button."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.gui.canvas.frames import SOURCE_CELLS
from napari_laglddmm.gui.canvas.scene import Tile
from napari_laglddmm.gui.layers.placement import Placement
from napari_laglddmm.gui.state.series import SeriesInputs
from napari_laglddmm.images.image import Image, computed, grid_of, with_data
from napari_laglddmm.images.intensities import robust_range
from napari_laglddmm.images.space import Space
from napari_laglddmm.jobs.series.output.summary import side_views
from napari_laglddmm.jobs.series.result import SeriesResult, facts_of

BEFORE_AND_AFTER, SUMS = ("Before and after", "Sums")


def before_and_after(
    inputs: SeriesInputs, series: SeriesResult, warped: Image, chain: SeriesResult | None
) -> dict[str, tuple[Tile, ...]]:
    """Return the frames side by side, and under each a cut across them all."""
    before, after = side_views(series, inputs.channel).values()
    kind = "Side" if facts_of(series).are_sections else "One row in time"
    cuts = {f"{kind}, before": before}
    if chain:
        cuts["Side, chain"] = [*side_views(chain, inputs.channel, series).values()][-1]
    cuts["Side, sections" if chain else f"{kind}, after"] = after
    scale = {"contrast_limits": robust_range(np.nan_to_num(after.data))}
    look = {k: v for k, v in inputs.sources[0][2].items() if k not in ("blending", "opacity")}
    moved = Tile("After", (0, 0), warped, look=look, leading=inputs.leading)
    tiles = [replace(moved, caption="Before", cell=(0, -1), image=inputs.stack), moved]
    for i, (caption, cut) in enumerate(cuts.items()):
        cell = (1, i - len(cuts) / 2)
        tiles.append(Tile(caption, cell, cut, Placement.showing(Space.of(cut)), scale))
    return {BEFORE_AND_AFTER: tuple(tiles)}


def of_sums(series: SeriesResult) -> dict[str, tuple[Tile, ...]]:
    """Return one frame, the plain sum and the corrected sum, per frame and on one grey scale."""
    stack, count = series.stack, len(series.transforms)
    if len(stack.stack_axes) > 1 or stack.rgb or grid_of(stack).size > SOURCE_CELLS:
        return {}
    pictures = {
        "One gate: noisy": stack.frame(facts_of(series).reference or 0).data,
        "Plain sum: blurred": stack.data.mean(0, dtype=np.float32),
        "Corrected sum: sharp": series.sum.data / count,
    }
    images = {caption: with_data(series.sum, computed(data)) for caption, data in pictures.items()}
    look = {"contrast_limits": robust_range(np.nan_to_num([*images.values()][-1].data))}
    placed = zip(images.items(), ((0, 0), (1, -0.5), (1, 0.5)), strict=True)
    return {SUMS: tuple(Tile(caption, cell, image, look=look) for (caption, image), cell in placed)}
