"""Agreement with the outputs of the authors' MATLAB code."""

from pathlib import Path

import numpy as np
import pytest

from napari_laglddmm.numerics.distances.base import ImageLevel
from napari_laglddmm.numerics.distances.ssd import Ssd
from napari_laglddmm.numerics.flow.characteristics import BACKWARD, FORWARD, Flow, Velocity
from napari_laglddmm.numerics.grids import Grid, affine_matrix, apply_affine
from napari_laglddmm.numerics.interpolation.image_model import ImageModel
from napari_laglddmm.numerics.interpolation.splines import CUBIC, LINEAR
from napari_laglddmm.numerics.regularizers import REGULARIZERS
from napari_laglddmm.numerics.regularizers.cosine_basis import CosineBasis
from napari_laglddmm.numerics.transport import IntensityTransport, MassTransport

FOLDER = Path(__file__).parents[1] / "reference_values"


def our_values(case, nt, dtype):
    template, reference = case["template"].astype(dtype), case["reference"].astype(dtype)
    spacing, steps, ndim = case["spacing"], int(case["steps"]), template.ndim
    grid = Grid(template.shape, affine_matrix(spacing, spacing / 2))
    cells = grid.resized(grid.shape, case["padding"])
    per_cell = 1 / cells.spacing.reshape(-1, *[1] * ndim)
    velocity, direction = (
        Velocity((case[name][: nt + 1] * per_cell).astype(dtype))
        for name in ("velocity", "direction")
    )

    for name, times in (("backward", BACKWARD), ("forward", FORWARD)):
        ends = Flow(velocity, steps, times).ends(grid.points(cells.to_index, dtype))
        yield name, apply_affine(cells.to_world, ends[:, :ndim]).T.reshape(ndim, *grid.shape)

    basis = CosineBasis(cells.shape, cells.spacing, nt, dtype)
    squares = basis.coefficients(velocity.values).astype(float) ** 2 / 2
    for name, order in REGULARIZERS.items():
        yield name, (basis.stiffness(order) * squares).sum()
    yield ("time", ((basis.stiffness(1, 1.0) - basis.stiffness(1)) * squares).sum())

    for name, model in (
        ("intensity", IntensityTransport(template, ImageModel(LINEAR, "zero"), grid, grid, cells)),
        ("mass", MassTransport(template, grid, grid, cells)),
    ):
        moved = model(velocity, steps)
        mismatch = Ssd()(
            moved.image, ImageLevel(reference, np.ones_like(reference), spacing, template)
        )
        tangent, adjoint = moved.linearized
        product = adjoint(mismatch.hessian(tangent(direction)))
        yield f"{name}_warped", moved.image
        yield f"{name}_ssd", mismatch.value * grid.cell_volume
        yield f"{name}_gradient", moved.adjoint(mismatch.gradient()) * grid.cell_volume * per_cell
        yield f"{name}_hessian_direction", product * grid.cell_volume * per_cell

    spline = IntensityTransport(template, ImageModel(CUBIC, "zero", 0.1), grid, grid, cells)
    yield "spline_warped", spline(velocity, steps).image


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize("nt", [0, 1, 2])
@pytest.mark.parametrize("name", ["2d", "3d"])
def test_every_array_matches(name, nt, dtype, tolerance):
    with np.load(FOLDER / f"{name}.npz") as file:
        case = dict(file)
    ours = dict(our_values(case, nt, dtype))
    expected = {key[4:]: value for key, value in case.items() if key.startswith(f"nt{nt}_")}
    assert len(expected) >= 13
    for key, value in expected.items():
        assert np.abs(ours[key] - value).max() <= tolerance * np.abs(value).max(), key
