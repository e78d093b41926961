"""The reference has a page for each public name, with an example and a link to its source."""

import builtins
import doctest
import re
import symtable

import pytest
import reference
from reference import HOMES, ROOT


def example(name):
    text = "\n".join(reference.with_imports(reference.docstring(name)))
    return doctest.DocTestParser().get_doctest(text, {}, name, None, None)


def test_the_index_lists_each_name_once_and_the_problems_first():
    index = (ROOT / "docs/api.md").read_text("utf-8")
    listed = re.findall(r"~([\w.]+)", index)
    assert sorted(listed) == sorted(f"{home}.{name}" for name, home in HOMES.items())
    first = re.findall(r"~[\w.]+\.(\w+)", index.split("\n## ")[1])
    problems = {name for name in HOMES if hasattr(reference.public(name), "estimate")}
    assert problems
    assert problems <= set(first)


@pytest.mark.parametrize("name", HOMES)
def test_a_name_has_an_example_that_can_be_pasted(name):
    code = "".join(line.source for line in example(name).examples)
    symbols = symtable.symtable(code, name, "exec").get_symbols()
    assert code
    unbound = {s.get_name() for s in symbols if not (s.is_assigned() or s.is_imported())}
    assert unbound <= set(dir(builtins))
    if not callable(reference.public(name)):  # the others run with the package's doctests
        assert not doctest.DocTestRunner().run(example(name)).failed


@pytest.mark.parametrize("name", HOMES)
def test_a_name_links_to_its_definition(name):
    url = reference.definition_url(HOMES[name], name)
    file, line = re.fullmatch(r"\.\./(.*)\.html#line-(\d+)", url).groups()
    text = (ROOT / file).read_text("utf-8").splitlines()[int(line) - 1]
    assert re.match(rf"(class |def )?{name}\b", text)


@pytest.mark.parametrize("name", [name for name in HOMES if "compendium" not in HOMES[name]])
def test_a_name_and_the_manual_link_to_each_other(name):
    stem, *_ = reference.manual_pages(name)
    assert f":doc:`{stem}`" in reference.page(name)
    on_site = reference.link_sources((ROOT / f"docs/{stem}.md").read_text("utf-8"))
    assert f"]({HOMES[name]}.{name}.rst)" in on_site


def test_estimate_is_described_once():
    """Only what adds an argument to it has words of its own."""
    classes = {name: thing for name in HOMES if isinstance(thing := reference.public(name), type)}
    own = {name for name, cls in classes.items() if "estimate" in reference.members(cls)[0]}
    assert own == {"Tail", "Quantile"}
    assert "Problem.estimate" in reference.page("Occupancy")


def test_a_link_to_a_name_that_is_gone_stops_the_build():
    assert "_problem.py.html#line-" in reference.link_sources(
        "[`Problem.exact`](../src/rarely/_problem.py)"
    )
    with pytest.raises(KeyError, match="gone"):
        reference.link_sources("[`gone`](../src/rarely/_problem.py)")
