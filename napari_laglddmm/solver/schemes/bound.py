"""The user's bound on the Jacobian."""

import math
from dataclasses import dataclass

from napari_laglddmm.numerics.flow.jacobian import Determinants

# The pre-alignment counts for at most this share of the bound, in logarithms.
_MOST_USED_BY_PREALIGNMENT = 0.9


@dataclass(frozen=True)
class JacobianBound:
    """The whole map's determinant, the flow's times `affine`, must lie in [1 / factor, factor]."""

    factor: float
    affine: float

    def limits(self, share: float = 1.0) -> tuple[float, float]:
        """Return the flow's least and greatest determinant at a logarithmic share of the bound."""
        used = math.log(self.affine) / math.log(self.factor)
        used = min(max(used, -_MOST_USED_BY_PREALIGNMENT), _MOST_USED_BY_PREALIGNMENT)
        return self.factor ** (-share * (1 + used)), self.factor ** (share * (1 - used))

    def holds(self, flow: Determinants) -> bool:
        low, high = self.limits()
        return not flow.folds and low <= flow.low and flow.high <= high
