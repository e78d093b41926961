"""The machinery behind make: parameters, failures, verdicts, and checks that can fail."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import test_queues
from compare_results import difference, differences
from nbformat.v4 import new_code_cell, new_notebook

from rarely._logs import log
from rarely.compendium._ledger import verdict
from rarely.compendium._reproduce import reproduce
from rarely.compendium._runner import parse_parameters, run_notebook
from rarely.markov import _passage

ROOT = Path(__file__).parents[1]
SAVE = "from rarely.compendium import Page\nPage('{}').save('x', [{{'size': size}}])"


def write_notebook(path, *sources):
    cells = [
        new_code_cell("size = 3\nrates = [0.5]\nkind = 'ca'", metadata={"tags": ["parameters"]})
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    path.parent.mkdir(exist_ok=True)
    notebook = new_notebook(
        cells=cells + list(map(new_code_cell, sources)), metadata={"kernelspec": kernel}
    )
    nbformat.write(notebook, path)
    return path


@pytest.fixture
def make(tmp_path):
    """The real Makefile over two tiny notebooks, with this environment posing as conda's."""
    shutil.copy(ROOT / "Makefile", tmp_path)
    shutil.copytree(ROOT / "src", tmp_path / "src", ignore=shutil.ignore_patterns("__pycache__"))
    write_notebook(tmp_path / "notebooks/02-paper.ipynb", SAVE.format("paper"), "1 / size")
    write_notebook(tmp_path / "notebooks/11-ledger.ipynb", SAVE.format("ledger"))
    environment = {name: value for name, value in os.environ.items() if "MAKE" not in name}
    environment |= {"CONDA_PREFIX": sys.prefix, "CONDA_DEFAULT_ENV": "rarely"}
    return lambda *words: subprocess.run(
        ["make", *words], cwd=tmp_path, env=environment, capture_output=True, text=True
    )


def test_make_runs_only_what_is_out_of_date(make, tmp_path):
    assert make("-j2", "all").stdout == "running 02-paper\nrunning 11-ledger\n"
    assert make("-q", "all").returncode == 0
    (tmp_path / "data/results/ledger/x.csv").unlink()
    assert make("-n", "all").stdout.count("echo") == 1
    (tmp_path / "notebooks/02-paper.ipynb").touch()
    assert make("-n", "all").stdout.count("echo") == 2


def test_make_run_and_its_failures(make, tmp_path):
    assert make("run", "NOTEBOOK=paper", "PARAMS=size=1e2 rates=[1,2]").returncode == 0
    (result,) = tmp_path.glob("runs/02-paper/*/data/results/paper/x.csv")
    assert result.read_text() == "size\n100\n"
    assert "no parameter 'sise'" in make("run", "NOTEBOOK=paper", "PARAMS=sise=1").stderr
    failed = make("run", "NOTEBOOK=paper", "PARAMS=size=0")
    assert failed.returncode
    assert "1 / size\n\nZeroDivisionError" in failed.stderr
    assert [path for path in tmp_path.rglob("*.csv")] == [result]


def test_parameters_keep_their_types(tmp_path):
    notebook = write_notebook(tmp_path / "a.ipynb")
    given = parse_parameters(notebook, ["size=1e6", "rates=1e-6,2", "kind=os"])
    assert repr(given) == "{'size': 1000000, 'rates': [1e-06, 2.0], 'kind': 'os'}"
    for setting in ("size=1.5", "size=big", "size=True", "size", "rates=[]", "size=1e999"):
        with pytest.raises(ValueError, match=setting[:4]):
            parse_parameters(notebook, [setting])


def test_reproduce_overwrites_nothing(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for folder in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(ValueError, match="not an empty folder"):
            reproduce(folder)


@pytest.mark.parametrize(
    ("printed", "reading", "true", "sigma", "expected"),
    [
        ("3.7859", "value", 3.785972, 0, "agrees"),
        ("1850", "value", 1847, 0, "agrees"),
        ("5100", "value", 4962, 0, "differs"),
        ("1850", "count", 1847, 0, "differs"),
        ("1850", "count", 1847, 1.5, "agrees"),
        ("1.12e-985", "value", "4.27e-985", "0.8e-985", "differs"),
        ("1000", "at least", 296, 0, "agrees"),
        ("1000", "at least", 2960, 0, "differs"),
        ("27.6", "value", math.inf, 3, "differs"),
        ("1", "exact", 0.83, 0, "differs"),
        ("0.91", "run time", None, None, "not comparable"),
    ],
)
def test_verdicts(printed, reading, true, sigma, expected):
    assert verdict(printed, reading, true, sigma) == expected


def test_a_wrong_likelihood_ratio_is_caught(monkeypatch):
    monkeypatch.setattr(_passage, "log", lambda ratio: log(ratio * 1.001))
    with pytest.raises(AssertionError, match="is not"):
        test_queues.test_projection("middle")


@pytest.mark.parametrize(("shown", "status"), [("3", 0), ("4", 1)])
def test_a_stale_output_is_caught(shown, status, tmp_path):
    path = write_notebook(tmp_path / "a.ipynb", "size")
    notebook = nbformat.read(path, 4)
    output = nbformat.v4.new_output("execute_result", {"text/plain": shown}, execution_count=2)
    notebook.cells[1].update(outputs=[output], execution_count=2)
    nbformat.write(notebook, path)
    nbval = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", path]
    assert subprocess.run(nbval, cwd=tmp_path, capture_output=True).returncode == status


def test_a_progress_bar_leaves_no_red_box(tmp_path):
    """JupyterLab paints whatever a cell wrote to stderr red, even after it was wiped."""
    slow = (
        "import os, time\nfrom rarely._deadline import progress_bar\n"
        "del os.environ['TQDM_DISABLE']\n"
        "with progress_bar(None) as bar:\n    time.sleep(2.1)\n    bar.update()"
    )
    executed = tmp_path / "executed.ipynb"
    run_notebook(write_notebook(tmp_path / "a.ipynb", slow), tmp_path, executed)
    outputs = nbformat.read(executed, 4).cells[1].outputs
    assert {output.name for output in outputs} == {"stdout"}
    assert "1.00" in outputs[0].text  # the bar was drawn


def test_a_changed_or_missing_result_is_caught(tmp_path):
    assert difference("p\n1.000001e-900\n", "p\n1e-900\n") is None
    for other in ("1.001e-900", "0", "inf", ""):
        assert difference("p,n\n1e-900,1\n", f"p,n\n{other},1\n")
    assert difference("p\ninf\n", "p\n5\n")
    assert any("table1.csv was not regenerated" in fault for fault in differences(ROOT, tmp_path))
