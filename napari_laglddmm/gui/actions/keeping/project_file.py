"""The project file: a zip of one JSON document, arrays and transforms. See docs/formats.md."""

import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, NonNegativeInt, ValidationError

from napari_laglddmm.gui.state.series import Job, Way
from napari_laglddmm.images.header import Header
from napari_laglddmm.io.files import Damaged, digest, files_under
from napari_laglddmm.io.images import members
from napari_laglddmm.io.settings_file import check_format
from napari_laglddmm.quality.figures import Figures
from napari_laglddmm.transforms.transform_file import document_text

FORMAT, VERSION = "laglddmm-project", 1
ENDING, DOCUMENT = ".laglddmm-project", "project.json"
_MOST_BYTES_TO_DIGEST = 2**30
Number = NonNegativeInt
"""A place in the document's list of layers, or among its stored transforms."""


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class FileRecord(_Record):
    path: str
    """From the project's folder."""
    absolute_path: str
    size: int
    digest: str | None

    @classmethod
    def of(cls, path: Path, folder: Path) -> "FileRecord":
        try:
            relative = Path(os.path.relpath(path, folder))
        except ValueError:  # Windows has no way from one drive to another.
            relative = path
        size, summary = contents_of(path)
        return cls(path=relative.as_posix(), absolute_path=str(path), size=size, digest=summary)


class Look(_Record):
    name: str
    visible: bool
    opacity: float
    blending: str
    colormap: str | None = None
    contrast_limits: tuple[float, float] | None = None
    gamma: float | None = None
    size: list[float] | None = None
    face_color: list[list[float]] | None = None


class Placing(_Record):
    scale: list[float]
    translate: list[float]
    rotate: list[list[float]]
    shear: list[float] | list[list[float]]
    affine: list[list[float]]
    units: list[str]


class Notes(_Record):
    """Our own entries in a layer's metadata."""

    to_world: list[list[float]] | None = None
    stack_axes: str | None = None
    header: Header | None = None
    frame_names: list[str] | None = None
    rounds: list[list[str]] | None = None
    is_drawn: bool | None = None
    sample: tuple[str, str] | None = None


class LayerRecord(_Record):
    """Without `files`, its values are in the entry `layers/N.npy`."""

    kind: Literal["image", "labels", "points"]
    files: list[FileRecord] = []
    rgb: bool
    look: Look
    placing: Placing
    notes: Notes
    features: dict[str, list[bool | int | float | str]] = {}


class ChoiceRecord(_Record):
    image: Number | None
    frames: tuple[int, ...]
    mask: Number | None
    mask_leaves_out: bool
    landmarks: Number | None
    extra: Number | None
    limit: Number | None


class PairRecord(_Record):
    template: ChoiceRecord
    reference: ChoiceRecord
    is_2d: bool
    rotation: tuple[tuple[int, ...], ...] | None
    initial: tuple[str, Number] | None
    extra_weight: float


class SettingsRecord(_Record):
    preset: str
    values: dict[str, Any]


class RemedyRecord(_Record):
    title: str
    changes: dict[str, Any]
    tool: Literal["landmarks", "mask"] | None


class RunRecord(_Record):
    """Its verdict is in the entry `verdicts/N.npz`, by its `number`."""

    number: Number
    follows: Number | None
    sweep: Number
    is_warm: bool
    is_current: bool
    """Whether its layers were still as it found them."""
    pair: PairRecord
    settings: SettingsRecord
    transform: Number
    notes: tuple[str, ...]
    remedies: list[RemedyRecord]
    figures: Figures
    curve: tuple[tuple[int, int, float], ...]


class StackRecord(_Record):
    layer: Number | None
    way: Way
    reference: int | Literal["mean"]
    channel: int
    is_2d: bool
    mask: Number | None
    carries: bool
    others: tuple[Number, ...]


class SeriesRecord(_Record):
    stack: StackRecord
    settings: SettingsRecord
    transform: Number


class CarriedRecord(_Record):
    """A layer that is made again. It is carried by the number of a `run`, or by a series."""

    run: Number | None
    series: Number | None
    source: Number | None
    links: list[tuple[Number | None, bool]]
    like: Number | None
    interpolation: Literal["linear", "cubic"]
    model: Literal["intensity", "mass"] | None
    as_labels: bool
    time: float
    name: str
    visible: bool


class Project(_Record):
    format: str = FORMAT
    version: int = VERSION
    layers: list[LayerRecord]
    transform_count: Number
    job: Job
    pair: PairRecord
    stack: StackRecord
    settings: SettingsRecord
    runs: list[RunRecord]
    shown_run: Number | None
    series: list[SeriesRecord]
    carried: list[CarriedRecord]
    measured: tuple[Number, Number | None, Number] | None
    """The labels, the reference's labels, and the run."""


def layer_entry(number: int) -> str:
    return f"layers/{number}.npy"


def transform_entry(number: int) -> str:
    return f"transforms/{number}.laglddmm"


def verdict_entry(number: int) -> str:
    return f"verdicts/{number}.npz"


def contents_of(path: Path) -> tuple[int, str | None]:
    """Return the size of an image's files, and their digest unless that would take long."""
    parts: Sequence[Path] = sorted(members(path))
    size = sum(file.stat().st_size for part in parts for file in files_under(part))
    return size, digest(parts) if size <= _MOST_BYTES_TO_DIGEST else None


def read_document(archive: zipfile.ZipFile, path: Path) -> Project:
    document = json.loads(document_text(archive, DOCUMENT, path))
    check_format(document, FORMAT, VERSION, path)
    try:
        return Project.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        raise Damaged(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
