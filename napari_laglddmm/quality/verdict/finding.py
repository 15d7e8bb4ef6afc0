"""What a check reports."""

from collections.abc import Iterator
from typing import NamedTuple

from napari_laglddmm.transforms.verdict import Remedy

ADD_LANDMARKS = Remedy("Add landmark pairs", tool="landmarks")
EDIT_LANDMARKS = Remedy("Edit the landmarks", tool="landmarks")
PAINT_MASK = Remedy("Paint out a region", tool="mask")


class Finding(NamedTuple):
    """`reason` says what is doubtful, and names what can help. A click can follow `remedies`."""

    reason: str
    is_fatal: bool = False
    remedies: tuple[Remedy, ...] = ()


def beyond(value: float, limits: tuple[float, float], finding: Finding) -> Iterator[Finding]:
    """Yield the finding above the first limit. Above the second it is fatal."""
    if value > limits[0]:
        yield finding._replace(is_fatal=value > limits[1])
