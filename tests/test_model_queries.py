"""Exact answers to properties: against matrix exponentials, the public models, and Storm."""

import csv
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from support import assert_agrees, assert_close
from tqdm import tqdm

from rarely import Hitting, Model, _deadline
from rarely.cli import main
from rarely.models.listing import _whole

LANGUAGE = Path(__file__).parents[1].parent / "shared" / "models" / "language"
ANSWERS = LANGUAGE / "answers.csv"
ROWS = list(csv.DictReader(ANSWERS.read_text().splitlines())) if ANSWERS.exists() else []
QUICK = [row for row in ROWS if row["file"] != "majority.prism"]


@pytest.mark.parametrize("row", QUICK, ids=lambda row: f"{row['file']} {row['query']}")
def test_public_models(row, capsys):
    arguments = [str(LANGUAGE / row["file"]), row["query"], "--const", row["constants"], "--json"]
    assert main(["query", *arguments]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["method"] == "exact"
    assert_close(result["value"], row["answer"])


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("seed", range(3))
def test_intervals_of_time(kind, seed):
    weights = np.random.default_rng(seed).random((5, 5))
    weights /= weights.sum(axis=1, keepdims=True)
    events = [(f"s == {i}", p, {"s": j}) for (i, j), p in np.ndenumerate(weights)]
    model, s, eye = Model({"s": (0, 4)}, events, kind=kind), np.arange(5), np.eye(5)

    def after(time, stopped):
        matrix = np.where(stopped[:, None], eye, weights)
        if kind == "dtmc":
            return np.linalg.matrix_power(matrix, time)
        return scipy.linalg.expm((matrix - eye) * time)

    free, target, bad = s < 0, s >= 3, s % 2 == 1
    until = after(3, target | bad) @ target
    # In discrete time, the state at step 2 may be a target that is not allowed.
    entry = after(1, bad) * ~bad @ weights if kind == "dtmc" else after(2, bad) * ~bad
    for path, value in {
        "F<=3 s>=3": after(3, target) @ target,
        "F=3 s>=3": after(3, free) @ target,
        "F[2,5] s>=3": after(2, free) @ after(3, target) @ target,
        "mod(s,2)=0 U<=3 s>=3": until,
        "mod(s,2)=0 U[2,5] s>=3": entry @ until,
        "mod(s,2)=0 U>=2 s>=3": entry @ after(500, target | bad) @ target,
        "G<=3 s<3": after(3, target) @ ~target,
        "G[2,5] s<3": after(2, free) @ after(3, target) @ ~target,
        "F<4 s>=3": after(3 if kind == "dtmc" else 4, target) @ target,
        "s>0 U s=4": [0],
        "G s<3": [0],
        "X s>=3": weights @ target,
        "X s=0": weights[:, 0],
        "mod(s,2)=0 W<=3 s>=3": after(3, target | bad) @ (target | ~bad),
        "s>=3 R<=3 mod(s,2)=0": after(3, target | bad) @ ~bad,
        "s=0 W s=1": [weights[0, 1] / (1 - weights[0, 0])],
    }.items():
        assert_close(model.query(f"P=? [ {path} ]").exact(), value[0])
        for opposite in (f"P=? [ !({path}) ]", f"1 - Pmin=? [ ({path}) ]"):
            assert_close(model.query(opposite).exact(), 1 - value[0])


def test_always_keeps_its_accuracy_where_it_is_rare():
    decay = Model({"s": (0, 2)}, [("s == 0", 1, {"s": 1}), ("s == 0", 1e-40, {"s": 2})])
    assert_close(decay.query("P=? [ G<=2000 s=0 ]").exact().log, -2000, 1e-12)
    assert_close(decay.query("P=? [ G s!=1 ]").exact(), 1e-40)
    assert_close(decay.query("P=? [ G>=3 s!=1 ]").exact(), 1e-40)


def test_listing_stops_at_the_target():
    walk = Model({"n": 0}, [(True, 1, {"n": "n + 1"}), ("n > 0", 9, {"n": "n - 1"})])
    assert_close(walk.hitting("n >= 50", "init").exact(), 8 / (9**50 - 1))
    assert walk.query("T=? [ F n=2 ]").exact() == pytest.approx(11)


def test_a_model_that_does_not_fit_points_to_estimate(monkeypatch):
    monkeypatch.setattr("rarely.models.listing._whole.MAX_STATES", 5000)
    with pytest.raises(ValueError, match=r"more than 5,000 states.*estimate\(\)"):
        Model({"n": 0}, [(True, 1, {"n": "n + 1"})]).chain()


def test_the_listed_chain_takes_every_way_of_naming_states():
    model = Model({"n": (0, 9)}, [("n < 9", 1, {"n": "n + 1"})], labels={"top": "n == 9"})
    chain = model.chain()
    for target in ("top", (9,), {"n": 9}, lambda state: state.n == 9, "deadlock"):
        assert_close(Hitting(chain, "init", target).mean_time(), 9)


def test_a_file_of_properties(tmp_path, capsys):
    model, properties = tmp_path / "m.sm", tmp_path / "m.csl"
    model.write_text("ctmc const double r; module M x : bool; [] !x -> r : (x'=true); endmodule")
    properties.write_text('const double T; label "on" = x;\n"soon": P=? [F<=T "on"]\nE [X x]\n')
    assert main(["query", str(model), str(properties), "--const", "r=2,T=3", "--json"]) == 2
    printed = capsys.readouterr()
    soon, refused = json.loads(printed.out)
    assert_close(soon["value"], -math.expm1(-6))
    assert "not supported" in refused["error"]
    assert "1 of the 2 properties" in printed.err
    assert main(["query", str(model), "T=? [ F x ]", "--const", "r=4"]) == 0
    assert capsys.readouterr().out == "0.25 (exact)\n"


def random_model(rng, kind):
    def pick(*options):
        return options[rng.integers(len(options))]

    def command(own):
        guard = f"{pick(*'xyz')} {pick('<', '<=', '>', '!=', '>=')} {pick(0, 1, 2, 'x', 'z')}"
        updates = [f"mod({own}+1, 3)", f"max({own}-1, 0)", "min(y, z)", "(x>y ? 0 : 2)"]
        rates = ("1/(2+y)", "1-1/(2+y)") if kind == "dtmc" else ("0.5+z", pick("2", "pow(2, x)"))
        branches = " + ".join(f"{rate} : ({own}'={pick(*updates)})" for rate in rates)
        return f"[{pick('', '', 'a', 'b')}] {guard} -> {branches};"

    text = kind
    for own in "xyz":
        commands = " ".join(command(own) for _ in range(3))
        text += f"\nmodule M{own} {own} : [0..2]; {commands} endmodule"
    return text + f"\nrewards y>0 : 1+x; {'[a] z<2 : 3;' * ('[a]' in text)} endrewards"


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("seed", range(15))
def test_random_models_against_storm(kind, seed, tmp_path):
    stormpy = pytest.importorskip("stormpy")
    path = tmp_path / "random.prism"
    path.write_text(random_model(np.random.default_rng(seed), kind))
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True, simplify=False)
    theirs, ours = stormpy.build_model(program), Model.read(path)
    assert len(ours.chain()) == theirs.nr_states
    queries = ["P=? [ y<2 U<=3 x+z>2 ]", "P=? [ F[1,2] z=2 ]"]
    # Unlike PRISM, Storm pays no reward in a deadlock. And on some of these chains of rates its
    # I= disagrees with expm of its own matrix.
    if not len(ours.chain().labels["deadlock"]):
        queries += ["R=? [ C<=4 ]", "R=? [ I=3 ]"][: 1 + (kind == "dtmc")]
    for query in queries:
        [formula] = stormpy.parse_properties(query, program)
        theirs = stormpy.build_model(program, [formula])
        value = stormpy.model_checking(theirs, formula).get_value(theirs.initial_states[0])
        assert float(ours.query(query).exact()) == pytest.approx(value, rel=1e-5, abs=1e-5)


def switches(count):
    """Independent switches, and the chance that all are on by time 1."""
    names = [f"x{i}" for i in range(count)]
    rules = [(True, 1, {name: f"1 - {name}"}) for name in names]
    return Model(dict.fromkeys(names, (0, 1)), rules).hitting(
        f"{'+'.join(names)} = {count}", time=1
    )


def test_states_that_plainly_do_not_fit_are_refused_after_few_are_listed(monkeypatch):
    sizes = []
    grown = _whole._grown
    monkeypatch.setattr(_whole, "_grown", lambda old, size: sizes.append(size) or grown(old, size))
    with pytest.raises(ValueError, match=r"more than 10,000,000 states. Use estimate\(\)"):
        switches(60).exact()
    assert max(sizes) < _whole.MAX_STATES  # room for states or for moves


@pytest.mark.parametrize("count", [15, 16, 17])
def test_states_that_just_fit_are_listed(monkeypatch, count):
    monkeypatch.setattr(_whole, "MAX_STATES", 2**count + 1)
    monkeypatch.setattr(_whole, "_STATES_A_WALKER", 0)
    assert len(switches(count)._listings.whole().chain) == 2**count


def test_a_long_listing_shows_its_progress(monkeypatch, capsys):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    at_once = {"delay": 0, "mininterval": 0, "disable": False}
    monkeypatch.setattr(
        _deadline, "tqdm", lambda **own: tqdm(**own if own["disable"] else own | at_once)
    )
    switches(3).exact()
    assert not capsys.readouterr().err
    switches(16)._listings.whole()
    assert "65.5k states" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("file", "constants", "query", "answer"),
    [
        ("slow-steps", {}, "S=? [ x=3 ]", 9.9000001e-07),
        ("colony", {"first": 70}, 'R{"size"}=? [ I=25 ]', 42.457146180),
        ("shuttle", {}, "P=? [ F<=90 east=21 ]", 1.286279303e-07),
        ("two-pools", {}, "P=? [ F<=30 a>=580 ]", 7.618700225e-02),
    ],
)
def test_easy_models_are_solved_and_estimated(file, constants, query, answer):
    path = LANGUAGE.parent / "slips" / f"{file}.prism"
    if not path.exists():
        pytest.skip("the model is not at hand")
    problem = Model.read(path, constants=constants).query(query)
    assert_close(problem.exact(), answer, rel=1e-8)
    estimate = problem.estimate(rng=0, rel_error=0.05)
    assert_agrees(estimate, problem.exact())
