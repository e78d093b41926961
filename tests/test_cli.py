"""The `rarely` command."""

import json
import math
import subprocess
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from scipy import stats
from support import assert_close

import rarely
from rarely.cli import main

FILES = {
    "m.tra": "4 4\n0 1 1\n0 2 3\n2 0 1\n2 3 1\n",
    "m.lab": '0="init" 1="lost" 2="safe"\n0: 0 2\n1: 1\n2: 2\n',
    "other.lab": '0="goal"\n3: 0\n',
    "named.csv": 'from,to,rate\nup,"down, hard",1\nup,worn,3\nworn,up,1\n"down, hard",up,1\n',
    "numbered.csv": "from,to,rate\n1,2,1\n1,3,3\n2,1,1\n3,1,1\n",
    "rounded.csv": "0.333,0.333,0.333\n0,1,0\n0,0,1\n",
    "tiny.csv": "0,1e-300,0,1\n0,0,1e-300,1\n0,0,1,0\n0,0,0,1\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    return lambda line, *more: (main([*line.split(), *more]), *capsys.readouterr())


@pytest.mark.parametrize(
    ("line", "answer"),
    [
        ("m.tra --kind ctmc --start init --target lost", 0.4),
        ("m.tra --kind ctmc --start 0 --target 1 --avoid init", 0.25),
        ("tiny.csv --start 0 --target 2 --within 2e0", "1e-600"),
        ("tiny.csv --start 0 --target 2 --time 2", "1e-600"),
        ("tiny.csv --start 0 --target 2 --time 1", 0),
        ("named.csv --start up --target 1,2 --time 0.5", 1 - math.exp(-2)),
        ("numbered.csv --start 1 --target 2 --time inf", 1),
        ("numbered.csv --start 1 --target 2 --mean-time", 4),
        ("m.tra --kind ctmc --start 0 --target 1,3 --avoid 0", 0.625),
        ("m.tra --kind ctmc --start 0 --target lost --target 3 --avoid 0", 0.625),
        ("m.tra --kind ctmc --start 0 --target !safe --avoid 0", 0.625),
        ("m.tra --kind ctmc --start 0 --target goal --labels other.lab", 0.6),
        ("named.csv --start up --target 2 --avoid up", 0.25),
        ("numbered.csv --start 1 --target 2 --avoid 1", 0.25),
        ("tiny.csv --start 0 --target 2", "1e-600"),
    ],
)
def test_answers(run, line, answer):
    status, out, err = run(f"hitting {line}")
    assert (status, err) == (0, "")
    assert_close(out, answer)


def test_within_says_that_it_counts_jumps(run):
    status, out, err = run("hitting m.tra --kind ctmc --start 0 --target 3 --within 2")
    assert (status, out, err.count("\n")) == (0, "0.375\n", 1)
    assert "counts jumps" in err
    assert "--time" in err


def test_occupancy(run):
    assert run("occupancy numbered.csv --start 1 --target 3") == (0, "0.6\n", "")
    result = json.loads(run("occupancy numbered.csv --start 1 --target !1 --time 0.1 --json")[1])
    assert_close(result["probability"], 0.8 * (1 - math.exp(-0.5)))


def test_an_infinite_mean_time_is_valid_json(run):
    out = run("hitting tiny.csv --start 0 --target 2 --mean-time --json")[1]
    assert json.loads(out) == {"mean_time": "inf", "log10": None}


def test_a_name_with_a_comma_is_one_name(run):
    assert run("hitting named.csv --start up --avoid up --target", "down, hard")[1] == "0.25\n"


def test_json(run):
    result = json.loads(run("hitting tiny.csv --start 0 --target 2 --json")[1])
    assert_close(result["probability"], "1e-600")
    assert result["log10"] == pytest.approx(-600, abs=1e-9)
    never = json.loads(run("hitting tiny.csv --start 3 --target 2 --json")[1])
    assert never == {"probability": "0", "log10": None}


def test_a_warning_is_one_line(run):
    status, out, err = run("hitting rounded.csv --start 0 --target 1")
    assert (status, out, err.count("\n")) == (0, "0.5\n", 1)
    assert err.startswith("rarely: warning: ")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("hit", "invalid choice"),
        ("hitting m.tra --start 0", "--target"),
        ("hitting none.tra --start 0 --target 1", "none.tra: No such file"),
        ("hitting m.prism --start 0 --target 1", "use 'rarely query'"),
        ("occupancy m.nm --start 0 --target 1", "use 'rarely query'"),
        ("hitting . --start 0 --target 1", ".: "),
        ("hitting m.tra --start 0 --target 1", "--kind ctmc"),
        ("hitting m.tra --start 0 --target 1 --kind mdp", "'dtmc', 'ctmc'"),
        ("hitting m.tra --start 0 --target gone --kind ctmc", "'init', 'lost', 'safe'"),
        ("hitting m.tra --start safe --target 1 --kind ctmc", "--start must be one state"),
        ("hitting numbered.csv --start 0 --target 2", "1, 2, 3"),
        ("hitting rounded.csv --start 0 --target 9", "0 to 2"),
        ("hitting tiny.csv --start 0 --target 1 --within -1", "whole number"),
        ("hitting tiny.csv --start 0 --target 1 --within few", "whole number"),
        ("hitting tiny.csv --start 0 --target 1 --time 1.5", "counts the steps"),
        ("hitting tiny.csv --start 0 --target 1 --time 1 --within 1", "not allowed with"),
        ("hitting tiny.csv --start 0 --target 1 --mean-time --avoid 0", "no --avoid"),
        ("occupancy tiny.csv --start 0 --target 1 --time nan", "from 0 up"),
        ("occupancy tiny.csv --start 0 --target 1 --time -1", "from 0 up"),
        ("hitting named.csv --start 0 --target 1 --time 1e-400", "--time: 1e-400 is beyond"),
        ("hitting named.csv --start 0 --target 1 --time 1e-320", "beyond the range"),
        ("hitting tiny.csv --start 0 --target 1 --within 1e-400", "beyond the range"),
        ("occupancy named.csv --start 0 --target 1 --time 1e400", "beyond the range"),
        ("query m.prism P=? --rel-error 1e-400", "beyond the range"),
        ("query m.prism P=? --rel-error small", "must be a number"),
        ("query m.prism P=? --const T=1e-400", "--const T: 1e-400 is beyond"),
    ],
)
def test_a_mistake_is_one_line(run, line, words):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_a_whole_time_keeps_its_digits(run):
    Path("swap.csv").write_text("0,1\n1,0\n")
    for time, answer in ("9007199254740993.0", 1), ("9.007199254740994e15", 0), ("0e-400", 0):
        assert run(f"occupancy swap.csv --start 0 --target 1 --time {time}")[1] == f"{answer}\n"


def test_reproduce(run, monkeypatch):
    folders = []
    module = "rarely.compendium._reproduce"
    monkeypatch.setitem(sys.modules, module, SimpleNamespace(reproduce=folders.append))
    assert (run("reproduce here")[0], folders) == (0, [Path("here")])
    monkeypatch.setitem(sys.modules, module, None)
    status, _, err = run("reproduce here")
    assert status == 2
    assert 'pip install ".[notebooks]"' in err


def test_help_and_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["hitting", "--help"])
    assert "--within N" in capsys.readouterr().out
    done = subprocess.run([sys.executable, "-m", "rarely.cli", "--version"], capture_output=True)
    assert done.stdout.decode().split() == ["rarely", rarely.__version__]


STEPS = """ctmc const int n; const double r = 1;
module m x : [0..n]; [] x < n -> r : (x'=x+1); endmodule
"""


def test_ranges_give_a_row_for_each_combination(run):
    Path("m.prism").write_text(STEPS)
    query = "const double T; P=? [ F<=T*s x=n ]"
    status, out, _ = run("query m.prism --json --const n=1:2,T=0.1:0.1:0.3,s=2:-1:1,r=3", query)
    rows = json.loads(out)
    assert not status
    assert [row["constants"] for row in rows] == [
        {"n": n, "T": time, "s": s} for n in (1, 2) for time in (0.1, 0.2, 0.3) for s in (2, 1)
    ]
    for row in rows:
        n, time, s = row["constants"].values()
        assert float(row["value"]) == pytest.approx(stats.gamma.cdf(3 * time * s, n), rel=1e-8)
    assert (
        run("query m.prism --const n=1:2", "T=? [ F x=n ]")[1] == "n=1: 1 (exact)\nn=2: 2 (exact)\n"
    )


def test_a_row_without_an_answer_leaves_the_others(run):
    Path("m.prism").write_text(STEPS)
    status, out, _ = run("query m.prism --const n=1:0.5:2", "T=? [ F x=n ]")
    assert status == 2
    assert ["no answer" in line for line in out.splitlines()] == [False, True, False]


@pytest.mark.parametrize("text", ["8:4", "1:0:2", "1:", "a:b", "1:2:3:4", "0:inf", "0:1e-9:1"])
def test_a_bad_range_is_refused(run, text):
    Path("m.prism").write_text(STEPS)
    status, _, err = run(f"query m.prism --const n={text}", "T=? [ F x=n ]")
    assert status == 2
    assert f"{text} is no range" in err


def test_seconds_end_an_estimate(run, monkeypatch):
    Path("m.prism").write_text(STEPS)
    line = "query m.prism --const n=3 --seconds 100", "P=? [ F<=1 x=n ]"
    run(*line, "--estimate")
    ticks = count()
    monkeypatch.setattr("rarely._deadline._Clock.now", lambda _: next(ticks))
    assert "(exact)" in run(*line)[1]
    assert "when the time was up" in run(*line, "--estimate", "--rel-error", "1e-12")[1]


@pytest.mark.parametrize("how", ["", "--estimate --seed 1"])
def test_explain_follows_each_row(run, how):
    Path("m.prism").write_text(STEPS)
    line = f"query m.prism --const n=2:3,r=1e-6 --explain {how}", "P=? [ F<=1 x=n ]"
    assert run(*line)[1].count("sensitivity") == 2
    for n, row in zip((2, 3), json.loads(run(*line, "--json")[1]), strict=True):
        assert abs(row["sensitivity"]["r"] - n) < 4 * row["errors"]["r"] + 1e-5
        assert len(row["ways"][0]["events"]) == n
