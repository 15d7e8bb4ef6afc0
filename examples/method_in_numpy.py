# %% [markdown]
# # The whole method in NumPy
#
# This is the paper's method in 2D, in both models, with a stationary velocity on one level. Lengths
# are in pixels. Points and velocities have the shape (2, pixels), and images are flat. The tests
# hold the package's compiled kernels to these functions.

# %%
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from numpy import ndarray as Array

SHAPE, STEPS, ALPHA, GAMMA = (40, 48), 3, 0.003, 1e-5
CENTRES, LAST = np.indices(SHAPE, float).reshape(2, -1), np.reshape(SHAPE, (2, 1)) - 1
NEIGHBOURS = np.indices((3, 3)).reshape(2, 9, 1) - 1
Linearized = tuple[Array, Callable, Callable]  # A result, its tangent and its adjoint.

# %% [markdown]
# A stencil ties points to the nine pixels around each. With the hat function it interpolates
# linearly. With the hat's integral over a pixel, it spreads the mass of a particle.


# %%
def hat(r: Array) -> tuple[Array, Array]:
    return np.maximum(1 - abs(r), 0), np.where(r < 0, 1, -1) * (r >= -1) * (r < 1)


def integrated_hat(r: Array) -> tuple[Array, Array]:
    values = np.where(abs(r) < 0.5, 0.75 - r**2, (1.5 - abs(r)) ** 2 / 2)
    return values, hat(r + 0.5)[0] - hat(r - 0.5)[0]


class Stencil:
    def __init__(self, points: Array, basis: Callable) -> None:
        pixels = np.round(points[:, None]).astype(int) + NEIGHBOURS
        (a, b), (da, db) = basis(points[:, None] - pixels)
        inside = ((pixels >= 0) & (pixels <= LAST[:, None])).all(0)
        self.pixels = np.ravel_multi_index(pixels, SHAPE, mode="clip")
        self.weights, self.slopes = inside * a * b, inside * np.array([da * b, a * db])

    def sample(self, values: Array) -> Array:
        return (self.weights * values[..., self.pixels]).sum(-2)

    def gradient(self, values: Array) -> Array:
        return (self.slopes * values[..., self.pixels[None]]).sum(-2)

    def spread(self, amounts: Array) -> Array:
        return np.bincount(self.pixels.ravel(), amounts.ravel(), CENTRES.shape[1])


# %% [markdown]
# The characteristics are traced by RK4. Each stage looks `ahead` along the last slope, and adds
# its `share`. The tangent is that loop's derivative in the velocity, and the adjoint its transpose.


# %%
def trace(v: Array, dt: float) -> Linearized:
    y, start, k, stages = CENTRES, CENTRES, 0, []
    for ahead, share in [(0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)] * STEPS:
        start = start if ahead else y
        point = start + ahead * dt * k
        at = Stencil(point.clip(0, LAST), hat)  # Beyond the border, the velocity is constant.
        k = at.sample(v)
        y = y + share * dt * k
        stages.append((ahead, share, at, at.gradient(v) * (point >= 0) * (point < LAST)))

    def tangent(dv: Array) -> Array:
        dy = start = dk = 0
        for ahead, share, at, shear in stages:
            start = start if ahead else dy
            dk = at.sample(dv) + (shear * (start + ahead * dt * dk)).sum(1)
            dy = dy + share * dt * dk
        return dy

    def adjoint(force: Array) -> Array:
        dv, end, later = 0, force, 0
        for ahead, share, at, shear in reversed(stages):
            on_slope = share * dt * end + later
            dv = dv + np.array([at.spread(at.weights * part) for part in on_slope])
            on_point = (shear * on_slope[:, None]).sum(0)
            force, later = force + on_point, ahead * dt * on_point
            end = end if ahead else force
        return dv

    return y, tangent, adjoint


# %% [markdown]
# Each model returns the warped template `u`, and the products with `du/dv` and with its transpose.
# One traces back and samples. The other traces forward and deposits.


# %%
def intensity(v: Array, template: Array) -> Linearized:
    y, tangent, adjoint = trace(v, -1 / STEPS)
    at = Stencil(y, hat)
    u, slope = at.sample(template), at.gradient(template)
    return u, lambda dv: (slope * tangent(dv)).sum(0), lambda r: adjoint(slope * r)


def mass(v: Array, template: Array) -> Linearized:
    y, tangent, adjoint = trace(v, 1 / STEPS)
    at = Stencil(y, integrated_hat)
    return (
        at.spread(at.weights * template),
        lambda dv: at.spread((at.slopes * tangent(dv)[:, None]).sum(0) * template),
        lambda r: adjoint(at.gradient(r) * template),
    )


# %% [markdown]
# The diffusion regulariser is `v . A v / 2`. Its matrix `A` only scales each cosine wave, so both
# `A` and the preconditioner are filters. Then come the objective and Gauss-Newton.

# %%
ROWS, COLUMNS = (np.linalg.eigh(np.diff(np.eye(n)) @ np.diff(np.eye(n)).T) for n in SHAPE)
EIGENVALUES = ROWS.eigenvalues[:, None] + COLUMNS.eigenvalues


def filtered(v: Array, gains: Array) -> Array:
    waves = ROWS.eigenvectors.T @ v.reshape(2, *SHAPE) @ COLUMNS.eigenvectors
    return (ROWS.eigenvectors @ (gains * waves) @ COLUMNS.eigenvectors.T).reshape(v.shape)


def objective(v: Array, model: Callable, template: Array, reference: Array) -> tuple:
    u, tangent, adjoint = model(v, template)
    smoothing = filtered(v, ALPHA * EIGENVALUES)
    value = (np.vdot(u - reference, u - reference) + np.vdot(v, smoothing)) / 2
    gradient = adjoint(u - reference) + smoothing
    return value, gradient, lambda dv: adjoint(tangent(dv)) + filtered(dv, ALPHA * EIGENVALUES)


def conjugate_gradients(hessian: Callable, residual: Array) -> Array:
    step, direction, last, goal = 0, 0, np.inf, 0.1 * np.linalg.norm(residual)
    while np.linalg.norm(residual) > goal:
        smoothed = filtered(residual, 1 / (ALPHA * EIGENVALUES + GAMMA))
        direction = smoothed + np.vdot(residual, smoothed) / last * direction
        last, product = np.vdot(residual, smoothed), hessian(direction) + GAMMA * direction
        length = last / np.vdot(direction, product)
        step, residual = step + length * direction, residual - length * product
    return step


def gauss_newton(*pair: Callable | Array) -> Array:
    v = np.zeros_like(CENTRES)
    for _ in range(8):
        value, gradient, hessian = objective(v, *pair)
        step = conjugate_gradients(hessian, -gradient)
        while objective(v + step, *pair)[0] > value + 1e-4 * np.vdot(gradient, step):
            step = step / 2
        v = v + step
    return v


# %% [markdown]
# The synthetic reference is narrower than the template, and brighter, with the same total.

# %%
template, reference = (
    np.exp(-((CENTRES[0] - 20) ** 2 / 50 + (CENTRES[1] - centre) ** 2 / (2 * width**2))) * 5 / width
    for centre, width in ((22, 7), (25, 4.5))
)
images = {"Template (moving)": template, "Reference (fixed)": reference}
for model in (intensity, mass):
    velocity = gauss_newton(model, template, reference)
    images[f"Warped, {model.__name__} model"] = model(velocity, template)[0]

figure, axes = plt.subplots(1, 4, figsize=(12, 2.8), layout="constrained")
for panel, (title, values) in zip(axes, images.items(), strict=True):
    panel.imshow(values.reshape(SHAPE), cmap="inferno", vmin=0, vmax=reference.max())
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
