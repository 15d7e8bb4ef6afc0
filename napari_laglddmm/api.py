"""The public functions, and the transform that can write itself to files."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from dask.base import tokenize

from napari_laglddmm.io.files import PathLike
from napari_laglddmm.io.transform_file import read_transform, save_transform
from napari_laglddmm.jobs.resume import claim
from napari_laglddmm.jobs.series import SeriesResult, register_frames
from napari_laglddmm.registration.image import Image, as_image
from napari_laglddmm.registration.pair import Inputs
from napari_laglddmm.registration.result import Result
from napari_laglddmm.registration.run import Run
from napari_laglddmm.registration.settings import Settings, chosen_settings
from napari_laglddmm.registration.transform import SpatialTransform, geometry_of
from napari_laglddmm.registration.work import Work


class Transform(SpatialTransform):
    """Carries images, labels and points from template space to reference space.

    It comes from `register` or `load_transform`; its constructor is internal.
    """

    def save(self, path: PathLike) -> None:
        """Write a `.laglddmm` file, with both geometries, the settings and the history."""
        save_transform(self, path)

    def export_itk(self, path: PathLike) -> None:
        """Write the displacement field with which ITK and ANTs resample the template."""
        from napari_laglddmm.io.itk import export_field  # SimpleITK is slow to import.

        export_field(geometry_of(self), path)


def load_transform(path: PathLike) -> Transform:
    """Read a file written by `Transform.save`."""
    return read_transform(path, Transform)


def iterate(
    template: Any,
    reference: Any,
    settings: Settings | None = None,
    *,
    preset: str | None = None,
    template_mask: Any = None,
    reference_mask: Any = None,
    template_landmarks: Any = None,
    reference_landmarks: Any = None,
    work_dir: PathLike | None = None,
    **overrides: Any,
) -> Iterator[Result[Transform]]:
    """Register as `register` does, and yield the result so far after every iteration.

    Leaving the loop stops the solver. Each result stays valid, and the last is the final one.
    """
    inputs = Inputs(
        template, reference, template_mask, reference_mask, template_landmarks, reference_landmarks
    )
    chosen = chosen_settings(settings, preset, overrides)
    return iter(
        Run(inputs, chosen, Transform, _resumable(work_dir, chosen, *vars(inputs).values()))
    )


def register(
    template: Any, reference: Any, settings: Settings | None = None, **options: Any
) -> Result[Transform]:
    """Find the smooth, invertible map that carries `template` onto `reference`.

    Parameters
    ----------
    template, reference
        The moving and the fixed image: an `Image`, or a NumPy or dask array, in 2D or 3D.
    settings, preset
        A `Settings`, or the name of a preset. Any setting given as a keyword overrides either.
    template_mask, reference_mask
        Where they are not zero, the image counts. An array of the image's shape, or an `Image`.
    template_landmarks, reference_landmarks
        Matching world points, of shape (n, d).
    work_dir
        A folder for the finished blocks of `blockwise=True`, so that the call can resume.

    Raises
    ------
    InputError
        A `ValueError` that names the cause and the way out.

    Examples
    --------
    >>> import numpy as np
    >>> y, x = np.mgrid[-24:24, -24:24]
    >>> result = register(np.hypot(y, x) < 10, np.hypot(y, x / 1.3) < 10)
    >>> result.warped.data.shape, result.folds
    ((48, 48), 0)
    """
    return deque(iterate(template, reference, settings, **options), maxlen=1)[0]


def register_series(
    stack: Any,
    settings: Settings | None = None,
    *,
    reference: int = 0,
    mode: Literal["fixed", "chain"] = "fixed",
    channel: int | None = None,
    preset: str | None = None,
    work_dir: PathLike | None = None,
    **overrides: Any,
) -> SeriesResult[Transform]:
    """Register every frame along the first axis to frame `reference`, as dask tasks.

    Parameters
    ----------
    mode
        "fixed" registers each frame to the reference. "chain" registers neighbours and composes
        the maps, for series in which only nearby frames are alike.
    channel
        The index along the second axis to register on. The other channels are carried along.
    work_dir
        A folder for the finished frames, so that the call can resume.
    """
    image, chosen = as_image(stack), chosen_settings(settings, preset, overrides)
    work = _resumable(work_dir, chosen, image, reference, mode, channel)
    return register_frames(image, reference, mode, channel, chosen, Transform, work)


def _resumable(folder: PathLike | None, settings: Settings, *inputs: Any) -> Work:
    if folder is None:
        return Work()
    parts = [
        (part.data, part.affine, part.unit) if isinstance(part, Image) else part for part in inputs
    ]
    return Work(folder=claim(Path(folder), tokenize(settings.model_dump(), *parts)))
