# %% [markdown]
# # The paper's C-shape figure
#
# A disc is carried onto a C, first by a velocity that is constant in time and then by one that
# changes. The images are synthetic. The settings are the paper's, but for its two time steps, which
# are too few to draw the paths by.

# %%
import matplotlib.pyplot as plt
import numpy as np

from napari_laglddmm import Image, Settings, register

y, x = (np.indices((128, 128)) - 63.5) / 128
radius = np.hypot(y, x)
disc = 255.0 * (radius < 0.3)
letter = disc * (radius > 0.15) * (np.abs(np.arctan2(y, x)) > 0.75)
template, reference = (Image(values, spacing=(1 / 128, 1 / 128)) for values in (disc, letter))

# %%
paper = Settings.from_preset("paper-c-shape", time_steps=8)
results = {
    "Stationary": register(template, reference, paper),
    "Time-dependent": register(template, reference, paper, time_intervals=2, alpha=100),
}

# %% [markdown]
# The characteristics are the paths of single points. The grid shows where in the template each
# line of the reference comes from. The Jacobian is above 1 where the template was compressed.
# The paper's scheme has no guard against folds, so a pixel at a corner may fold.

# %%
figure, rows = plt.subplots(2, 4, figsize=(12, 6), layout="constrained")
starts = np.argwhere(disc[::10, ::10]) * 10 / 128
cells = np.moveaxis(np.indices((128, 128)), 0, -1) / 128
for row, (name, result) in zip(rows, results.items(), strict=True):
    paths = 128 * np.array([result.transform.at(t).apply_points(starts) for t in np.r_[0:1:12j]])
    row[0].imshow(letter, cmap="gray_r", vmax=900)
    row[0].plot(paths[..., 1], paths[..., 0], "C0", linewidth=0.8)
    sources = 128 * result.transform.inverse.apply_points(cells)
    row[1].imshow(disc, cmap="gray_r", vmax=900)
    for lines in (sources[:, ::4], sources[::4].swapaxes(0, 1)):
        row[1].plot(lines[..., 1], lines[..., 0], "C0", linewidth=0.5)
    row[2].imshow(result.warped.data, cmap="gray")
    shown = row[3].imshow(result.jacobian.data, cmap="RdBu_r", norm="log", vmin=0.05, vmax=20)
    titles = "Characteristics", "Grid on the template", "Warped template", "Jacobian"
    for axes, title in zip(row, titles, strict=True):
        axes.set(title=title, xticks=[], yticks=[], xlim=(0, 127), ylim=(127, 0))
    row[0].set_ylabel(name)
    print(f"{name}: objective {result.objective:.0f}, {result.folds} folded pixels")
figure.colorbar(shown, ax=rows[:, 3])
plt.show()
