"""Exchange with ITK and ANTs. Imported on first use, as SimpleITK loads slowly."""

FIELD_SUFFIXES = (".nii.gz", ".nii", ".mha", ".nrrd")
"""Those that a field is written with."""
MATRIX_SUFFIXES = (".tfm", ".mat")
"""Those that a matrix is written with."""
TRANSFORM_SUFFIXES = (".mat", ".tfm", ".txt", ".h5", ".hdf5")
MOST_FIELD_VOXELS = 2**28
