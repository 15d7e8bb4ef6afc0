"""Writes a series' images. Their kind is known before the work, so a format is refused early."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.image import Image, is_lazy, with_data
from napari_laglddmm.images.space import Space
from napari_laglddmm.images.stacks import are_rounds, as_lazy, as_rounds, frames_of, merged
from napari_laglddmm.io.images import check_writable, save_image
from napari_laglddmm.io.slabs import LARGEST_WHOLE_FRAME
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.jobs.series.result import (
    SeriesResult,
    counted_frames,
    facts_of,
    like_a_frame,
    with_notes,
)
from napari_laglddmm.jobs.series.totals import WarpedSlabs
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.transform import Transform


@dataclass(frozen=True, eq=False)
class ImageWriter:
    """`names` are the files'. Sections and rounds have no sum, and rounds keep their type."""

    request: SeriesRequest
    names: tuple[str, ...]
    dtype: np.dtype[Any]
    merges: bool

    @classmethod
    def of(cls, request: SeriesRequest, keep_dtype: bool, as_rounds: bool) -> Self:
        given = request.stack if isinstance(request.stack, tuple) else [request.stack]
        merges = as_rounds or are_rounds(given)
        own = np.result_type(*{each.data.dtype.newbyteorder("=") for each in given})
        keeps = keep_dtype or merges or own == np.float64 or any(each.rgb for each in given)
        has_mean = request.reference == "mean" or request.mode == "movie"
        count = 1 if merges or request.mode == "sections" else 2 + has_mean
        return cls(
            request, ("warped", "sum", "mean")[:count], own if keeps else np.dtype("f4"), merges
        )

    def suffix(self, wanted: Sequence[str]) -> str:
        """Return the first format that holds the images, or say why the last does not."""
        warped = self._like_warped()
        images = [warped, like_a_frame(warped, warped.data[0])] if self.names[1:] else [warped]

        def checked(suffix: str) -> str:
            for image in images:
                check_writable(image, suffix)
            return suffix

        for suffix in wanted[:-1]:
            with suppress(InputError):
                return checked(suffix)
        return checked(wanted[-1])

    def write(self, series: SeriesResult, paths: list[Path], context: JobContext) -> Image | None:
        """Write an image to each path. Return the sum, if that is one of them."""
        stack = series.stack
        if self._is_plain and stack.data[0].size <= LARGEST_WHOLE_FRAME:
            slabs = WarpedSlabs(
                stack, series.transforms, counted_frames(series), self.dtype, context
            )
            save_image(self._like_warped(), paths[0], context, slabs=slabs)
            images = [like_a_frame(stack, each) for each in (slabs.total, slabs.known.mean())]
        else:
            save_image(self._warped(series), paths[0], context, as_pyramid=self.merges)
            images = [getattr(series, name) for name in self.names[1:]]
        for image, path in zip(images, paths[1:], strict=False):
            save_image(image, path, context)
        return images[0] if images else None

    @property
    def _is_plain(self) -> bool:
        """Whether the warped stack has the shape of the input."""
        return isinstance(self.request.stack, Image) and len(self.names) > 1

    def _warped(self, series: SeriesResult) -> Image:
        stack = as_lazy(series.stack)
        if not self.merges:
            warped: Image = series.apply(stack, dtype=self.dtype)
            return warped
        names = [*map(facts_of(series).name, range(len(series.transforms)))]
        rounds = zip(series.transforms, as_rounds(frames_of(stack), names), strict=True)
        return merged([transform.apply(each, dtype=self.dtype) for transform, each in rounds])

    def _like_warped(self) -> Image:
        """Return an image of the warped stack's kind, without its values."""
        request, stack = self.request, self.request.stack
        if isinstance(stack, Image) and self._is_plain:
            shape = stack.data.shape
            zeros = np.broadcast_to(np.zeros((), self.dtype), shape)
            lazy = da.zeros(shape, dtype=self.dtype, chunks=-1)
            return with_data(stack, lazy if is_lazy(stack.data) else zeros)
        ends = (
            Geometry(Space.of(f), request.space, (), request.space.unit) for f in request.frames
        )
        at_rest = tuple(Transform(each, request.settings) for each in ends)
        return self._warped(with_notes(request, at_rest, (), Facts(None)))
