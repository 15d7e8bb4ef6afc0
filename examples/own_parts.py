# %% [markdown]
# # A distance and a regulariser of your own
#
# Each part returns its value, its gradient, and a function that multiplies by its Hessian. The
# images are synthetic: a texture and a swirl of it, with a bright spot that only the template has.
# The true Jacobian is nearly 1 everywhere.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

from napari_laglddmm import core, register

scene = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 2.5)
reference = (scene - scene.min()) / np.ptp(scene)
cells = np.indices(scene.shape)
offsets = cells - 47.5
swirl = 0.4 * np.exp(-(offsets**2).sum(0) / 800) * np.array([offsets[1], -offsets[0]])
template = ndimage.map_coordinates(reference, cells + swirl, mode="nearest")
template[np.hypot(offsets[0] + 18, offsets[1] - 14) < 7] = 1

# %% [markdown]
# Cauchy's loss is the squared difference for small residuals, but grows slowly for large ones. So
# the spot pulls little. Its second derivative can be negative, so the Hessian keeps only the
# positive factor `damping`.


# %%
class Cauchy(core.Distance):
    def __init__(self, width: float) -> None:
        self.width = width

    def __call__(self, warped: np.ndarray, level: core.ImageLevel) -> tuple:
        residual = warped - level.reference
        squared = (residual / self.width) ** 2
        value = self.width**2 / 2 * (level.weight * np.log1p(squared)).sum()
        damping = level.weight / (1 + squared)
        return value, damping * residual, lambda change: damping * change


print(core.check_derivatives(Cauchy(0.05)))

# %% [markdown]
# This regulariser adds the squared divergence to diffusion, so it resists a change of area. It is
# quadratic: its gradient is its matrix times the velocity, and that matrix is also its Hessian.


# %%
class AreaKeeping(core.Regularizer):
    def __init__(self, weight: float) -> None:
        self.weight = weight

    def __call__(self, velocity: np.ndarray, spacing: np.ndarray) -> tuple:
        _, _, diffusion = core.REGULARIZERS["diffusion"](velocity, spacing)
        # Row i of each matrix takes the derivative at cell i, so its transpose is at hand.
        slopes = [
            np.gradient(np.eye(n), h, axis=0)
            for n, h in zip(velocity.shape[1:], spacing, strict=True)
        ]

        def times_matrix(field: np.ndarray) -> np.ndarray:
            divergence = sum(along(i, slope, field[i]) for i, slope in enumerate(slopes))
            back = [along(i, slope.T, divergence) for i, slope in enumerate(slopes)]
            return diffusion(field) + self.weight * np.array(back)

        gradient = times_matrix(velocity)
        return (velocity * gradient).sum() / 2, gradient, times_matrix


def along(axis: int, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


print(core.check_derivatives(AreaKeeping(20)))

# %%
choices = {
    "SSD and diffusion": {"distance": "ssd"},
    "Own distance": {"distance": Cauchy(0.05)},
    "Own regulariser": {"distance": "ssd", "regularizer": AreaKeeping(20)},
}
figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
axes[0].imshow(template, cmap="gray")
axes[0].set(title="Template (moving)", xticks=[], yticks=[])
points, errors, spreads = np.moveaxis(cells, 0, -1), {}, {}
for panel, (title, parts) in zip(axes[1:], choices.items(), strict=True):
    result = register(template, reference, alpha=0.003, prealign="none", **parts)
    moves = np.moveaxis(result.transform.apply_points(points) - points, -1, 0)
    errors[title] = np.linalg.norm(moves - swirl, axis=0).mean()
    spreads[title] = np.log(result.jacobian.data).std()
    shown = panel.imshow(np.log2(result.jacobian.data), cmap="RdBu_r", vmin=-1.5, vmax=1.5)
    panel.set(title=title, xlabel=f"Mean error {errors[title]:.2f} px", xticks=[], yticks=[])
figure.colorbar(shown, label="log2 of the Jacobian")
plt.show()
