"""Equation 3.5 on one level, as a function of a flat vector."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.io.incoming import taken_in
from napari_laglddmm.jobs.registration import in_world
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.interpolation.splines import sample_linear
from napari_laglddmm.numerics.objective import Evaluation
from napari_laglddmm.numerics.optimizers.gauss_newton import spectral
from napari_laglddmm.settings import Settings, chosen_settings
from napari_laglddmm.solver.alignment.initial import InitialAlignment
from napari_laglddmm.solver.inputs import Inputs, matched_images
from napari_laglddmm.solver.level_objective import build_objective
from napari_laglddmm.solver.multilevel import prolonged
from napari_laglddmm.solver.plan import make_plan
from napari_laglddmm.solver.preparation import prepare
from napari_laglddmm.transforms.maps import FlowMap
from napari_laglddmm.transforms.transform import Transform

_STEPS_PER_INTERVAL = 4
# The optimiser is the caller's, and so is the need for double precision in its line search.
_FIXED = {
    "levels": 1,
    "prealign": "none",
    "precision": "float64",
    "preconditioner": "spectral",
    "blockwise": False,
}


class Problem:
    """The objective `J(v) = D(u(v), R) + alpha S(v)` on one level, for an optimiser of your own.

    Call it with a flat vector `x` to get a `Point`. That vector is the velocity, so zeros are the
    identity. Nothing adapts, there is no pre-alignment, and all is in double precision.

    Parameters
    ----------
    template, reference
        The moving and the fixed image, in 2D or 3D, as `register` takes them.
    settings, preset, **overrides
        As for `register`. Here "auto" means "ssd" for the distance, the value that a run starts
        from for alpha, and four time steps for each time interval.

    Attributes
    ----------
    size : int
        The length of `x`.
    shape : tuple
        (time nodes, d, n1, ..., nd). `x.reshape(shape)` is the velocity, in the unit of length that
        a `Regularizer` gets. Its cells are transposed and flipped toward the world's axes, which
        leaves those of a bare array as they are.
    settings : Settings
        The settings in force, with the distance, the alpha and the time steps that were taken.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> y, x = np.mgrid[-16:16, -16:16]
    >>> template, reference = (np.exp(-(y**2 + (x - shift) ** 2) / 40) for shift in (0, 2))
    >>> problem = Problem(template, reference, alpha=0.01)
    >>> def objective(x):
    ...     point = problem(x)
    ...     return point.value, point.gradient
    >>> found = minimize(objective, np.zeros(problem.size), jac=True, method="L-BFGS-B")
    >>> problem.transform(found.x).apply_points([16, 16]).round()
    array([16., 18.])
    """

    def __init__(
        self,
        template: Any,
        reference: Any,
        settings: Settings | None = None,
        *,
        preset: str | None = None,
        **overrides: Any,
    ) -> None:
        if for_runs := sorted(overrides.keys() & {field.name for field in fields(Inputs)}):
            raise InputError(f"A Problem takes no {for_runs[0]}. Set voxels to NaN to mask them.")
        asked = chosen_settings(settings, preset, overrides).replace(**_FIXED)
        if asked.motion != "deformable":
            raise InputError(f"A Problem is a flow. Use register for motion={asked.motion!r}.")
        inputs = Inputs(taken_in(template), taken_in(reference))
        self._images, self._pair = matched_images(inputs), prepare(inputs, asked)
        distance = "ssd" if asked.distance == "auto" else asked.distance
        self._identity = np.eye(self._pair.reference.grid.ndim + 1)
        plan = make_plan(self._pair, asked, InitialAlignment(self._identity), [distance])
        (self._level,) = plan.levels
        steps = plan.steps * (_STEPS_PER_INTERVAL if plan.adapts_steps else 1)
        at_rest = FlowMap(prolonged(None, self._level, plan, float), self._level.velocity, steps)
        # Cells that are empty at rest may not stay so under the caller's steps.
        objective = build_objective(self._pair, plan, self._level, at_rest, skips_cells=False)
        self._objective, self._basis, basis = objective, objective.basis, objective.basis
        self._preconditioner = spectral(
            objective, plan.scheme.preconditioner_shift(objective, plan.weakest_alpha)
        )
        self._lengths = basis.spacing.reshape(-1, *[1] * len(basis.spacing))
        # Where the border is closed, the velocity across it is no unknown.
        self._is_free = basis.velocity(basis.coefficients(np.ones(basis.shape))) > 0.5
        self.shape: tuple[int, ...] = basis.shape
        self.size: int = at_rest.velocity.size
        self.settings = asked.replace(distance=distance, alpha=plan.alpha, time_steps=steps)

    def __call__(self, x: ArrayLike) -> "Point":
        """Evaluate the objective at the velocity `x`, of shape (size,)."""
        return Point(self, self._objective(self._coefficients(x, "x")))

    def precondition(self, residual: ArrayLike) -> Array:
        """Return `(alpha A + shift I)^-1` times a vector of shape (size,).

        This is the spectral preconditioner: a smoothing that stands in for the Hessian's inverse.
        """
        gradient = self._basis.pull_back(self._shaped(residual, "residual") * self._lengths)
        return (self._basis.velocity(self._preconditioner(gradient)) * self._lengths).ravel()

    def transform(self, x: ArrayLike) -> Transform:
        """Return the map of the velocity `x`, to warp images and points or to save."""
        velocity, constraint = self._shaped(x, "x") / self._lengths, self._objective.constraint
        velocity = constraint.project(velocity) if constraint else velocity
        flow = FlowMap(velocity, self._level.velocity, self._objective.steps)
        geometry = in_world(*self._images, self._pair.plane, self._identity, flow)
        return Transform(geometry, self.settings)

    def __repr__(self) -> str:
        return f"Problem(shape={self.shape}, model={self.settings.model!r})"

    def _shaped(self, vector: ArrayLike, name: str) -> Array:
        values = np.asarray(vector)
        if values.shape not in ((self.size,), (self.size, 1)) or values.dtype.kind not in "biuf":
            raise InputError(
                f"{name} must be a flat vector of {self.size:,} real numbers (problem.size), not "
                f"{values.dtype} of shape {values.shape}."
            )
        if not np.isfinite(values).all():
            raise InputError(f"{name} holds a NaN or an infinity.")
        return values.astype(float).reshape(self.shape) * self._is_free

    def _coefficients(self, vector: ArrayLike, name: str) -> Array:
        return self._basis.coefficients(self._shaped(vector, name) / self._lengths)

    def _derivative(self, in_basis: Array) -> Array:
        """Apply the transpose of `_coefficients`."""
        return (self._basis.push_forward(in_basis) / self._lengths * self._is_free).ravel()

    def _as_reference(self, values: Array) -> Array:
        """Return the level's image on the reference's own voxels, in the template's intensities."""
        grid, plane, scale = grid_of(self._images[1]), self._pair.plane, self._pair.scales[0]
        voxels = (plane.flatten(grid) if plane else grid).points(self._level.image.to_index, float)
        return scale.zero + scale.unit * sample_linear(values, voxels).reshape(grid.shape)


class Point:
    """The objective at one velocity, as a `Problem` returns it. Derivatives are made on request.

    Attributes
    ----------
    value : float
        `J = distance + alpha * regularization`.
    distance, regularization : float
        `D` and `S`. In the robust scheme `S` includes the two local penalties.
    """

    def __init__(self, problem: Problem, evaluation: Evaluation) -> None:
        self._problem, self._evaluation = problem, evaluation
        self.value = float(evaluation.value)
        self.distance = float(evaluation.distance)
        self.regularization = float(evaluation.regularization)

    @cached_property
    def gradient(self) -> Array:
        """The derivative of `value` with respect to `x`, of shape (size,)."""
        return self._problem._derivative(self._evaluation.gradient)

    def hessian(self, dx: ArrayLike) -> Array:
        """Multiply a vector of shape (size,) by the Gauss-Newton Hessian, without any damping."""
        direction = self._problem._coefficients(dx, "dx")
        return self._problem._derivative(self._evaluation.hessian(direction))

    @cached_property
    def warped(self) -> Array:
        """The template `u(v)`, in its own intensities, with the shape of the grey reference.

        It has the slight blur of the image model or the particles, as the distance sees it.
        """
        return self._problem._as_reference(self._evaluation.transported.image)

    def __repr__(self) -> str:
        return f"Point(value={self.value:.6g})"
