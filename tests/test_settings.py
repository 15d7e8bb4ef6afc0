"""Settings that cannot be used are named."""

import numpy as np
import pytest
from helpers import texture

from napari_laglddmm import InputError, register


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be a number from 1e-09 .* or 'auto', not -1"),
        ({"alpha": float("nan")}, "alpha must be"),
        ({"regulariser": "curvature"}, "Did you mean 'regularizer'"),
        ({"model": "volume"}, "'intensity' or 'mass'"),
        ({"preset": "best"}, "Choose from fast"),
        ({"distance": "mi", "normalize": False}, "needs normalize=True"),
        ({"template_landmarks": [[1, 2]]}, "come in pairs"),
        ({"reference_mask": np.ones((3, 3))}, r"mask has shape \(3, 3\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        register(texture((16, 16)), texture((16, 16), 1), **options)
