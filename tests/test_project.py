"""The project's files agree with each other, and its examples run."""

import ast
import os
import pickle
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pandas as pd
import pytest
import yaml
from check_package import printed_installs
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import assert_close

import rarely

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_lock_meets_pyproject_and_names_no_index():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+( ; .*)?", line) for line in lines)
    pins = [Requirement(line) for line in lines]
    extras = PROJECT["optional-dependencies"]
    wanted = [text for name in extras.keys() - {"bench"} for text in extras[name]]
    for requirement in map(Requirement, PROJECT["dependencies"] + wanted):
        name = canonicalize_name(requirement.name)
        versions = [next(iter(pin.specifier)).version for pin in pins if pin.name == name]
        assert versions, f"{name} is not locked: make lock"
        assert all(version in requirement.specifier for version in versions), requirement


def test_the_conda_environment_installs_the_lock():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    python, *tools, from_pip = environment["dependencies"]
    assert python.startswith(f"python{PROJECT['requires-python']},")
    assert tools == ["make", "pip"]
    assert from_pip == {"pip": ["-r requirements.lock", "-e ."]}


def test_pip_reads_the_manuals_install_commands():
    constructors = pytest.importorskip("pip._internal.req.constructors")
    wheel = Path(f"dist/rarely-{rarely.__version__}-py3-none-any.whl")
    local, built, from_git = map(constructors.install_req_from_line, printed_installs(wheel))
    assert local.link.is_existing_dir()
    assert built.link.filename == wheel.name
    assert (from_git.name, from_git.extras, from_git.link.is_vcs) == ("rarely", {"notebooks"}, True)


@pytest.mark.parametrize(
    ("system", "machine", "required"),
    [
        ("linux", "x86_64", 1),
        ("darwin", "arm64", 1),
        ("linux", "aarch64", 0),
        ("win32", "AMD64", 0),
    ],
)
def test_pymetis_is_required_only_where_it_has_wheels(system, machine, required):
    for lines in PROJECT["dependencies"], (ROOT / "requirements.lock").read_text().splitlines():
        (metis,) = [Requirement(line) for line in lines if line.startswith("pymetis")]
        assert (
            metis.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == required
        )


def test_the_solver_does_without_pymetis(monkeypatch):
    problem = rarely.Overflow(rarely.Network.tandem(1, [2, 3, 4, 5]), 14)
    with_it = pickle.loads(pickle.dumps(problem)).exact()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr("rarely._solver._ordering._METIS_OPERATIONS", 0)
    assert_close(problem.exact(), with_it)


def test_the_citation_has_this_version():
    assert (
        yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == rarely.__version__
    )


def test_importing_loads_nothing_heavy():
    heavy = (
        "{'matplotlib', 'pandas', 'IPython', 'scipy.stats', 'scipy.optimize', 'python_calamine'}"
    )
    program = f"import sys, rarely; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def rooms_loaded_by(program, folder):
    """Which of the rooms past the papers a new process has loaded after running `program`."""
    rooms = ["rarely.models", "rarely.passage", "rarely._files", "rarely.loss.optical"]
    program += f"\nimport sys; print([room for room in {rooms} if room in sys.modules])"
    environment = os.environ | {"RARELY_OUTPUT": str(folder), "MPLBACKEND": "Agg"}
    output = subprocess.check_output(
        [sys.executable, "-"], input=program.encode(), cwd=ROOT / "notebooks", env=environment
    )
    return ast.literal_eval(output.splitlines()[-1].decode())


@pytest.mark.parametrize(
    ("program", "rooms"),
    [
        ("import rarely; assert {'Model', 'models'} < set(dir(rarely))", []),
        ("from rarely import Model", ["rarely.models"]),
        ("import rarely; rarely.models.Model", ["rarely.models"]),
        ("from rarely import FirstPassage", ["rarely.passage"]),
        ("from rarely.loss import NSFNET", ["rarely.loss.optical"]),
    ],
)
def test_what_goes_past_the_papers_loads_on_first_use(program, rooms, tmp_path):
    assert rooms_loaded_by(program, tmp_path) == rooms


@pytest.mark.parametrize("number", ["02", "03", "04", "05"])
def test_the_papers_need_only_the_core(number, tmp_path):
    (path,) = ROOT.glob(f"notebooks/{number}-*.ipynb")
    cells = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert rooms_loaded_by("\n".join(["display = print", *cells]), tmp_path) == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_committed_as_run(path):
    """nbval would pass a notebook that was never run."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any(output.get("name") == "stderr" for cell in cells for output in cell.outputs)
    (tagged,) = [cell for cell in cells if "parameters" in cell.metadata.get("tags", ())]
    rest = ast.parse("\n".join(cell.source for cell in cells if cell is not tagged))
    read = {node.id for node in ast.walk(rest) if isinstance(node, ast.Name)}
    for line in ast.parse(tagged.source).body:
        ast.literal_eval(line.value)
        assert line.targets[0].id in read


def test_all_figures_and_tables_of_the_papers_are_there():
    for paper, count in {"srinivasan": 4, "wei-qi": 5, "hyytia-virtamo": 4}.items():
        for name in (f"fig{k + 1}.{suffix}" for k in range(count) for suffix in ("png", "pdf")):
            assert (ROOT / "figures" / paper / name).stat().st_size > 1000
    for name in ("table1", "table2"):
        assert "true_error" in pd.read_csv(ROOT / f"data/results/wei-qi/{name}.csv")
    claims = pd.read_csv(ROOT / "data/results/claims.csv")
    assert list(claims) == ["paper", "claim", "printed", "reproduced", "true", "verdict"]
    assert set(claims.verdict) == {"agrees", "differs", "not comparable"}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_examples_in_the_manual_run_from_any_folder(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    # As a module's globals, so that functions defined in one block can be sent to workers.
    names = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.skipif(sys.platform == "win32", reason="they are written for a POSIX shell")
def test_the_manuals_commands_print_what_it_shows_from_any_folder(tmp_path):
    text = (ROOT / "docs/command-line.md").read_text("utf-8")
    commands = re.findall(r"^\$ (.*)\n((?:[^$`].*\n)*)", text, re.M)
    assert commands
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for command, shown in commands:
        printed = subprocess.check_output(
            command, shell=True, cwd=tmp_path, env=os.environ | {"PATH": path}, text=True
        )
        assert printed == shown
