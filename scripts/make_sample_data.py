"""Writes the synthetic sample pairs to sample_data/."""

from pathlib import Path

from napari_laglddmm import write_image
from napari_laglddmm.samples import SAMPLES

FOLDER = Path(__file__).parents[1] / "sample_data"

if __name__ == "__main__":
    for key in ("c_shape", "gaussian", "cardiac_pet"):
        for role, image in zip(("template", "reference"), SAMPLES[key].make(), strict=True):
            write_image(image, FOLDER / f"{key}_{role}.nii.gz")
