"""Rigid registration of brains, within and across contrasts, beside SimpleITK and greedy.

Each template is a real brain moved by a known, synthetic rigid motion, with noise of its own. The
error is the mean over the head, in millimetres. All three read the same files and return a matrix.
Each time is the median of three.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from common import data_folder, print_header, print_row, timed
from picsl_greedy import Greedy3D

from napari_laglddmm import read_image, register

# Radians about each axis, and millimetres along each.
MOTIONS = ((0.05, -0.03, 0.08, 4, -3, 2), (-0.2, 0.12, 0.1, -8, 6, 10), (0.01, 0, -0.015, 1, 0, 1))
RAS = np.diag([-1.0, -1, 1, 1])


def other_contrast(values: Any) -> Any:
    """A synthetic T2: fluid is brightest, and grey matter is brighter than white."""
    return np.interp(values, [0, 0.08, 0.25, 0.6, 0.9, 1.2], [0, 0, 1, 0.6, 0.3, 0.25])


def make_pair(folder: Path, motion: Any, is_across: bool) -> tuple[Any, Any]:
    """Write both images. Return the true map from the reference, and points within the head."""
    brain = sitk.ReadImage(data_folder() / "brain" / "na01.nii.gz", sitk.sitkFloat32)
    values = sitk.GetArrayFromImage(brain)
    values /= np.quantile(values, 0.999)
    centre = brain.TransformContinuousIndexToPhysicalPoint([n / 2 for n in brain.GetSize()])
    truth, rng = sitk.Euler3DTransform(centre, *motion[:3], motion[3:]), np.random.default_rng(0)
    for name, seen, way in (
        ("reference", values, sitk.Euler3DTransform()),
        ("template", other_contrast(values) if is_across else values, truth.GetInverse()),
    ):
        image = sitk.GetImageFromArray(seen.astype("f4"))
        image.CopyInformation(brain)
        moved = sitk.GetArrayFromImage(sitk.Resample(image, way, sitk.sitkBSpline))
        image = sitk.GetImageFromArray(
            np.abs(moved + rng.normal(0, 0.02, moved.shape)).astype("f4")
        )
        image.CopyInformation(brain)
        sitk.WriteImage(image, folder / f"{name}.nii")
    inside = np.argwhere(values > 0.2)[::500, ::-1].tolist()
    return truth, [brain.TransformIndexToPhysicalPoint(index) for index in inside]


def ours(folder: Path, _: bool) -> Any:
    template, reference = (read_image(folder / f"{n}.nii") for n in ("template", "reference"))
    register(template, reference, motion="rigid").transform.export_itk(folder / "ours.tfm")
    return sitk.ReadTransform(folder / "ours.tfm")


def by_simpleitk(folder: Path, is_across: bool) -> Any:
    """The recipe of its tutorials: three levels, and a tenth of the voxels."""
    moving, fixed = (sitk.ReadImage(folder / f"{n}.nii") for n in ("template", "reference"))
    method = sitk.ImageRegistrationMethod()
    if is_across:
        method.SetMetricAsMattesMutualInformation(50)
    else:
        method.SetMetricAsMeanSquares()
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(0.1, 1)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(2.0, 1e-3, 200, gradientMagnitudeTolerance=1e-9)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([2, 1, 0])
    method.SetInitialTransform(
        sitk.CenteredTransformInitializer(fixed, moving, sitk.Euler3DTransform())
    )
    return method.Execute(fixed, moving)


def by_greedy(folder: Path, is_across: bool) -> Any:
    metric, path = "NMI" if is_across else "NCC 2x2x2", folder / "greedy.txt"
    Greedy3D().execute(
        f"-d 3 -a -dof 6 -m {metric} -i {folder}/reference.nii {folder}/template.nii "
        f"-ia-image-centers -n 100x50x10 -V 0 -o {path}"
    )
    matrix = RAS @ np.loadtxt(path) @ RAS
    return sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())


TOOLS = {"This package": ours, "SimpleITK": by_simpleitk, "greedy": by_greedy}


def rows(folder: Path, is_across: bool) -> list[list[object]]:
    figures: dict[str, list[Any]] = {name: [] for name in TOOLS}
    for motion in MOTIONS:
        truth, points = make_pair(folder, motion, is_across)
        ours(folder, is_across)  # Loads the kernels.
        for name, tool in TOOLS.items():
            found, seconds = timed(lambda tool=tool: tool(folder, is_across), 3)
            misses = [np.subtract(found.TransformPoint(p), truth.TransformPoint(p)) for p in points]
            figures[name].append((np.linalg.norm(misses, axis=1).mean(), seconds))
    means = {name: np.mean(each, 0) for name, each in figures.items()}
    faster = min(means["SimpleITK"][1], means["greedy"][1])
    kind = "Across contrasts" if is_across else "One contrast"
    return [
        [kind, n, f"{e:.3f} mm", f"{s:.2f} s", f"{s / faster:.2f}"] for n, (e, s) in means.items()
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table = rows(Path(scratch), False) + rows(Path(scratch), True)
    print_header("Brains", "Tool", "Error", "Time", "Ratio to the faster peer")
    for row in table:
        print_row(row)
