"""What a reader of the notebooks sees, on the site and in JupyterLab."""

import ast
import importlib
import re
from operator import attrgetter
from pathlib import Path

import build
import conf
import nbformat
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from rarely.compendium._runner import FOLDS, _timeless

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
COLUMNS = 88  # of code, in the site's column
LINES = 25
CHORES = {"say", "require", "plt", "diagrams", "COLOURS", "Page", "page", "Claims", "claims"}


def faults(cell):
    """What is wrong with the folding of a code cell."""
    folds = [FOLDS[tag] for tag in cell.metadata.get("tags", ()) if tag in FOLDS]
    in_lab = {key: value for key, value in cell.metadata.items() if key != "tags"}
    if [in_lab] != (folds or [{}]):
        yield "its tags and JupyterLab's metadata disagree: make refresh"
    lines = cell.source.splitlines()
    if folds:
        if not lines[0].startswith("# "):
            yield "a folded cell begins with a comment, which is shown in its place"
        return
    if max(map(len, lines)) > COLUMNS or len(lines) > LINES:
        yield f"a shown cell has at most {LINES} lines of {COLUMNS} columns"
    for node in ast.walk(ast.parse(cell.source)):
        name, attribute = getattr(node, "id", ""), getattr(node, "attr", "")
        if name in CHORES or attribute.startswith(("plot", "semilog", "loglog")):
            yield f"{name or attribute} belongs in a folded cell"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_only_the_computation_is_shown(path):
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "code":
            assert not list(faults(cell)), cell.source


@pytest.mark.parametrize(
    ("source", "metadata"),
    [
        ("say('x')", {}),
        ("estimate.plot()", {}),
        ("x" * (COLUMNS + 1), {}),
        ("# Figure", {"tags": ["hide-input"]}),
        ("x", FOLDS["hide-input"]),
        ("x", {"tags": ["hide-input"]} | FOLDS["hide-input"]),
    ],
)
def test_a_badly_folded_cell_is_caught(source, metadata):
    assert len(list(faults(new_code_cell(source, metadata=metadata)))) == 1


def test_a_run_folds_cells_by_their_tags():
    cells = [new_code_cell("# Label", metadata={"tags": [tag]}) for tag in FOLDS]
    cells.append(new_code_cell("x", metadata={"jupyter": {"source_hidden": True}}))
    kernel = {"name": "python3", "display_name": "Python 3"}
    cells = _timeless(new_notebook(cells=cells, metadata={"kernelspec": kernel})).cells
    assert ["jupyter" in cell.metadata for cell in cells] == [True, True, False]
    assert not [fault for cell in cells for fault in faults(cell)]


@pytest.mark.parametrize("number", ["02", "03", "04", "05"])
def test_a_paper_links_to_functions_that_exist_and_ends_with_solved_exercises(number):
    (path,) = ROOT.glob(f"notebooks/{number}-*.ipynb")
    cells = nbformat.read(path, 4).cells
    text = "\n".join(cell.source for cell in cells)
    links = re.findall(r"\[`([\w.]+)`\]\(\.\./src/([\w/]+)\.py\)", text)
    assert 5 <= len(links) == text.count("../src/")
    for name, file in links:
        module = importlib.import_module(file.replace("/", "."))
        attrgetter(name)(module)
        assert getattr(module, name.split(".")[0]).__module__ == module.__name__, name
    solutions = [cell for cell in cells if "hide-cell" in cell.metadata.get("tags", ())]
    assert len(solutions) >= 2
    assert solutions[-1] is cells[-1]
    assert all(cell.outputs for cell in solutions)


def texts(notebook):
    """A notebook's prose, written or computed."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            yield cell.source
        for output in cell.get("outputs", ()):
            yield output.get("data", {}).get("text/markdown", "")


@pytest.fixture(params=NOTEBOOKS, ids=lambda path: path.stem)
def notebook(request):
    return nbformat.read(request.param, 4)


def test_comments_cite_only_equations_that_are_shown(notebook):
    tags = re.findall(r"\\tag\{(.*?)\}", "\n".join(texts(notebook)))
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    cited = re.findall(r" \((\d+)\)", " ".join(re.findall(r"#( .*)", code)))
    assert set(cited) <= set(", ".join(tags).split(", "))


def test_a_notebook_spells_out_its_abbreviations(notebook):
    text = " ".join(" ".join(texts(notebook)).split())
    for short, long in [
        ("PW", "Parekh and Walrand"),
        ("VM", "variance minimisation"),
        ("SOIS", "sub-optimal importance sampling"),
    ]:
        if short in text:
            assert long in text[: text.index(short) + 200], short


def test_each_figure_has_an_alt_text(notebook):
    for cell in filter(build.draws, notebook.cells):
        assert len(build.alt_text(cell).split()) >= 8, build.label(cell)


def test_the_gallery_describes_each_figure():
    described = set(re.findall(r"!\[(.+)\]", build.gallery(NOTEBOOKS)))
    assert len(described) == len(list(ROOT.glob("figures/*/*.png")))
    assert min(len(text.split()) for text in described) >= 8


def test_each_row_of_the_ledger_links_to_a_section():
    text = "\n".join(texts(nbformat.read(ROOT / "notebooks/11-ledger.ipynb", 4)))
    links = re.findall(r"^\| \[(.+)\]\((.+\.ipynb)#(.+?)\) \|", text, re.MULTILINE)
    claims = pd.read_csv(ROOT / "data/results/claims.csv")
    assert sorted(claim for claim, _, _ in links) == sorted(claims.claim)
    for _, file, section in links:
        prose = "\n".join(texts(nbformat.read(ROOT / "notebooks" / file, 4)))
        headings = re.findall(r"^#+ (.+)", prose, re.MULTILINE)
        assert section in [heading.replace(" ", "-") for heading in headings]  # as in JupyterLab
    assert build.link_sections("[A](a.ipynb#It's-so:-1)") == "[A](a.ipynb#its-so-1)"


@pytest.mark.parametrize("number", ["1.605e-27", "3.5e+10", "2.7e-07 ± 2.4%", "0.5 ± 0.01"])
def test_a_number_stays_on_one_line(number):
    assert conf.unbroken(f"<td>{number}</td>") == f'<td><span class="number">{number}</span></td>'
    for html in (f'<img alt="{number}">', f'<span class="math">{number}</span>', "<p>1,024</p>"):
        assert conf.unbroken(html) == html
