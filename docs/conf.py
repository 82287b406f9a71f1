"""Build the manual with `sphinx-build -W docs build/manual`. That needs no network."""

from pygments.lexers.special import TextLexer

import mdpopt

project = "mdpopt"
release = mdpopt.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # GitHub's anchors, so that one link serves both
smartquotes_action = "D"  # dashes only, since quotes in docstrings are those of Python strings

default_role = "literal"  # docstrings put code in single backticks
autodoc_typehints = "none"  # annotations name private modules, and the docstrings give the types
napoleon_google_docstring = False
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # keeps arguments that share a description together
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = "mdpopt"
html_show_copyright = False
html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
templates_path = ["_templates"]
html_sidebars = {"**": ["all-pages.html"]}
html_theme_options = {"navbar_center": [], "show_toc_level": 2}


def setup(app):
    app.add_lexer("output", TextLexer)  # what an example prints; see tests/test_docs.py
