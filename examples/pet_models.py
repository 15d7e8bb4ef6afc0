# %% [markdown]
# # PET under both models
#
# When a heart relaxes, its activity spreads over a larger wall, which gets dimmer. The mass model
# can follow that. The intensity model keeps each point's brightness, so it changes the total.
# The images are synthetic. Run this from the project's folder or from `examples`.

# %%
from pathlib import Path

import matplotlib.pyplot as plt

from napari_laglddmm import read_image, register

folder = Path("sample_data") if Path("sample_data").is_dir() else Path("../sample_data")
template = read_image(folder / "cardiac_pet_template.nii.gz")
reference = read_image(folder / "cardiac_pet_reference.nii.gz")

# %%
images = {"Template (moving)": template.data, "Reference (fixed)": reference.data}
totals = {}
for model in ("intensity", "mass"):
    warped = register(template, reference, model=model, distance="ssd", alpha=0.01).warped.data
    totals[model] = warped.sum() / template.data.sum()
    images[f"Warped, {model} model"] = warped
    print(f"The {model} model ends with {totals[model]:.1%} of the template's activity.")

# %%
figure, (upper, lower) = plt.subplots(2, 4, figsize=(12, 6), layout="constrained")
middle, top = len(reference.data) // 2, template.data.max()
for above, below, (title, values) in zip(upper, lower, images.items(), strict=True):
    above.imshow(values[middle], cmap="inferno", vmin=0, vmax=top)
    above.set(title=title, xticks=[], yticks=[])
    below.imshow((values - reference.data)[middle], cmap="RdBu_r", vmin=-top / 2, vmax=top / 2)
    below.set(xticks=[], yticks=[], xlabel=f"Total {values.sum() / template.data.sum():.1%}")
lower[0].set_ylabel("Less the reference")
plt.show()
