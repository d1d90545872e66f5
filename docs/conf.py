"""How Sphinx builds the manual's site; run `make site`."""

import re
from pathlib import Path

from sphinx.application import Sphinx

project = "fieldplan"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "The fieldplan manual"
default_role = "code"
myst_heading_anchors = 4
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
# The examples of tables are marked "csv", for which there is no highlighter.
suppress_warnings = ["misc.highlighting_failure"]

_FRONT_PAGES = {"index": "## Start from your question", "cases/README": "| case |"}


def _add_contents(app: Sphinx, page: str, text: list[str]) -> None:
    """Make the site's menu of a front page's own list, so that the files stay plain Markdown."""
    if page in _FRONT_PAGES:
        listing = text[0].partition(_FRONT_PAGES[page])[2]
        links = dict.fromkeys(re.findall(r"\]\(([\w/-]+\.(?:md|rst))\)", listing))
        pages = "\n".join(Path(link).with_suffix("").as_posix() for link in links)
        text[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def setup(app: Sphinx) -> None:
    """Called by Sphinx."""
    app.connect("source-read", _add_contents)
