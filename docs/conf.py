"""Sphinx settings. Build with ``make docs``."""

import fracdolfinx

project = "fracdolfinx"
release = fracdolfinx.__version__
copyright = "the fracdolfinx developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
html_theme_options = {"page_width": "1100px", "fixed_sidebar": True}
