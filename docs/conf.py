"""Sphinx settings. Build with ``make docs``."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import fracdolfinx

project = "fracdolfinx"
release = fracdolfinx.__version__
copyright = "the fracdolfinx developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
html_theme_options = {"page_width": "1200px", "sidebar_width": "260px"}
html_math_renderer = "mathml"


def _write_mathml(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Browsers draw MathML themselves, so the equations need no script and no network."""
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
