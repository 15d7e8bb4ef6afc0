# %% [markdown]
# # Gauss-Newton, written out
#
# A `Problem` gives the objective, its gradient and the Hessian's product. The optimiser of the
# paper's section 3.2 is then a short loop. The images are synthetic.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from napari_laglddmm import core

rows, columns = np.indices((64, 64)) - 31.5
template = np.exp(-((np.hypot(rows, columns) / 14) ** 4))
reference = np.exp(-((np.hypot((rows - columns**2 / 40) / 0.7, columns / 1.3) / 14) ** 4))
problem = core.Problem(template, reference, alpha=0.003)

# %% [markdown]
# Each step solves `(H + gamma I) s = -gradient` roughly, by preconditioned conjugate gradients.
# The step is then halved until the objective falls enough, which is Armijo's rule.

# %%
square, gamma = (problem.size, problem.size), 1e-4
preconditioner = LinearOperator(square, problem.precondition)
x = np.zeros(problem.size)
point = problem(x)
newton_values = [point.value]
for _ in range(12):
    system = LinearOperator(square, lambda dx, at=point: at.hessian(dx) + gamma * dx)
    step, _ = cg(system, -point.gradient, rtol=0.1, maxiter=50, M=preconditioner)
    for length in 0.5 ** np.arange(11):
        trial = problem(x + length * step)
        if trial.value < point.value + 1e-4 * length * (point.gradient @ step):
            break
    else:
        break
    x, point = x + length * step, trial
    newton_values.append(point.value)

# %% [markdown]
# SciPy's optimisers work on the same problem. This one has no preconditioner, and needs many more
# iterations, though each is cheaper.

# %%
scipy_values = [newton_values[0]]
found = minimize(
    lambda x: ((at := problem(x)).value, at.gradient),
    np.zeros(problem.size),
    jac=True,
    method="L-BFGS-B",
    options={"maxiter": 100},
    callback=lambda intermediate_result: scipy_values.append(intermediate_result.fun),
)
print(
    f"From {newton_values[0]:.2f}, Gauss-Newton reaches {point.value:.4f}, SciPy {found.fun:.4f}."
)

# %%
figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
images = {"Template (moving)": template, "Reference (fixed)": reference, "Warped": point.warped}
for panel, (title, values) in zip(axes, images.items(), strict=False):
    panel.imshow(values, cmap="gray")
    panel.set(title=title, xticks=[], yticks=[])
axes[3].semilogy(newton_values, ".-", label="Gauss-Newton")
axes[3].semilogy(scipy_values, label="SciPy's L-BFGS-B")
axes[3].set(xlabel="Iteration", title="Objective")
axes[3].legend()
plt.show()
