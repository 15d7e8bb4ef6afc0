"""Makes the README fit a package index, where a link to a file beside it leads nowhere."""

import re
import subprocess
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface

_RELATIVE_LINK = re.compile(r"(!?)\[([^\]]*)\]\((?!\w+:|#)([^)]+)\)")
_ON_GITHUB = re.compile(r"github\.com[:/]([\w.-]+/[\w.-]+?)(?:\.git)?/?$")


class IndexPage(MetadataHookInterface):
    """Takes the project's address from the clone that is built, so none is written down."""

    def update(self, metadata: dict[str, Any]) -> None:
        root = Path(self.root)
        remote = _ON_GITHUB.search(_git(root, "config", "--get", "remote.origin.url"))
        text = (root / "README.md").read_text(encoding="utf-8")
        repository, commit = remote and remote[1], _git(root, "rev-parse", "HEAD")
        metadata["readme"] = {
            "content-type": "text/markdown",
            "text": _RELATIVE_LINK.sub(lambda link: _absolute(link, repository, commit), text),
        }
        home = f"https://github.com/{repository}"
        urls = {
            "Source Code": home,
            "Documentation": f"{home}#manual",
            "Bug Tracker": f"{home}/issues",
        }
        metadata["urls"] = urls if repository else {}


def _absolute(link: re.Match[str], repository: str | None, commit: str) -> str:
    """Without an address, a link becomes its text."""
    is_picture, text, path = link.groups()
    if repository is None:
        return "" if is_picture else text
    if is_picture:
        return f"![{text}](https://raw.githubusercontent.com/{repository}/{commit}/{path})"
    return f"[{text}](https://github.com/{repository}/blob/{commit}/{path})"


def _git(root: Path, *words: str) -> str:
    if not (root / ".git").exists():
        return ""
    try:
        return subprocess.check_output(["git", *words], cwd=root, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return ""
