"""Sphinx's settings. Its source folder is the project's, so pages link as they do on disk."""

import re
from importlib.metadata import version as installed_version
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.application import Sphinx

project = "napari-laglddmm"
version = release = installed_version(project)
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "benchmarks/README.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

# A link such as [`Flow.ends`](../napari_laglddmm/numerics/flow/characteristics.py).
_CODE_LINK = re.compile(r"\[`([\w.]+)`\]\(\.\./(napari_laglddmm/[\w/]+)\.py\)")


def _link_to_code(app: Sphinx, page: str, source: list[str]) -> None:
    """Lead each such link to that very function. The build fails if it is gone."""
    source[0] = _CODE_LINK.sub(
        lambda link: f"{{py:obj}}`{link[1]} <{link[2].replace('/', '.')}.{link[1]}>`", source[0]
    )
    if page != "docs/internals":
        return
    pages = (path.read_text(encoding="utf-8") for path in Path(app.confdir).glob("*.md"))
    for name, path in sorted({link for text in pages for link in _CODE_LINK.findall(text)}):
        kind = "method" if "." in name else "class" if name[0].isupper() else "function"
        module = path.replace("/", ".")
        source[0] += f"\n```{{eval-rst}}\n.. auto{kind}:: {module}.{name}\n```\n"


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _link_to_code)
