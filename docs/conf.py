"""Sphinx's settings; `build.py` lays out the sources."""

import rarely

project, release = "rarely", rarely.__version__
copyright = "2026, the rarely developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme, html_title = "furo", "rarely"
html_static_path, html_css_files = ["static"], ["outputs.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are committed with their outputs
nb_render_markdown_format = "myst"

default_role = "code"
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
