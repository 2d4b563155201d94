"""The configuration of Sphinx, by which `make docs` builds these pages into a site that needs no network."""

import importlib.metadata
import re

project = "shortcut-train"
copyright = "The shortcut-train developers"
release = importlib.metadata.version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]
html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = False
highlight_language = "none"
smartquotes = False  # it would turn the two hyphens of an option into a dash

# Equations and the anchors of headings are written as Git hosts read them.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "literal"  # the docstrings put names in single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"


def _add_navigation(app, page, source):
    """The sidebar follows the tables of index.md, so that the pages are listed once. One left out fails the build."""
    if page == "index":
        for title, section in re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
            if pages := re.findall(r"^\| \[(.+?)\]\((.+?)\.(?:md|rst)\)", section, re.MULTILINE):
                entries = "".join(f"{label} <{name}>\n" for label, name in pages)
                source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{entries}```\n"


def setup(app):
    app.connect("source-read", _add_navigation)
