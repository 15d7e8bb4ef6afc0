"""Run each script in examples/, and save its figure beside it. Run it from the project's folder."""

import runpy
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt

if __name__ == "__main__":
    plt.switch_backend("agg")
    for script in sorted(Path("examples").glob("*.py")):
        with patch.object(plt, "show"):
            runpy.run_path(str(script))["figure"].savefig(script.with_suffix(".png"), dpi=80)
