"""The series file: a zip of one JSON document, arrays and transforms. See docs/formats.md."""

import json
import math
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.images.header import Timing
from napari_laglddmm.images.space import Space
from napari_laglddmm.io.files import PathLike, reading
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.io.settings_file import check_format
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.series.modes import ModalTransforms, Modes
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.transform_file import (
    SERIES_DOCUMENT,
    describe_grid,
    document_text,
    faults_as_damage,
    opened,
    read_grid,
    read_transform,
    require,
    write_transform,
)
from napari_laglddmm.transforms.verdict import GRADES, Verdict, doubt_cells

T = TypeVar("T")
FORMAT, VERSION = "laglddmm-series", 1


class Contents(NamedTuple):
    transforms: Sequence[Transform]
    verdicts: tuple[Verdict, ...]
    notes: tuple[str, ...]
    facts: Facts


def write_series_file(contents: Contents, path: PathLike) -> None:
    """Write the file, whole or not at all. What several frames share is stored once."""
    transforms, verdicts, notes, facts = contents
    verdicts_once, verdict_numbers = _distinct(verdicts)
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "verdicts": [_describe_verdict(each) for each in verdicts_once],
        "verdict_of_frame": verdict_numbers,
        "notes": notes,
        "reference": facts.reference,
        "blank": sorted(facts.blank),
        "has_scores": facts.scores is not None,
        "timing": facts.timing and asdict(facts.timing),
        "choice": facts.choice,
        "is_inverse": facts.is_inverse,
        "names": facts.names,
        "are_sections": facts.are_sections,
        "thickness": facts.thickness,
    }
    arrays = {f"doubt/{i}": (doubt_cells(each)[0], "<f4") for i, each in enumerate(verdicts_once)}
    if facts.scores is not None:
        arrays["scores"] = facts.scores, "<f8"
    if isinstance(transforms, ModalTransforms):
        stored, modes = [transforms.at_rest], transforms.modes
        document["modes"] = {**describe_grid(modes.nodes), "count": len(modes)}
        arrays["modes"] = modes.velocities, "<f4"
        arrays |= {name: (getattr(transforms, name), "<f8") for name in ("matrices", "amplitudes")}
    else:
        stored, document["transform_of_frame"] = _distinct(transforms)
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(SERIES_DOCUMENT, json.dumps(document), zipfile.ZIP_DEFLATED)
        for name, (values, dtype) in arrays.items():
            archive.writestr(name, values.astype(dtype).tobytes())
        for i, each in enumerate(stored):
            write_transform(each.geometry, each.settings, each.history, archive, f"transforms/{i}/")


def _distinct(items: Sequence[T]) -> tuple[list[T], list[int]]:
    """Return each object once, and for each item its number among those."""
    once = {id(each): each for each in items}
    numbers = {key: number for number, key in enumerate(once)}
    return list(once.values()), [numbers[id(each)] for each in items]


def _describe_verdict(verdict: Verdict) -> dict[str, Any]:
    doubt, to_cells = doubt_cells(verdict)
    words = {name: getattr(verdict, name) for name in ("grade", "reasons", "codes")}
    return {**words, "doubt_shape": doubt.shape, "to_doubt": to_cells.tolist()}


def read_series_file(path: PathLike) -> Contents:
    """Read a file. No array is made larger than the file itself."""
    with reading(path, "a series file") as source, opened(source) as archive:
        if SERIES_DOCUMENT not in archive.namelist() and "transform.json" in archive.namelist():
            raise InputError(f"{source} holds one transform. Open it with load_transform.")
        document = json.loads(document_text(archive, SERIES_DOCUMENT, source))
        check_format(document, FORMAT, VERSION, source)
        with faults_as_damage():
            return _contents(document, archive, source)


def _contents(document: dict[str, Any], archive: zipfile.ZipFile, source: Path) -> Contents:
    count, is_inverse = len(document["verdict_of_frame"]), bool(document["is_inverse"])
    transforms: Sequence[Transform]
    if "modes" in document:
        transforms = replace(
            _modal(document["modes"], count, archive, source), is_inverse=is_inverse
        )
    else:
        numbers = document["transform_of_frame"]
        stored = {
            i: Transform(*read_transform(archive, f"transforms/{i}/", source)) for i in set(numbers)
        }
        transforms = tuple(stored[number] for number in numbers)
    require(0 < count == len(transforms), "its frames do not add up")
    ends = transforms[0].geometry
    space = ends.source if is_inverse else ends.target
    verdicts = {
        i: _verdict(each, f"doubt/{i}", archive, space)
        for i, each in enumerate(document["verdicts"])
    }
    reference = document["reference"]
    require(reference is None or reference in range(count), "its reference is no frame")
    names, thickness = tuple(map(str, document.get("names", ()))), document.get("thickness")
    require(len(names) in (0, count), "its names do not add up")
    require(thickness is None or 0 < thickness < math.inf, "its thickness is impossible")
    facts = Facts(
        reference,
        frozenset(map(int, document["blank"])),
        _array(archive, "scores", "<f8", (count,)) if document["has_scores"] else None,
        document["timing"] and Timing.stated(**document["timing"]),
        str(document["choice"]),
        is_inverse,
        names,
        bool(document.get("are_sections")),
        thickness,
    )
    of_frames = tuple(verdicts[number] for number in document["verdict_of_frame"])
    return Contents(transforms, of_frames, tuple(map(str, document["notes"])), facts)


def _modal(
    fields: dict[str, Any], frames: int, archive: zipfile.ZipFile, source: Path
) -> ModalTransforms:
    at_rest = Transform(*read_transform(archive, "transforms/0/", source))
    ndim, count = at_rest.geometry.target.grid.ndim, int(fields["count"])
    nodes = read_grid(fields, ndim, source)
    velocities = _array(archive, "modes", "<f4", (count, ndim, *nodes.shape))
    matrices = _array(archive, "matrices", "<f8", (frames, ndim + 1, ndim + 1))
    amplitudes = _array(archive, "amplitudes", "<f8", (frames, count))
    is_finite = all(np.isfinite(each).all() for each in (velocities, matrices, amplitudes))
    require(
        is_finite and min(nodes.shape) > 1 and np.linalg.det(matrices).all(),
        "a motion is impossible",
    )
    return ModalTransforms(at_rest, Modes(nodes, velocities), matrices, amplitudes)


def _verdict(fields: dict[str, Any], name: str, archive: zipfile.ZipFile, space: Space) -> Verdict:
    require(fields["grade"] in GRADES, "a grade is unknown")
    doubt = _array(archive, name, "<f4", tuple(fields["doubt_shape"]))
    to_cells = np.array(fields["to_doubt"], float).reshape(doubt.ndim + 1, space.grid.ndim + 1)
    reasons, codes = (tuple(map(str, fields[key])) for key in ("reasons", "codes"))
    return Verdict(fields["grade"], reasons, codes, space, doubt, to_cells)


def _array(archive: zipfile.ZipFile, name: str, dtype: str, shape: tuple[int, ...]) -> Array:
    entry, size = archive.getinfo(name), math.prod(shape) * np.dtype(dtype).itemsize
    require(entry.file_size == entry.compress_size == size, f"{name} has the wrong size")
    return np.frombuffer(archive.read(name), dtype).reshape(shape).astype(dtype[1:])
