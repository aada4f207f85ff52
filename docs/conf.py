"""Sphinx settings. The source folder is the repository, so that links work there and here."""

from pathlib import Path

from fpcovariate import __version__

project = "fpcovariate"
release = __version__
html_title = f"fpcovariate {__version__}"
html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False

root_doc = "docs/index"
include_patterns = ["docs/*.md", "vignettes/rendered/*.md"]
exclude_patterns = [".*", "build"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Curly quotes would spoil the option values that docstrings list.
smartquotes = False
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def _write_front_door(app, error):
    if error is None:
        redirect = f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
        Path(app.outdir, "index.html").write_text(redirect, "utf-8")


def setup(app):
    app.connect("build-finished", _write_front_door)
