"""Sphinx settings. The source folder is the repository, so that links work there and here."""

from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes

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
html_math_renderer = "mathml"
myst_heading_anchors = 3
# Curly quotes would spoil the option values that docstrings list.
smartquotes = False
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def _write_math(writer, node):
    """As MathML, which browsers draw with no script and no network."""
    block = isinstance(node, nodes.math_block)
    math = tex2mathml(node.astext(), as_block=block)
    # Chromium leaves no gap after a function's name, so that log a would read as loga.
    math = math.replace("<mo>&ApplyFunction;", '<mo rspace="0.17em">&ApplyFunction;')
    writer.body.append(f'<div class="math">{math}</div>' if block else math)
    raise nodes.SkipNode


def _link_members(app, tree):
    """Link each name in the API page's tables, whose headers name its owner, to its details."""
    if app.env.docname != "docs/api":
        return
    for table in tree.findall(nodes.table):
        owner, *cells = (row[0] for row in table.findall(nodes.row))
        for name in [name for cell in cells for name in cell.findall(nodes.literal)]:
            target = f"{owner.astext()}.{name.astext()}"
            link = addnodes.pending_xref(
                refdomain="py", reftype="obj", reftarget=target, refspecific=True, refwarn=True
            )
            name.replace_self(link)
            link += name


def _write_front_door(app, error):
    if error is None:
        redirect = f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
        Path(app.outdir, "index.html").write_text(redirect, "utf-8")


def setup(app):
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    app.connect("doctree-read", _link_members)
    app.connect("build-finished", _write_front_door)
