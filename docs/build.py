"""Build the site into `build/site`, from the README, the manual, the notebooks and the figures."""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

import nbformat
import reference
from sphinx.cmd.build import main as sphinx

ROOT = Path(__file__).parents[1]
SOURCE, SITE = ROOT / "build/site-source", ROOT / "build/site"
MANUAL = (
    "install reproducing choosing error-bars tails simulators radar chains missions models "
    "large-models delays explain queues loss wavelengths formats command-line speed coverage"
)
PAPERS = {
    "srinivasan": "Srinivasan",
    "kuruganti-strickland": "Kuruganti and Strickland",
    "wei-qi": "Wei and Qi",
    "hyytia-virtamo": "Hyytiä and Virtamo",
}
#: A figure's name, as given to `page.figure` or to a notebook's own function that calls it.
DRAWING = r'(?:page\.figure|\n\w+)\(\s*"([\w-]+)",'


def contents(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def book(notebooks: list[Path]) -> dict[str, list[str]]:
    """The parts of the book, in order. A notebook that is not named here goes past the papers."""
    pages = {path.stem.split("-", 1)[1]: f"notebooks/{path.stem}" for path in notebooks}
    tour, own, ledger = (pages.pop(name) for name in ("tour", "your-own-model", "ledger"))
    return {
        "Start": [tour],
        "The four papers": [pages.pop(name) for name in PAPERS],
        "Past the papers": [*pages.values(), own],
        "Results": ["gallery", ledger],
    }


def label(cell: Any) -> str:
    """The comment with which a folded cell opens."""
    return cell.source.partition("\n")[0].removeprefix("# ")


def draws(cell: Any) -> bool:
    return any("image/png" in output.get("data", {}) for output in cell.get("outputs", ()))


def alt_text(cell: Any) -> str:
    """What a cell's figure shows: its label, from the colon on."""
    text = label(cell).partition(": ")[2]
    return text[:1].upper() + text[1:]


def gallery(notebooks: list[Path]) -> str:
    """Every figure, under the notebook whose name its folder has."""
    lines = ["# Gallery"]
    folders = {path.parent.name for path in ROOT.glob("figures/*/*.png")}
    for notebook in notebooks:
        name = notebook.stem.split("-", 1)[1]
        if name in folders:
            folders.remove(name)
            lines.append(f"## {PAPERS.get(name, name.replace('-', ' ').capitalize())}")
            lines.append(f"From [](notebooks/{notebook.name}).")
        described = {
            stem: alt_text(cell)
            for cell in filter(draws, nbformat.read(notebook, 4).cells)
            for stem in re.findall(DRAWING, cell.source)
        }
        for path in sorted(ROOT.glob(f"figures/{name}/*.png")):
            title = path.stem.replace("fig", "Figure ").replace("-", " ").capitalize()
            figure = path.relative_to(ROOT)
            lines.append(f"**{title}** ([PDF]({figure.with_suffix('.pdf').as_posix()}))")
            lines.append(f"![{described.get(path.stem, title)}]({figure.as_posix()})")
    if folders:
        sys.exit(f"no notebook is named after figures/{folders.pop()}")
    return "\n\n".join(lines)


def link_sections(markdown: str) -> str:
    """Turn links to a notebook's sections from JupyterLab's spelling into the site's."""

    def slug(match: re.Match[str]) -> str:
        return re.sub(r"[^\w-]", "", match[0].lower())

    return re.sub(r"(?<=\.ipynb#)[^)]+", slug, markdown)


def publish(notebook: Path, page: Path) -> None:
    """Copy a notebook, with each folded cell's opening comment as the line to click."""
    content = nbformat.read(notebook, 4)
    for cell in content.cells:
        if cell.cell_type == "markdown":
            cell.source = link_sections(reference.link_sources(cell.source))
        elif "jupyter" in cell.metadata:
            cell.metadata.mystnb = {
                "code_prompt_show": label(cell),
                "code_prompt_hide": label(cell),
                "image": {"alt": alt_text(cell)},
            }
            cell.source = cell.source.partition("\n")[2]
            for data in (output.get("data", {}) for output in cell.outputs):
                if "text/markdown" in data:
                    data["text/markdown"] = link_sections(data["text/markdown"])
    page.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(content, page)


if __name__ == "__main__":
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    for path in notebooks:
        publish(path, SOURCE / path.relative_to(ROOT))
    shutil.copytree(ROOT / "figures", SOURCE / "figures")
    (SOURCE / "docs").mkdir()
    for path in ROOT.glob("docs/*.md"):
        text = reference.link_sources(path.read_text("utf-8"))
        (SOURCE / "docs" / path.name).write_text(text, "utf-8")
    for name, home in reference.HOMES.items():
        (SOURCE / f"docs/{home}.{name}.rst").write_text(reference.page(name), "utf-8")
    index = (
        (ROOT / "README.md").read_text("utf-8")
        + "".join(contents(*part) for part in book(notebooks).items())
        + contents("Manual", [f"docs/{name}" for name in MANUAL.split()])
        + contents("Reference", ["docs/every-problem", "docs/api", "docs/contributing"])
    )
    (SOURCE / "index.md").write_text(index, "utf-8")
    (SOURCE / "gallery.md").write_text(gallery(notebooks), "utf-8")
    if status := sphinx(["-q", "-W", "-c", str(ROOT / "docs"), str(SOURCE), str(SITE)]):
        sys.exit(status)
    print("The site is in build/site; open its index.html.")
