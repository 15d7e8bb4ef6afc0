"""The presets: each is the settings that differ from the defaults."""

from typing import Any

_PAPER: dict[str, Any] = {
    "scheme": "paper",
    "normalize": False,
    "prealign": "none",
    "distance": "ssd",
    "optimizer": "gauss-newton",
    "image_model": "linear",
    "velocity_shrink": 1,
    "levels": 3,
    "time_steps": 2,
    "max_iterations": 40,
}
PRESETS: dict[str, dict[str, Any]] = {
    "fast": {"max_iterations": 20},
    "default": {},
    "accurate": {
        "velocity_shrink": 1,
        "max_iterations": 75,
        "jacobian_bound": 25.0,
        "tolerance": 3e-4,
    },
    "paper-c-shape": {
        **_PAPER,
        "image_model": "spline",
        "padding": 0.5,
        "alpha": 400.0,
        "tolerance": 1e-5,
    },
    "paper-gaussian": {
        **_PAPER,
        "model": "mass",
        "levels": 4,
        "padding": 0.04,
        "alpha": 1000.0,
        "time_steps": 1,
    },
    "paper-pet": {**_PAPER, "model": "mass", "time_intervals": 1, "alpha": 100.0},
    "paper-brain": {
        **_PAPER,
        "padding": 0.05,
        "time_intervals": 1,
        "time_steps": 4,
        "alpha": 300.0,
        "tolerance": 5e-3,
    },
}
