"""Synthetic DICOM files."""

import numpy as np
from helpers import ball
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, SecondaryCaptureImageStorage, generate_uid

AXIAL = [1, 0, 0, 0, 1, 0]


def item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def dataset_of(pixels, kind="MONOCHROME2", **tags):
    dataset = item(SOPClassUID=SecondaryCaptureImageStorage, SOPInstanceUID=generate_uid())
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.set_pixel_data(pixels, kind, 8 * pixels.itemsize)
    dataset.update({"SeriesInstanceUID": "1.2.3", **tags})
    return dataset


def save(path, pixels, **tags):
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset_of(pixels, **tags).save_as(path, enforce_file_format=True)


def save_slice(folder, pixels, z, **tags):
    """File names say nothing about the order."""
    place = {"ImagePositionPatient": [5, -7, z], "ImageOrientationPatient": AXIAL}
    defaults = {"Modality": "CT", "PixelSpacing": [2, 2.5], **place}
    save(folder / f"{generate_uid()[-12:]}.dcm", pixels, **{**defaults, **tags})


def save_gated_pet(folder, gates=3, shape=(16, 20, 20)):
    """Write a ball that moves and swells with constant activity, and return it in Bq/ml."""
    frames = np.stack([ball(shape, 4 + 0.3 * g, (7.5, 9 + g, 10), edge=0.6) for g in range(gates)])
    frames *= 5e7 / frames.sum((1, 2, 3), keepdims=True)
    for gate, z in np.ndindex(gates, shape[0]):
        slope = float(f"{frames[gate, z].max() / 32000:.6g}")
        tags = {"SeriesType": ["GATED", "IMAGE"], "TriggerTime": 125 * gate, "Units": "BQML"}
        stored = np.rint(frames[gate, z] / slope).astype(np.int16)
        index = gate * shape[0] + z + 1
        save_slice(
            folder, stored, 3 * z, Modality="PT", RescaleSlope=slope, ImageIndex=index, **tags
        )
    return frames
