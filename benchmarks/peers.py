"""greedy, ANTs and DIPY on a pair of files. Each is timed from images in memory to warped image."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import SimpleITK
from common import timed
from dask.system import CPU_COUNT

# Seconds, and for each reference voxel the template index that it comes from, as (3, z, y, x).
Outcome = tuple[float, Any]


def _indices(field: Any) -> Any:
    """Turn an ITK displacement field into indices. Template and reference share their grid."""
    to_index = np.linalg.inv(np.reshape(field.GetDirection(), (3, 3)) * field.GetSpacing())
    moves = np.einsum("ij,zyxj->izyx", to_index, SimpleITK.GetArrayFromImage(field))[::-1]
    return (np.indices(moves.shape[1:]) + moves).astype(np.float32)


def greedy(template: Path, reference: Path) -> Outcome:
    from picsl_greedy import Greedy3D

    moving, fixed = (
        SimpleITK.ReadImage(path, SimpleITK.sitkFloat32) for path in (template, reference)
    )
    tool, common = Greedy3D(), f"-float -threads {CPU_COUNT} -V 0"

    def run() -> None:
        options = "-m NCC 2x2x2 -n 100x50x20 -s 1.2vox 0.5vox"
        tool.execute(
            f"{common} -i fixed moving {options} -o warp", fixed=fixed, moving=moving, warp=None
        )
        tool.execute(f"{common} -rf fixed -rm moving warped -r warp", warped=None)

    return timed(run)[1], _indices(tool["warp"])


def ants(template: Path, reference: Path, **options: Any) -> Outcome:
    import ants as antspy

    moving, fixed = (antspy.image_read(str(path)) for path in (template, reference))
    with TemporaryDirectory() as folder:
        found, seconds = timed(
            lambda: antspy.registration(fixed, moving, "SyN", outprefix=f"{folder}/", **options)
        )
        field = antspy.apply_transforms(
            fixed, moving, found["fwdtransforms"], compose=f"{folder}/whole"
        )
        return seconds, _indices(SimpleITK.ReadImage(field))


def ants_cc(template: Path, reference: Path) -> Outcome:
    return ants(template, reference, syn_metric="CC", syn_sampling=2, reg_iterations=(100, 70, 20))


def dipy(template: Path, reference: Path) -> Outcome:
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    moving, fixed = (
        SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path, SimpleITK.sitkFloat32))
        for path in (template, reference)
    )

    def run() -> Any:
        tool = SymmetricDiffeomorphicRegistration(CCMetric(3, radius=2), level_iters=[100, 50, 10])
        tool.verbosity = 0
        mapping = tool.optimize(fixed, moving)
        mapping.transform(moving)
        return mapping

    mapping, seconds = timed(run)
    return seconds, np.indices(fixed.shape) + np.moveaxis(mapping.get_forward_field(), -1, 0)
