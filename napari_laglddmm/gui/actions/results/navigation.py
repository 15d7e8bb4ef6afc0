"""Going to a position or a frame that deserves a look."""

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_gradient_magnitude

from napari_laglddmm.gui.actions import views
from napari_laglddmm.gui.actions.controller import Controller
from napari_laglddmm.gui.canvas.frames import Frame
from napari_laglddmm.gui.canvas.line_drawings import folded_places
from napari_laglddmm.gui.canvas.scene import THE_MATCH
from napari_laglddmm.gui.layers.slices import (
    centre_if_unseen,
    frame_in_view,
    go_to_frame,
    go_to_index,
)
from napari_laglddmm.gui.state.series import PastSeries
from napari_laglddmm.gui.state.wording import in_plain_words
from napari_laglddmm.images.image import Image, grid_of
from napari_laglddmm.images.pyramids import at_most, grey
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.grids import Grid, apply_affine
from napari_laglddmm.numerics.interpolation.resampling import coarsen, interpolate
from napari_laglddmm.solver.result import Result
from napari_laglddmm.transforms.maps import move_along
from napari_laglddmm.transforms.verdict import GRADES, doubt_field

_DOUBT_CELLS = 2**18
# The layer of doubt is clear below this.
_VISIBLE_DOUBT = 0.2
_FAINTEST_DETAIL = 0.15


def go_to(controller: Controller, position: Array) -> None:
    """Show a position in the reference's world, with a ring around it."""
    viewer, target = controller.viewer, controller.state.scene.target
    if target is None:
        return
    index = np.clip(target.placement.to_data(position).round(), 0, np.array(target.grid.shape) - 1)
    viewer.dims.ndisplay = 2
    go_to_index(viewer, target.placement, index)
    controller.stage.draw(spot=tuple(apply_affine(target.grid.to_world, index).tolist()))
    centre_if_unseen(viewer)


def go_to_doubt(controller: Controller) -> None:
    """Go to a fold, or else to the most doubtful place. In a series, to the next bad frame."""
    state = controller.state
    if past := state.shown_series:
        _go_to_next_doubtful(controller, past)
        return
    if state.run is None or (frame := state.scene.frame) is None:
        return
    position, words = _most_doubtful(frame, state.run.result)
    views.show(controller, THE_MATCH.with_mark("Doubt", True))
    go_to(controller, position)
    controller.say(words)


def show_frame(controller: Controller, past: PastSeries, frame: int) -> None:
    """Go to a frame, and say what its verdict is."""
    go_to_frame(controller.viewer, past.layer, frame)
    verdict = past.result.verdicts[frame]
    unsaid = in_plain_words(" ".join(each for each in verdict.reasons if each not in past.summary))
    controller.say(f"Frame {frame} is graded {verdict.grade}. {unsaid}".strip())


def _go_to_next_doubtful(controller: Controller, past: PastSeries) -> None:
    verdicts, here = past.result.verdicts, frame_in_view(controller.viewer, past.layer)
    if order := sorted(past.doubtful, key=lambda i: -GRADES.index(verdicts[i].grade)):
        following = order.index(here) + 1 if here in order else 0
        show_frame(controller, past, order[following % len(order)])


def _most_doubtful(frame: Frame, result: Result) -> tuple[Array, str]:
    if frame.is_final and len(folds := folded_places(frame)):
        middle = np.linalg.norm(folds - np.median(folds, axis=0), axis=1).argmin()
        return folds[middle], "The ring marks a fold."
    grid = at_most(grid_of(frame.small), _DOUBT_CELLS)
    # The doubt is high where both images are blank or one has ended, but there is nothing to see.
    images = frame.small, frame.previews.reference
    has_detail = np.any([_has_detail(each, grid) for each in images], 0)
    geometry, positions = result.transform.geometry, grid.centres()
    source = geometry.source.in_unit(geometry.unit)
    reached = apply_affine(source.to_index, move_along(geometry.maps, positions))
    is_covered = ((reached > 0) & (reached < np.array(source.shape) - 1)) | np.equal(
        source.shape, 1
    )
    has_detail &= is_covered.all(1).reshape(grid.shape)
    doubt = doubt_field(result.verdict, grid).whole() * has_detail
    # Blurred, so that the middle of a large patch comes before a speck.
    worst = gaussian_filter(doubt, np.array(grid.shape) / 50, mode="constant").argmax()
    if doubt.flat[worst] < _VISIBLE_DOUBT:
        return positions[worst], "Nothing is in doubt. The ring marks the least sure place."
    return positions[worst], "The ring marks the most doubtful place."


def _has_detail(image: Image, grid: Grid) -> Array:
    values = np.nan_to_num(grey(image.data, image.rgb, np.float32))
    fitted = interpolate(coarsen(values, tuple(np.minimum(values.shape, grid.shape))), grid.shape)
    slope = gaussian_gradient_magnitude(fitted, 1)
    return np.asarray(slope > _FAINTEST_DETAIL * np.percentile(slope, 99))
