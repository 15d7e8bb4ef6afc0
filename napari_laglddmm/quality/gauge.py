"""One measure of the mismatch for a whole run. The objective is another on every level."""

from dataclasses import replace

import numpy as np

from napari_laglddmm.images.image import Image, grid_of, with_data
from napari_laglddmm.images.intensities import IntensityScale, robust_range, shared_if_alike
from napari_laglddmm.images.pyramids import small_copy
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.distances import distance_class
from napari_laglddmm.solver.models import model_of
from napari_laglddmm.solver.result import Result, masks_of
from napari_laglddmm.transforms.fields import jacobian_field
from napari_laglddmm.transforms.geometry import Geometry, warp_image

_CELLS = 2**20


class MismatchGauge:
    """Measures a run's results by its own distance, always on the same small copies of the pair."""

    def __init__(self, first: Result) -> None:
        self._model, geometry = model_of(first.settings), first.transform.geometry
        template, reference = (small_copy(i, _CELLS) for i in (first.template, first.reference))
        self._grid, counted = grid_of(reference), np.isfinite(reference.data)
        unmoved = replace(geometry, maps=())
        ways = geometry, replace(unmoved, source=geometry.target)
        for mask, way in zip(masks_of(first), ways, strict=True):
            if mask is not None:
                small = small_copy(mask, _CELLS)
                counted &= warp_image(way, small, "linear", 0, onto=self._grid).data > 0.5
        fixed, moving = _range(reference), _range(template)
        ranges = shared_if_alike(fixed, self._model.warped_range(moving, fixed))
        fixed_values, moving_values = (
            IntensityScale(low, high - low or 1.0, self._model.value_limits).apply(
                np.nan_to_num(image.data, nan=low)
            )
            for image, (low, high) in zip((reference, template), ranges, strict=True)
        )
        self._template = with_data(template, moving_values)
        self._distance = distance_class(first.settings.distance)(
            fixed_values.squeeze(),
            counted.squeeze().astype(np.float32),
            self._grid.spacing[np.array(self._grid.shape) > 1],
            self._warped(geometry),
        )
        self._at_start = max(self._distance(self._warped(g)).value for g in (unmoved, geometry))

    def share_left(self, result: Result) -> float:
        """Return the mismatch as a share of that at the start."""
        left = self._distance(self._warped(result.transform.geometry)).value
        return left / self._at_start if self._at_start > 0 else 0.0

    def _warped(self, geometry: Geometry) -> Array:
        fill = self._model.outside_value
        values: Array = warp_image(geometry, self._template, "linear", fill, onto=self._grid).data
        if self._model.keeps_total:
            values = values * jacobian_field(geometry.maps, self._grid).whole()
        return values.squeeze()


def _range(image: Image) -> tuple[float, float]:
    finite = image.data[np.isfinite(image.data)]
    return robust_range(finite) if finite.size else (0.0, 1.0)
