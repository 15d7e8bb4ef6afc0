"""Which frames belong together."""

import struct
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import Damaged, one_line, stamp
from napari_laglddmm.io.formats.dicom.frames import Frame, frames_of

_SAME_DIRECTION = 2e-3
_SERIES_TO_NAME = 4


def find_series(path: Path, candidates: list[Path]) -> list[Frame]:
    """Return the frames of the image to which a file belongs, or of the one in a folder."""
    if path.is_dir():
        groups = all_series(candidates)
        if len(groups) != 1:
            raise InputError(f"{path} holds {len(groups)} readable DICOM series. {_advice(groups)}")
        return groups[0]
    file = path.parent.resolve() / path.name
    own = list(_cached(file, stamp(file)))
    if not own:
        raise InputError(f"{path} holds no image.")
    if _stands_alone(own[0]):
        return own
    frames = _frames([file, *(each for each in candidates if each != file)])
    return max((g for g in _grouped(frames) if any(f.path == file for f in g)), key=len)


def all_series(files: list[Path]) -> list[list[Frame]]:
    """Return the frames of each image, leaving out scouts where there is anything else."""
    groups = _grouped(_frames(files))
    groups = [group for group in groups if not group[0].is_localizer] or groups
    return [list(chain(*groups))] if len(groups) > 1 and _are_gates(groups) else groups


@lru_cache(maxsize=20_000)
def _cached(path: Path, _stamp: object) -> tuple[Frame, ...]:
    return tuple(frames_of(path))


def _frames(paths: Iterable[Path]) -> list[Frame]:
    """Return each frame once. An unreadable file may be a slice, so it is not passed over."""
    found: dict[Any, Frame] = {}
    for path in paths:
        try:
            frames = _cached(path, stamp(path))
        except (Damaged, OSError):
            raise
        except Exception as error:
            fault = Damaged if isinstance(error, struct.error | EOFError) else ValueError
            raise fault(f"the header of {path.name}: {one_line(error)}") from None
        for frame in frames:
            found.setdefault(frame.identity, frame)
    return list(found.values())


def _stands_alone(frame: Frame) -> bool:
    is_slice = frame.position or frame.thickness or frame.modality in ("CT", "MR", "PT")
    return frame.is_projection or not is_slice


def _grouped(frames: list[Frame]) -> list[list[Frame]]:
    """Part the frames by series, size and orientation. Each projection is an image of its own."""
    kinds: dict[Any, list[list[Frame]]] = defaultdict(list)
    for frame in frames:
        owner = frame.path if frame.is_projection else frame.series
        groups = kinds[owner, frame.shape, frame.is_localizer]
        group = next((group for group in groups if _lie_alike(group[0], frame)), None)
        if group is None:
            groups.append([frame])
        else:
            group.append(frame)
    return [group for groups in kinds.values() for group in groups]


def _lie_alike(first: Frame, second: Frame) -> bool:
    ours, theirs = (
        (*each.orientation, *np.log(each.pixel_spacing or (1, 1))) for each in (first, second)
    )
    return max(abs(a - b) for a, b in zip(ours, theirs, strict=True)) < _SAME_DIRECTION


def _are_gates(groups: list[list[Frame]]) -> bool:
    """Tell whether each series is one gate of the same scan, as some scanners export them."""
    first = groups[0][0]
    gates = [{frame.gate for frame in group} for group in groups]
    places = {
        (
            group[0].modality,
            group[0].shape,
            *sorted(tuple(np.round(f.position or (), 1)) for f in group),
        )
        for group in groups
    }
    return (
        first.position is not None
        and len(places) == 1
        and all(_lie_alike(first, group[0]) for group in groups)
        and all(len(each) == 1 for each in gates)
        and len(set.union(*gates)) == len(groups)
    )


def _advice(groups: list[list[Frame]]) -> str:
    examples = [f"{g[0].path} ({g[0].description})" for g in groups[:_SERIES_TO_NAME]]
    return (
        f"Name one file of the one that you want: {', '.join(examples)}."
        if groups
        else "Check the path."
    )
