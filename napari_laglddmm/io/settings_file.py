"""Settings as versioned JSON."""

import json
from typing import Any

from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import Damaged, PathLike, reading
from napari_laglddmm.io.outputs import atomic
from napari_laglddmm.settings import Settings, newer_settings, own_parts, stored_settings

FORMAT = "laglddmm-settings"
VERSION = 2
"""The newest. A file gets the oldest that can hold it, so that older releases open it too."""
_LARGEST_BYTES = 2**20


def check_format(document: Any, name: str, newest: int, path: PathLike) -> None:
    """Refuse a document of another kind, or from a later release."""
    version = document.get("version") if isinstance(document, dict) else None
    if not isinstance(version, int) or version < 1 or document.get("format") != name:
        raise InputError(
            f'{path} is not a {name} file: it needs "format": "{name}" and a "version".'
        )
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({newest}). Upgrade napari-laglddmm."
        )


def _without_own_parts(settings: Settings) -> Settings:
    if name := next(iter(own_parts(settings)), None):
        raise InputError(
            f"A settings file holds no code, so it cannot have a {name} of your own. Save the "
            f"settings with one of ours, and pass yours to register as {name}=."
        )
    return settings


def save_settings(settings: Settings, path: PathLike) -> None:
    """Write every setting as JSON, so that a later change of a default cannot change the meaning.

    Examples
    --------
    >>> save_settings(Settings(alpha=0.5), "stiff.json")
    """
    version = VERSION if newer_settings(_without_own_parts(settings)) else 1
    document = {"format": FORMAT, "version": version, "settings": stored_settings(settings)}
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def load_settings(path: PathLike) -> Settings:
    """Read a settings file. Settings that it leaves out take their defaults.

    Examples
    --------
    >>> save_settings(Settings.from_preset("fast"), "fast.json")
    >>> load_settings("fast.json").max_iterations
    20
    """
    with reading(path, "a settings file") as source:
        if source.stat().st_size > _LARGEST_BYTES:
            raise InputError(f"{source} is too large to be a settings file.")
        text = source.read_bytes()
        if FORMAT.encode() in text and text.count(b"{") > text.count(b"}"):
            raise Damaged("it ends early")
        document = json.loads(text)
        check_format(document, FORMAT, VERSION, source)
        try:
            return _without_own_parts(Settings(**document["settings"]))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
