"""The user's bound on the Jacobian, and the search for the alpha that keeps it."""

import math
from dataclasses import dataclass

from napari_laglddmm.numerics.jacobian import Determinants

# A pre-alignment that breaks the bound by itself still leaves the flow some room.
_MOST_USED_BY_PREALIGNMENT = 0.9
_WELL_WITHIN = 0.85
_PATIENCE = 3
_STIFFEN, _RELAX = 1.6, 1.3


@dataclass(frozen=True)
class JacobianBound:
    """The whole map's determinant, the flow's times `affine`, must lie in [1 / factor, factor]."""

    factor: float
    affine: float

    def limits(self, share: float = 1.0) -> tuple[float, float]:
        """Return the flow's least and greatest determinant at a logarithmic share of the bound."""
        room = math.log(self.factor)
        used = min(
            max(math.log(self.affine) / room, -_MOST_USED_BY_PREALIGNMENT),
            _MOST_USED_BY_PREALIGNMENT,
        )
        return self.factor ** (-share * (1 + used)), self.factor ** (share * (1 - used))

    def holds(self, flow: Determinants, share: float = 1.0) -> bool:
        """Tell whether a flow keeps within a share of the bound."""
        low, high = self.limits(share)
        return not flow.folds and low <= flow.low and flow.high <= high


class AlphaSearch:
    """Keeps alpha as weak as the bound allows, while the descent goes on."""

    def __init__(self, bound: JacobianBound, weakest: float) -> None:
        self._bound, self._weakest = bound, weakest
        self._outside = self._clear = 0

    def next_alpha(self, alpha: float, flow: Determinants, settled: bool) -> float:
        """Return the alpha to go on with. `settled` says that the descent would otherwise end."""
        self._outside = 0 if self._bound.holds(flow) else self._outside + 1
        self._clear = self._clear + 1 if self._bound.holds(flow, _WELL_WITHIN) else 0
        # One step may overshoot, and the volume penalty then draws it back unaided.
        if self._outside >= (1 if settled else _PATIENCE):
            self._outside = 0
            return alpha * _STIFFEN
        if self._clear >= (1 if settled else _PATIENCE):
            self._clear = 0
            return max(alpha / _RELAX, self._weakest)
        return alpha
