"""Sphinx's settings; `build.py` lays out the sources."""

import re
from typing import Any

import reference
from sphinx.application import Sphinx

import rarely

project, release = "rarely", rarely.__version__
copyright = "2026, the rarely developers"
extensions = ["myst_nb", "sphinx-mathjax-offline"]
extensions += [f"sphinx.ext.{name}" for name in ("autodoc", "autosummary", "linkcode", "napoleon")]
html_theme, html_title = "furo", "rarely"
html_static_path, html_css_files = ["static"], ["outputs.css"]
html_js_files = ["scrolling.js"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are committed with their outputs
nb_render_markdown_format = "myst"

default_role = "py:obj"  # a link where the name has a page
napoleon_use_ivar = True
autodoc_typehints = "none"
autosummary_generate = False  # build.py writes the pages
toc_object_entries_show_parents = "hide"


def linkcode_resolve(domain: str, info: dict[str, str]) -> str | None:
    return reference.definition_url(info["module"], info["fullname"])


_NUMBER = r"\d[\d.,]*(?:e[-+]?\d+)?%?"
_MARKUP = r'<(span|div) class="math.*?</\1>|<[^>]*>|&#?\w+;'  # MathJax needs its text in one piece


def unbroken(html: str) -> str:
    """Keep a number on one line with its exponent and its error; browsers break 1e-27 in two."""

    def wrap(match: re.Match[str]) -> str:
        text = match[0]
        can_break = match["number"] and re.search("[-+±]", text)
        return f'<span class="number">{text}</span>' if can_break else text

    return re.sub(f"{_MARKUP}|(?P<number>{_NUMBER}(?: ± {_NUMBER})?)", wrap, html, flags=re.DOTALL)


def finish(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    """Last changes to a page's HTML."""
    if "body" in context:
        # A screen reader would read this in place of a fold's own label.
        context["body"] = unbroken(context["body"]).replace(
            ' aria-label="Toggle hidden content"', ""
        )


def setup(app: Sphinx) -> None:
    def complete(app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: Any) -> None:
        text = reference.docstring(name.rpartition(".")[2]) if what == "data" else lines
        lines[:] = reference.with_imports(text)

    app.connect("autodoc-process-docstring", complete)
    app.connect("html-page-context", finish)
    app.connect("html-collect-pages", lambda app: reference.source_pages())
