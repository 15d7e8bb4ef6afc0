"""The values of DICOM frames: decoded, and each scaled by its own slope."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import apply_color_lut, as_pixel_options, get_decoder
from pydicom.pixels.decoders.base import Decoder

from napari_laglddmm.io.files import Damaged
from napari_laglddmm.io.formats.dicom.frames import Frame, tolerant
from napari_laglddmm.io.lazy import largest_eager_bytes, lazy_array
from napari_laglddmm.numerics.compiled.kernels import Array

# With `is_available` and `decode_frame`, this makes the module a decoding plugin for pydicom.
DECODER_DEPENDENCIES = dict.fromkeys(
    [*uid.JPEGTransferSyntaxes, *uid.JPEGLSTransferSyntaxes, *uid.JPEG2000TransferSyntaxes],
    ("imagecodecs",),
)
_PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode_frame(encoded: bytes, runner: Any) -> bytes:
    syntax = runner.transfer_syntax
    if syntax in uid.JPEG2000TransferSyntaxes:
        values = imagecodecs.jpeg2k_decode(encoded)
        if runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
            runner.set_option("photometric_interpretation", "RGB")
    elif syntax in uid.JPEGLSTransferSyntaxes:
        values = imagecodecs.jpegls_decode(encoded)
    else:
        # The header says what the colours are, and pydicom converts them.
        space = "YCbCr" if runner.photometric_interpretation.startswith("YBR") else "RGB"
        same: Any = (
            {"colorspace": space, "outcolorspace": space} if runner.samples_per_pixel > 1 else {}
        )
        values = imagecodecs.jpeg_decode(encoded, **same)
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", int(values.shape[-1] != 3))
    width = max(runner.bits_allocated // 8, 1)
    return bytes(values.astype(f"<{values.dtype.kind}{width}").tobytes())


@cache
def _decoder(syntax: uid.UID) -> Any:
    if not is_available(syntax):
        return get_decoder(syntax)
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (__name__, "decode_frame"))
    return decoder


def values_of(table: Array) -> Any:
    """Return the values of an array of frames, lazily if they are many."""
    frames = tuple(table.flat)
    arguments = frames, table.shape + frames[0].shape, _dtype(frames)
    stack = _Stack(*arguments)
    if np.prod(stack.shape) * stack.dtype.itemsize <= largest_eager_bytes():
        return stack[(slice(None),) * len(stack.shape)]
    chunks = (1,) * (table.ndim - 1) + (32,) + frames[0].shape
    return lazy_array(_Stack, arguments, stack, chunks, sorted({f.path for f in stack.frames}))


def _dtype(frames: tuple[Frame, ...]) -> np.dtype[Any]:
    """Return the stored type, or the narrowest that holds the scaled values."""
    allocated, used, is_signed = max(frame.stored for frame in frames)
    scales = np.array([(frame.slope, frame.intercept) for frame in frames])
    if len(frames[0].shape) == 3:
        return np.dtype(f"u{max(allocated // 8, 1)}")
    if not used or (scales != np.rint(scales)).any() or (scales[:, 0] != 1).any():
        return np.dtype(np.float32 if used <= 24 and allocated < 64 else np.float64)
    if not scales[:, 1].any() and len({frame.stored[2] for frame in frames}) == 1:
        return np.dtype(f"{'i' if is_signed else 'u'}{max(allocated // 8, 1)}")
    largest = 2**used + np.abs(scales[:, 1]).max()
    return np.dtype(np.int16 if largest < 2**15 else np.int32 if largest < 2**31 else np.int64)


@dataclass(frozen=True)
class _Stack:
    """Reads like an array, a file at a time. The last is kept, since it may hold many chunks."""

    frames: tuple[Frame, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @cached_property
    def _file(self) -> Callable[[Path], "_File"]:
        return lru_cache(1)(_File)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        plane = self.frames[0].shape
        leading = len(self.shape) - len(plane)
        wanted = np.arange(len(self.frames)).reshape(self.shape[:leading])[key[:leading]]
        by_file: dict[Path, list[tuple[int, Frame]]] = defaultdict(list)
        for place, index in enumerate(np.ravel(wanted)):
            by_file[self.frames[index].path].append((place, self.frames[index]))
        out = np.empty((np.size(wanted), *plane), self.dtype)
        with tolerant():
            for path, frames in by_file.items():
                file = self._file(path)
                for place, frame in frames:
                    out[place] = _values(file, frame)
        whole = (slice(None),) * np.ndim(wanted)
        return out.reshape(np.shape(wanted) + plane)[whole + key[leading:]]


class _File:
    def __init__(self, path: Path) -> None:
        self.name = path.name
        dataset = self.dataset = pydicom.dcmread(path, force=True)
        if not any(name in dataset for name in _PIXEL_DATA):
            raise Damaged(f"{path.name} ends before its pixels")
        if "TransferSyntaxUID" not in dataset.file_meta:
            is_implicit, is_little = dataset.original_encoding
            explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
            dataset.file_meta.TransferSyntaxUID = (
                uid.ImplicitVRLittleEndian if is_implicit else explicit
            )
        self._syntax, self._options = dataset.file_meta.TransferSyntaxUID, as_pixel_options(dataset)
        self._encoded = []
        if self._syntax.is_encapsulated:
            # Once for all: pydicom would search for each frame from the start.
            count = self._options["number_of_frames"]
            offsets = self._options.pop("extended_offsets", None)
            parts = generate_frames(
                dataset.PixelData, number_of_frames=count, extended_offsets=offsets
            )
            self._encoded = list(parts)
            del dataset.PixelData
            if len(self._encoded) < count:
                raise Damaged(f"{path.name} holds fewer frames than it declares")

    def stored(self, number: int) -> Array:
        decode = _decoder(self._syntax).as_array
        try:
            if not self._encoded:
                return np.asarray(decode(self.dataset, index=number)[0])
            options = {**self._options, "number_of_frames": 1, "pixel_keyword": "PixelData"}
            return np.asarray(decode(encapsulate([self._encoded[number]]), index=0, **options)[0])
        except ValueError as error:
            if "less than expected" in str(error):
                raise Damaged(f"{self.name} holds fewer pixels than it declares") from None
            raise


def _values(file: _File, frame: Frame) -> Array:
    dataset, stored = file.dataset, file.stored(frame.number)
    kind = dataset.get("PhotometricInterpretation")
    if kind == "PALETTE COLOR":
        colours = apply_color_lut(stored, dataset)[..., :3]
        return np.asarray(colours >> 8 * max(colours.itemsize - frame.stored[0] // 8, 0))
    if kind == "MONOCHROME1" and frame.is_projection and frame.modality != "NM":
        # A radiograph is turned as viewers show it. Measured values never are.
        _, used, is_signed = frame.stored
        stored = (-1 if is_signed else 2**used - 1) - stored
    if len(frame.shape) == 3 or (frame.slope, frame.intercept) == (1, 0):
        return np.asarray(stored)
    return np.asarray(stored * np.float64(frame.slope) + frame.intercept)
