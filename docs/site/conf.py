"""Sphinx's settings for the manual. docs/development.md says how to build it."""

import sys
from pathlib import Path

import irtkit

sys.path.insert(0, str(Path(__file__).parent))

project = "irtkit"
author = "The irtkit developers"
copyright = f"2026, {author}"
release = irtkit.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "api_pages",
    "pages",
]

# The source folder is the checkout, so that the pages' links to the notebooks work in both places.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/generated/*.rst", "notebooks/*.ipynb"]

myst_heading_anchors = 4
nb_custom_formats = {".md": ["pages.read_page", {}]}
# `pages.py` turns execution on for each page with examples. The notebooks are stored with their
# outputs, and the tests run them.
nb_execution_mode = "off"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_google_docstring = False
# The docstrings give types in words, which must not be taken for links.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = "irtkit"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_copy_source = False
html_sidebars = {"docs/index": []}
html_theme_options = {
    "show_toc_level": 2,
    "footer_end": [],
    "secondary_sidebar_items": ["page-toc"],
}
