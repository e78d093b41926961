"""The reference's page for each public name, and the pages of source that it links to."""

import ast
import importlib
import inspect
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer
from sphinx.pycode import ModuleAnalyzer

from rarely._problem import Problem

ROOT = Path(__file__).parents[1]
SUBJECTS = ["tails", "radar", "markov", "queues", "loss", "models", "compendium"]
#: Each public name, and the module to import it from: `rarely` itself where it can be.
HOMES = {
    name: module
    for module in [*(f"rarely.{subject}" for subject in SUBJECTS), "rarely"]
    for name in importlib.import_module(module).__all__
}

#: The manual's link to the reference, as in [`tails.Scaling(a)`](api.md).
_TO_REFERENCE = re.compile(r"\[(`(?:[a-z]+\.)?(\w+)[^`]*`)\]\(api\.md\)")


def public(name: str) -> Any:
    return getattr(importlib.import_module(HOMES[name]), name)


def _file(name: str) -> str:
    """Where a public constant is defined, which it does not itself know."""
    paths = (ROOT / "src" / HOMES[name].replace(".", "/")).rglob("*.py")
    (file,) = (f for path in paths if name in _lines(f := path.relative_to(ROOT).as_posix()))
    return file


def docstring(name: str) -> list[str]:
    """A public name's docstring; for a constant, the `#:` comment above it."""
    if callable(public(name)):
        return (inspect.getdoc(public(name)) or "").splitlines()
    return ModuleAnalyzer.for_file(ROOT / _file(name), name).find_attr_docs()["", name]


def members(cls: type) -> tuple[list[str], list[str]]:
    """The members to describe on a class's page, and links to those described on another."""
    own, links = [], []
    bases = [base for base in cls.__mro__[1:] if base is Problem or base.__name__ in HOMES]
    for name, member in inspect.getmembers(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if name.startswith("_") or not owner.__module__.startswith("rarely"):
            continue
        text = inspect.getdoc(member)
        same = [b for b in bases if hasattr(b, name) and inspect.getdoc(getattr(b, name)) == text]
        if same:
            home = HOMES.get(same[-1].__name__, same[-1].__module__)
            links.append(f":py:obj:`~{home}.{same[-1].__name__}.{name}`")
        elif text and name not in inspect.get_annotations(owner):  # fields are under Attributes
            own.append(name)
    return own, links


def manual_pages(name: str) -> list[str]:
    """The pages of the manual that link to a name."""
    return [
        path.stem
        for path in sorted(ROOT.glob("docs/*.md"))
        if name in (link[2] for link in _TO_REFERENCE.finditer(path.read_text("utf-8")))
    ]


def page(name: str) -> str:
    """A name's page, in reStructuredText."""
    thing = public(name)
    lines = [name, "=" * len(name), "", f".. currentmodule:: {HOMES[name]}", ""]
    kind = "class" if isinstance(thing, type) else "function" if callable(thing) else "data"
    own, links = members(thing) if kind == "class" else ([], [])
    if pages := manual_pages(name):
        lines += [f"In the manual: {', '.join(f':doc:`{stem}`' for stem in pages)}.", ""]
    lines.append(f".. auto{kind}:: {name}")
    if own:
        lines.append(f"   :members: {', '.join(own)}")
    if links:
        lines += ["", f"   It also has {', '.join(links)}."]
    if "estimate" in own:
        lines += ["", "   See :doc:`every-problem` for the other options of ``estimate``."]
    return "\n".join([*lines, ""])


def with_imports(lines: list[str]) -> list[str]:
    """A docstring whose example imports the public names that it uses, and so can be pasted."""
    code = [line for line in lines if line.startswith((">>> ", "... "))]
    if not code:
        return lines
    tree = ast.parse("\n".join(line[4:] for line in code))
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & HOMES.keys()
    used -= {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    imports = [
        f">>> from {home} import {', '.join(sorted(name for name in used if HOMES[name] == home))}"
        for home in sorted({HOMES[name] for name in used})
    ]
    first = lines.index(code[0])
    return [*lines[:first], ".. rubric:: Example", "", *imports, *lines[first:]]


@cache
def _lines(file: str) -> dict[str, int]:
    """Where a file defines each of its functions, classes, methods and constants."""

    def walk(parent: Any, prefix: str) -> Iterator[tuple[str, int]]:
        for node in parent.body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield prefix + node.name, node.lineno
                yield from walk(node, f"{prefix}{node.name}.")
            elif isinstance(node, ast.Assign | ast.AnnAssign):
                target = node.targets[0] if isinstance(node, ast.Assign) else node.target
                yield prefix + ast.unparse(target), node.lineno

    return dict(walk(ast.parse((ROOT / file).read_text("utf-8")), ""))


def source_url(file: str, name: str = "") -> str:
    """The definition of `name` in `file`, from a page in one of the site's folders."""
    return f"../{file}.html" + (f"#line-{_lines(file)[name]}" if name else "")


def definition_url(module: str, name: str) -> str | None:
    """The source of a name as the reference gives it, wherever it is defined."""
    thing: Any = importlib.import_module(module)
    for part in name.split("."):
        thing = getattr(thing, part, None)
    thing = getattr(thing, "fget", getattr(thing, "func", thing))
    if hasattr(thing, "__qualname__"):
        return source_url(f"src/{thing.__module__.replace('.', '/')}.py", thing.__qualname__)
    return source_url(_file(name), name) if name in HOMES else None


def link_sources(markdown: str) -> str:
    """Point links to `../src/`, which JupyterLab and git hosts follow, at the site's copies.

    A public name's link to `api.md` goes to that name's own page. The site has no benchmarks, so a
    link to one becomes its path.
    """
    markdown = re.sub(r"\[([^]]+)\]\(\.\./(benchmarks/[\w.]+)\)", r"\1 (`\2`)", markdown)
    markdown = _TO_REFERENCE.sub(lambda m: f"[{m[1]}]({HOMES[m[2]]}.{m[2]}.rst)", markdown)

    def link(match: re.Match[str]) -> str:
        is_code, text, file = match.groups()
        if not is_code:
            return f'<a href="{source_url(file)}">{text}</a>'
        url = source_url(file, "" if text.endswith(".py") else text)
        return f'<a href="{url}"><code class="literal">{text}</code></a>'

    return re.sub(r"\[(`?)([\w./ -]+)`?\]\(\.\./(src/[\w/]+\.py)\)", link, markdown)


def source_pages() -> Iterator[tuple[str, dict[str, str], str]]:
    """A page for each file of the package, as Sphinx's `html-collect-pages` wants them."""
    for path in sorted(ROOT.glob("src/**/*.py")):
        file = path.relative_to(ROOT).as_posix()
        code = highlight(path.read_text("utf-8"), PythonLexer(), HtmlFormatter(linespans="line"))
        body = f'<h1>{file}</h1><div class="source">{code}</div>'
        yield file, {"title": file, "body": body}, "page.html"
