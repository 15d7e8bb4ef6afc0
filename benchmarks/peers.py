"""greedy, ANTs, elastix and DIPY on two SimpleITK images.

Each is timed from images in memory to the warped image, and gives its whole map as ITK's field.
"""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import SimpleITK
from common import timed
from dask.system import CPU_COUNT

SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)  # It lists each note that it cannot write.

Peer = Callable[..., tuple[float, Any]]
# Seconds, and for each reference voxel the template index that it comes from, as (3, z, y, x).
Outcome = tuple[float, Any]


def on_brains(peer: Peer, template: Path, reference: Path, **options: Any) -> Outcome:
    """Run a peer on two files that share their grid."""
    images = (SimpleITK.ReadImage(path, SimpleITK.sitkFloat32) for path in (template, reference))
    seconds, field = peer(*images, **options)
    to_index = np.linalg.inv(np.reshape(field.GetDirection(), (3, 3)) * field.GetSpacing())
    moves = np.einsum("ij,zyxj->izyx", to_index, SimpleITK.GetArrayFromImage(field))[::-1]
    return seconds, (np.indices(moves.shape[1:]) + moves).astype(np.float32)


def greedy(
    moving: Any,
    fixed: Any,
    metric: str = "NCC",
    smoothing: str = "-s 1.2vox 0.5vox",
    affine: str | None = None,
    radius: int = 2,
    levels: int = 3,
) -> tuple[float, Any]:
    """`affine` holds the options of an affine stage, if there is to be one."""
    from picsl_greedy import Greedy2D, Greedy3D

    ndim, common = fixed.GetDimension(), f"-float -threads {CPU_COUNT} -V 0"
    tool = Greedy2D() if ndim == 2 else Greedy3D()
    metric += " " + "x".join([str(radius)] * ndim) if metric == "NCC" else ""
    # It refuses a level that is thinner than its window.
    fitting = int(np.log2(min(*fixed.GetSize(), *moving.GetSize()) / (2 * radius + 1))) + 1
    counts = [100, 100, 100, 50, 20][-min(levels, fitting) :] if fitting > 1 else [100]
    match = f"{common} -i fixed moving -n {'x'.join(map(str, counts))}"
    start, chain = ("-it affine", "warp affine") if affine else ("", "warp")

    def run() -> None:
        images = {"fixed": fixed, "moving": moving}
        if affine:
            tool.execute(f"{match} -m {metric} -a {affine} -o affine", **images, affine=None)
        tool.execute(f"{match} -m {metric} {start} {smoothing} -o warp", **images, warp=None)
        tool.execute(f"{common} -rf fixed -rm moving warped -r {chain}", warped=None)

    seconds = timed(run)[1]
    if affine:
        tool.execute(f"{common} -rf fixed -r {chain} -rc whole", whole=None)
    return seconds, tool["whole" if affine else "warp"]


def ants(moving: Any, fixed: Any, **options: Any) -> tuple[float, Any]:
    import ants as antspy

    with TemporaryDirectory() as folder:
        images = [antspy.image_read(path) for path in _written(folder, fixed, moving)]
        found, seconds = timed(
            lambda: antspy.registration(*images, "SyN", outprefix=f"{folder}/out", **options)
        )
        field = antspy.apply_transforms(*images, found["fwdtransforms"], compose=f"{folder}/whole")
        return seconds, SimpleITK.ReadImage(field)


def elastix(moving: Any, fixed: Any, **changes: Any) -> tuple[float, Any]:
    """Run its default affine and B-spline maps, the second with some changes."""
    import itk

    maps = itk.ParameterObject.New()
    for name, changed in (
        ("affine", {"AutomaticTransformInitialization": "true"}),
        ("bspline", changes),
    ):
        values = dict(maps.GetDefaultParameterMap(name))
        if "FinalGridSpacingInVoxels" in changed:
            del values["FinalGridSpacingInPhysicalUnits"]
        maps.AddParameterMap(values | {key: str(value).split() for key, value in changed.items()})
    with TemporaryDirectory() as folder:
        images = [itk.imread(path, itk.F) for path in _written(folder, fixed, moving)]
        register = itk.elastix_registration_method  # Looking it up loads the library.
        (_, found), seconds = timed(lambda: register(*images, parameter_object=maps))
        field = itk.transformix_deformation_field(images[1], found, output_directory=folder)
        itk.imwrite(field, f"{folder}/field.mha")
        return seconds, SimpleITK.ReadImage(f"{folder}/field.mha")


def dipy(moving: Any, fixed: Any) -> tuple[float, Any]:
    """For two images on one grid."""
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    arrays = [SimpleITK.GetArrayFromImage(image) for image in (fixed, moving)]

    def run() -> Any:
        tool = SymmetricDiffeomorphicRegistration(CCMetric(3, radius=2), level_iters=[100, 50, 10])
        tool.verbosity = 0
        mapping = tool.optimize(*arrays)
        mapping.transform(arrays[1])
        return mapping

    mapping, seconds = timed(run)
    to_world = np.reshape(fixed.GetDirection(), (3, 3)) * fixed.GetSpacing()
    field = SimpleITK.GetImageFromArray(mapping.get_forward_field()[..., ::-1] @ to_world.T, True)
    field.CopyInformation(fixed)
    return seconds, field


def _written(folder: str, *images: Any) -> list[str]:
    paths = [f"{folder}/input_{number}.mha" for number in range(len(images))]
    for image, path in zip(images, paths, strict=True):
        SimpleITK.WriteImage(image, path)
    return paths
