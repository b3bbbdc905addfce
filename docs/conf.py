"""Sphinx settings for ``make docs``. The build uses no network; a browser fetches MathJax."""

import re
from typing import Any

from sphinx.application import Sphinx

import torchsamp

project = "torchsamp"
release = torchsamp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False

# Pages link as on GitHub: to headings by these anchors, and by relative path to source files
# outside docs/, which MyST copies into the site.
myst_heading_anchors = 3

default_role = "py:obj"  # `name` in a docstring is code, and a link if the name is documented
napoleon_use_ivar = True  # otherwise a named tuple's fields are described twice
autodoc_typehints = "none"  # they name private aliases; the docstrings say what is accepted
autodoc_member_order = "groupwise"
autodoc_default_options = {
    "members": True,
    # Everything from our private bases, and nothing from these.
    "inherited-members": "BaseException, Distribution, EmbeddingBag, Module, tuple",
    "exclude-members": "extra_repr, from_pretrained",
}
toc_object_entries_show_parents = "hide"


def escape_bars(app: Sphinx, what: str, name: str, obj: Any, opts: Any, lines: list[str]) -> None:
    """In a docstring's opening prose, |x| is a norm and not a reStructuredText substitution."""
    for index, line in enumerate(lines):
        if not line.startswith((" ", "..", ">>>")):
            lines[index] = re.sub(r"(`+[^`]*`+)|\|", lambda match: match[1] or r"\|", line)


def link_to_included_page(app: Sphinx, docname: str, source: list[str]) -> None:
    """On GitHub the benchmarks' page lies outside docs/; in the site benchmarks.md includes it."""
    source[0] = source[0].replace("](../benchmarks/README.md", "](benchmarks.md")


def setup(app: Sphinx) -> None:
    app.connect("source-read", link_to_included_page)
    # Ahead of napoleon, which removes the indentation that marks examples.
    app.connect("autodoc-process-docstring", escape_bars, priority=400)
