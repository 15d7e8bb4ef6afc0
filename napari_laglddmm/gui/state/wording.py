"""Messages in the dock's words. The solver words its own for Python."""

import re

from napari_laglddmm.settings import options

_TITLES = {name: option.title for name, option in options().items()} | {
    "motion": "What may move",
    "mode": "Mode",
}
VALUE_TITLES = {"motion": {"translation": "shift"}}
_SETTING = re.compile(
    rf"""(?<!\S)({"|".join(_TITLES)})=(?:['"]([\w-]+)['"]|(True|False|-?\d+))(?!\.?\w)"""
)
_PHRASES = {
    r"(?:(?<=The )|(?<=the ))keep_rigid mask": "rigid region",
    r"^keep_rigid(?= does)": "A rigid region",
    r"(?<=with )keep_rigid\b": "a rigid region",
    r"(?<=[Tt]he )within mask": "region to correct",
    r"^within(?= does)": "A region to correct",
    r"(?<=go with )within\b": "a region to correct",
    r"(?<=go with )extra_pairs\b": "an extra pair",
    r"(?<=[Uu]se )mode 'fixed'": 'the mode "each to the fixed one"',
    r"(?<= or )'chain'": '"frame to frame"',
    r"Register first, and pass initial": "Set it back for the correction",
    r"as like= \(--like(, or 'Grid of')?\)": 'under "Grid of"',
    **{
        rf"^{name}(?= does not go)|(?<=go with ){name}(?=:)": f'"{_TITLES[name]}"'
        for name in ("along", "mirror", "blockwise")
    },
}


def in_plain_words(text: str) -> str:
    """Name settings and masks as the controls do."""

    def setting(match: re.Match[str]) -> str:
        name, value = match[1], match[2] or {"True": "on", "False": "off"}.get(match[3], match[3])
        return f'"{_TITLES[name]}: {VALUE_TITLES.get(name, {}).get(value, value)}"'

    text = _SETTING.sub(setting, text)
    for pattern, words in _PHRASES.items():
        text = re.sub(pattern, words, text)
    return text
