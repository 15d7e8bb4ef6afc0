"""What a check reports."""

from collections.abc import Iterator
from typing import NamedTuple


class Finding(NamedTuple):
    """`reason` says what is doubtful, and names a remedy that can help."""

    reason: str
    is_fatal: bool = False


def beyond(value: float, limits: tuple[float, float], reason: str) -> Iterator[Finding]:
    """Yield the reason above the first limit. Above the second it is fatal."""
    if value > limits[0]:
        yield Finding(reason, value > limits[1])
