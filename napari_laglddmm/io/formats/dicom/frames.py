"""What a DICOM header says about each of its frames. Sections are those of PS3.3."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.multival import MultiValue
from pydicom.valuerep import TM

from napari_laglddmm.io.files import Damaged

Numbers = tuple[float, ...]
AXIAL = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
_PROJECTIONS = {"CR", "DX", "MG", "XA", "RF", "IO", "PX", "US", "ES", "XC", "GM", "OP", "RTIMAGE"}
_SPACINGS = (
    "PixelSpacing",
    "ImagerPixelSpacing",
    "NominalScannedPixelSpacing",
    "ImagePlanePixelSpacing",
)
_GATES = (
    "TriggerTime",
    "NominalCardiacTriggerDelayTime",
    "NominalPercentageOfCardiacPhase",
    "NominalRespiratoryTriggerDelayTime",
    "NominalPercentageOfRespiratoryPhase",
)
_VALUE_UNITS = {"BQML": "Bq/ml", "CNTS": "counts", "GML": "g/ml"}
_COMPLEX_PARTS = {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"}
_CENTIMETRES = 3


@dataclass(frozen=True)
class Frame:
    path: Path
    number: int
    """Its index within the file."""
    series: str
    description: str
    modality: str
    shape: tuple[int, ...]
    """Rows, columns, and 3 if it is in colour."""
    stored: tuple[int, int, bool]
    """The bits allocated and used, and whether they are signed. Floats use none."""
    slope: float
    intercept: float
    value_unit: str | None
    pixel_spacing: Numbers | None
    """Between rows, then between columns."""
    position: Numbers | None
    orientation: Numbers
    thickness: float | None
    is_projection: bool
    is_localizer: bool
    is_gated: bool
    gate: Numbers
    counters: Numbers
    """Its place in time, where the file counts that."""
    sequence: Numbers
    """When it was taken, by clocks and running numbers."""
    clocks: tuple[float | None, ...]
    """Its time in seconds by each clock, from the most to the least telling."""
    acquired: float | None
    """The time of day, in seconds."""
    channel: tuple[Any, ...]
    identity: tuple[Any, ...]
    """Equal for copies of one file."""
    planned: tuple[int, int]
    """How many gates or time slices, and how many slices, a PET series says it has. Or 0."""
    refusal: str | None

    @property
    def order(self) -> Numbers:
        """Sorts the frames at one position in time."""
        return *self.counters, *self.gate, *self.sequence


@contextmanager
def tolerant() -> Iterator[None]:
    """Scanners break the rules for values all the time, and pydicom warns of each."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield


class _Attributes:
    """Looks in a frame's functional groups, then the shared ones, then the header (C.7.6.16)."""

    def __init__(self, header: Any, groups: list[Any]) -> None:
        self._places = [*groups, header]

    def get(self, name: str) -> Any:
        tag = pydicom.datadict.tag_for_keyword(name)
        for place in self._places:
            if tag in place and not place[tag].is_empty:
                return place[tag].value
        return None

    def numbers(self, name: str, count: int | None = None) -> Numbers | None:
        try:
            value = self.get(name)
            found = () if value is None else tuple(np.atleast_1d(np.array(value, float)).tolist())
        except (ValueError, TypeError):
            return None
        return found if found and count in (None, len(found)) and np.isfinite(found).all() else None

    def item(self, name: str, index: int, count: int) -> float | None:
        """Return one of `count` numbers, without reading them all."""
        value = self.get(name)
        values = value if isinstance(value, MultiValue | list) else [value]
        try:
            found = float(values[index]) if len(values) == count else np.nan
        except (ValueError, TypeError):
            return None
        return found if np.isfinite(found) else None

    def number(self, *names: str) -> float | None:
        return next((found[0] for name in names if (found := self.numbers(name))), None)

    def words(self, *names: str) -> set[str]:
        return {str(word) for name in names for word in np.atleast_1d(self.get(name) or [])}


def frames_of(path: Path) -> list[Frame]:
    """Return the frames of a file. A report, a plan or a contour has none."""
    if not path.stat().st_size:
        raise Damaged(f"{path.name} is empty")
    with tolerant():
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        if not (header.get("Rows") and header.get("Columns") and header.get("BitsAllocated")):
            if _was_an_image(header):
                raise Damaged(f"{path.name} ends within its header")
            return []
        shared = _items(header.get("SharedFunctionalGroupsSequence"), 0)
        if header.get("Modality") == "NM":
            shared += list(header.get("DetectorInformationSequence") or [])[:1]
        own = header.get("PerFrameFunctionalGroupsSequence")
        count = int(_Attributes(header, []).number("NumberOfFrames") or 1)
        if count > path.stat().st_size:
            raise Damaged(f"{path.name} cannot hold {count} frames")
        return [
            _frame(path, i, count, _Attributes(header, _items(own, i) + shared), bool(own))
            for i in range(count)
        ]


def _was_an_image(header: Any) -> bool:
    kind = header.file_meta.get("MediaStorageSOPClassUID")
    is_bare = header.preamble is not None and not len(header)
    return is_bare or "Image Storage" in getattr(kind, "name", "")


def _items(groups: Any, index: int) -> list[Any]:
    """Return the first item of each standard functional group."""
    elements = groups[index] if groups and index < len(groups) else ()
    return [e.value[0] for e in elements if e.VR == "SQ" and e.value and not e.is_private]


def _frame(path: Path, index: int, count: int, tags: _Attributes, is_enhanced: bool) -> Frame:
    def own(vector: str) -> float | None:
        return tags.item(vector, index, count)

    modality = str(tags.get("Modality") or "")
    kinds = tags.words("ImageType", "FrameType", "SeriesType", "ComplexImageComponent")
    orientation = tags.numbers("ImageOrientationPatient", 6)
    orientation = orientation if orientation and np.any(_normal(orientation)) else AXIAL
    position = tags.numbers("ImagePositionPatient", 3)
    is_projection = (modality in _PROJECTIONS and not (is_enhanced and position)) or (
        modality == "NM" and own("SliceVector") is None
    )
    step = tags.number("SpacingBetweenSlices") or tags.number("SliceThickness")
    frame_time = tags.number("FrameTime")
    depth: float | None = None
    if count > 1 and not (is_enhanced and position):
        # The frames share one position, from which they lie along the normal (C.8.4.8, C.8.8.3).
        if (offset := own("GridFrameOffsetVector")) is not None:
            depth = offset - (tags.item("GridFrameOffsetVector", 0, count) or 0.0)
        elif (slice_number := own("SliceVector")) is not None:
            depth = (slice_number - 1) * (step or 1.0)
        elif not frame_time:
            depth = index * (step or 1.0)
    elif position is None:
        depth = tags.number("SliceLocation")
    if depth is not None:
        position = tuple((np.array(position or (0, 0, 0)) + depth * _normal(orientation)).tolist())

    gate = tuple(tags.number(name) or 0.0 for name in _GATES)
    clock = _clock(tags)
    counters = (
        tags.number("TemporalPositionIndex", "TemporalPositionIdentifier"),
        own("RRIntervalVector"),
        own("TimeSlotVector"),
        tags.number("ImageIndex"),
    )
    sequence = tags.number("FrameReferenceTime"), clock, tags.number("InstanceNumber"), index
    is_gated = any("GATED" in kind for kind in kinds) or any(gate)
    milliseconds = (
        tags.number(*_GATES[:2], _GATES[3]),
        index * frame_time if frame_time else None,
        None if is_gated else tags.number("FrameReferenceTime"),
    )
    seconds = [None if each is None else each / 1000 for each in milliseconds]
    is_colour = tags.get("SamplesPerPixel") == 3 or "PALETTE COLOR" in tags.words(
        "PhotometricInterpretation"
    )
    return Frame(
        path=path,
        number=index,
        series=str(tags.get("SeriesInstanceUID")),
        description=str(tags.get("SeriesDescription") or modality),
        modality=modality,
        shape=(int(tags.get("Rows")), int(tags.get("Columns"))) + (3,) * is_colour,
        stored=(
            int(tags.get("BitsAllocated")),
            int(tags.get("BitsStored") or 0),
            bool(tags.get("PixelRepresentation")),
        ),
        slope=tags.number("DoseGridScaling", "RescaleSlope") or 1.0,
        intercept=tags.number("RescaleIntercept") or 0.0,
        value_unit=_VALUE_UNITS.get(str(tags.get("Units") or tags.get("RescaleType")).upper()),
        pixel_spacing=_pixel_spacing(tags),
        position=None if is_projection else position,
        orientation=orientation,
        thickness=abs(step) if step else None,
        is_projection=is_projection,
        is_localizer="LOCALIZER" in kinds,
        is_gated=is_gated,
        gate=gate,
        counters=tuple(value or 0.0 for value in counters),
        sequence=tuple(value or 0.0 for value in sequence),
        acquired=clock,
        clocks=(*seconds, None if is_gated else clock),
        channel=(
            tags.number("EffectiveEchoTime", "EchoNumbers") or own("EnergyWindowVector") or 0.0,
            tags.number("EchoTime") or 0.0,
            own("DetectorVector") or 0.0,
            " ".join(sorted(kinds & _COMPLEX_PARTS)),
        ),
        identity=(str(tags.get("SOPInstanceUID") or path), position, counters, gate, sequence),
        planned=_planned(tags) if modality == "PT" else (0, 0),
        refusal=_refusal(tags, kinds),
    )


def _planned(tags: _Attributes) -> tuple[int, int]:
    times = tags.number("NumberOfTimeSlots", "NumberOfTimeSlices")
    return int(times or 0), int(tags.number("NumberOfSlices") or 0)


def _normal(orientation: Numbers) -> Any:
    return np.cross(orientation[:3], orientation[3:])


def _clock(tags: _Attributes) -> float | None:
    """Return when the frame was taken, in seconds. The date only serves to pass midnight."""
    moment = str(tags.get("FrameAcquisitionDateTime") or "").split("+")[0].split("-")[0]
    date = moment[:8] or str(tags.get("AcquisitionDate") or "")
    try:
        time = TM(moment[8:] or str(tags.get("AcquisitionTime") or ""))
        days = np.datetime64(f"{date[:4]}-{date[4:6]}-{date[6:]}").astype(int) if date else 0
    except ValueError:
        return None
    if time is None:
        return None
    minutes = (24 * int(days) + time.hour) * 60 + time.minute
    return float(60 * minutes + time.second + time.microsecond / 1e6)


def _pixel_spacing(tags: _Attributes) -> Numbers | None:
    for name in _SPACINGS:
        if (found := tags.numbers(name, 2)) and min(found) > 0:
            return found
    for region in tags.get("SequenceOfUltrasoundRegions") or ():
        units = {region.get(f"PhysicalUnits{axis}Direction") for axis in "XY"}
        if (
            units == {_CENTIMETRES}
            and region.get("PhysicalDeltaX")
            and region.get("PhysicalDeltaY")
        ):
            return 10 * abs(region.PhysicalDeltaY), 10 * abs(region.PhysicalDeltaX)
    return None


def _refusal(tags: _Attributes, kinds: set[str]) -> str | None:
    if "MOSAIC" in kinds:
        return "is a Siemens mosaic, with all slices in one picture. Convert it with dcm2niix."
    if tags.get("TotalPixelMatrixRows") and (tags.number("NumberOfFrames") or 1) > 1:
        return "is a DICOM slide, made of tiles. Convert it to OME-TIFF or OME-Zarr."
    return None
