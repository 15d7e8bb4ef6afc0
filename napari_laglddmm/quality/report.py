"""A result's JSON report."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from napari_laglddmm.quality.figures import Figures
from napari_laglddmm.solver.result import Result

FORMAT = "laglddmm-report"


def write_json(
    result: Result, figures: Figures, inputs: dict[str, Any], outputs: dict[str, str], path: Path
) -> None:
    """Write the verdict, the figures, the files, the settings and the history."""
    document = {
        "format": FORMAT,
        "version": 1,
        **asdict(figures),
        "matrix": None if (matrix := result.transform.matrix) is None else matrix.tolist(),
        "inputs": inputs,
        "outputs": outputs,
        "settings": result.settings.model_dump(),
        "history": [asdict(record) for record in result.history],
    }
    path.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")
