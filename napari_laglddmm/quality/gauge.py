"""One measure of the mismatch for a whole run. The objective is another on every level."""

from dataclasses import replace

from napari_laglddmm.images.pyramids import small_copy
from napari_laglddmm.quality.figures import compare, mismatch_removed
from napari_laglddmm.solver.result import Result, masks_of

_CELLS = 2**20


class MismatchGauge:
    """Measures a run's results as its figures do, but on small copies of the pair."""

    def __init__(self, first: Result) -> None:
        self._template = small_copy(first.template, _CELLS)
        self._reference = small_copy(first.reference, _CELLS)
        self._masks = tuple(None if m is None else small_copy(m, _CELLS) for m in masks_of(first))

    def share_left(self, result: Result) -> float:
        """Return the mismatch as a share of that before registration."""
        small = replace(
            result, template=self._template, reference=self._reference, _masks=self._masks
        )
        return 1 - mismatch_removed(small, compare(small))
