"""Sensitivities against finite differences of exact values, and the ways to a target."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rarely import Chain, Crude, Hitting, HorizonCost, Model, Occupancy
from rarely.markov import Splitting
from rarely.models import Fixed

STEP = 1e-4


def slope(value):
    """d ln(value(factor)) / d ln(factor) at 1."""
    return (value(np.exp(STEP)).log - value(np.exp(-STEP)).log) / (2 * STEP)


def agrees(found, truth, errors=4.5):
    for name, x in truth.items():
        assert abs(found.sensitivity[name] - x) < errors * found.errors[name] + 1e-5, (name, x)


CHAIN_PROBLEMS = [
    lambda chain, t: Hitting(chain, 0, 3, avoid=0),
    lambda chain, t: Hitting(chain, 0, 3, avoid=2),
    lambda chain, t: Hitting(chain, 0, 3, time=t),
    lambda chain, t: Hitting(chain, 0, 3, avoid=0, within=5),
    lambda chain, t: Occupancy(chain, 0, 3),
    lambda chain, t: Occupancy(chain, 0, 3, time=t),
    lambda chain, t: Occupancy(chain, 0, cost={(0, 1): 2.0}),
    lambda chain, t: Occupancy(chain, 0, cost={(0, 1): 2.0}, time=t),
    lambda chain, t: HorizonCost(chain, 0, time=t, cost={(0, 1): 2.0, (1, 3): 5.0}),
    lambda chain, t: HorizonCost(chain, 0, 4, [0, 1, 2, 3, 4]),
    lambda chain, t: HorizonCost(chain, 0, 4, [1, 0.5, 2, 3, 0], "product"),
]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from(CHAIN_PROBLEMS), st.booleans())
def test_a_chain_agrees_with_finite_differences(seed, ask, continuous):
    rng = np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-6, 2, (5, 5)) * (rng.random((5, 5)) < 0.5)
    weights[[0, 1, 3], [1, 3, 3]] += 10 ** rng.uniform(-6, 0, 3)
    weights *= 1 - continuous * np.eye(5)
    weights += np.diag(weights.sum(axis=1) == 0) * (not continuous)
    time = int(10 ** rng.uniform(0.5, 5))

    def problem(move=(0, 0), factor=1.0):
        w = weights.copy()
        w[move] *= factor
        return ask(Chain.from_rates(w) if continuous else Chain(w / w.sum(1)[:, None]), time)

    if not problem().exact():
        return
    found = problem().explain(rng=1)
    assert found.value == problem().exact()
    assert not any(found.errors.values())
    for move in map(tuple, np.argwhere(weights).tolist()):
        x = slope(lambda factor, move=move: problem(move, factor).exact())
        assert found.sensitivity[move] == pytest.approx(x, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("time", [None, 2.0, 1e9])
def test_values_below_a_float(time):
    def problem(factor):
        chain = Chain.explore(1, lambda k: {k + 1: 1e-9 * factor, k - 1: 1} if 0 < k < 50 else {})
        return Hitting(chain, 1, 50, time=time)

    found = problem(1).explain(rng=1)
    assert found.value.log10 < -400
    up = sum(x for (i, j), x in found.sensitivity.items() if j > i)
    assert up == pytest.approx(slope(lambda factor: problem(factor).exact()), rel=1e-6)
    assert found.ways[0]["events"] == [(k, k + 1) for k in range(1, 50)]


def plant(kind="ctmc", lam=0.05, beta=0.01, **factors):
    events = {
        "fail": ("n < 3", "(3 - n) * lam", {"n": "n + 1"}),
        "repair": ("n > 0", "mu + n * help", {"n": "n - 1"}),
        "shock": ("n < 3", "beta * lam", {"n": 3}),
        ("look", 1): (True, "0.3", {}),
    }
    events = {k: (g, f"({r}) * {factors.get(str(k), 1)}", u) for k, (g, r, u) in events.items()}
    if kind == "dtmc":
        total = " + ".join(f"({g} ? {r} : 0)" for g, r, _ in events.values())
        events = {k: (g, f"{r} / ({total})", u) for k, (g, r, u) in events.items()}
    constants = {"lam": lam, "mu": 0.2, "help": "mu / 4", "beta": beta, "top": 3, "price": 2.0}
    rewards = {"bill": {None: "n == 3", "repair": "price * n", ("look", 1): "0.01"}}
    return Model({"n": (0, "top")}, events, kind=kind, constants=constants, rewards=rewards)


def differences(make, text, names):
    model = make()

    def value(name, factor):
        if name in model._constants:
            return model.with_constants(**{name: model._constants[name] * factor}).query(text)
        return make(**{str(name): factor}).query(text)

    return {name: slope(lambda factor, name=name: value(name, factor).exact()) for name in names}


QUERIES = [
    "P=? [ F<=20 n=3 ]",
    "P=? [ F=20 n=3 ]",
    "P=? [ F[10,20] n=3 ]",
    "S=? [ n=3 ]",
    "T=? [ F n=3 ]",
    "R=? [ C<=20 ]",
    "R=? [ S ]",
    "R=? [ F n=3 ]",
    "P=? [ F<=20 n=3 ] / (1 + T=? [ F n=2 ])",
]
NAMES = {"fail", "repair", "shock", ("look", 1), "lam", "mu", "help", "beta"}


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
@pytest.mark.parametrize("text", QUERIES)
def test_a_model_listed_and_simulated(kind, text):
    truth = differences(lambda **factors: plant(kind, **factors), text, NAMES)
    problem = plant(kind).query(text)
    found = problem.explain(rng=1)
    assert set(found.sensitivity) == NAMES
    assert not any(found.errors.values()) or "[10" in text
    agrees(found, truth)
    found = problem.explain(scheme=Splitting(), rng=1, n=10_000)
    assert 0 < max(found.errors.values()) < 0.2
    assert abs(found.value / problem.exact() - 1) < 4.5 * found.relative_error
    agrees(found, truth)


@pytest.mark.parametrize("text", ["P=? [ F<=1e9 n=3 ]", "T=? [ F n=3 ]", "S=? [ n=3 ]"])
def test_a_stiff_model(text):
    truth = differences(lambda **factors: plant("ctmc", 1e-7, 1e-12, **factors), text, NAMES)
    problem = plant("ctmc", 1e-7, 1e-12).query(text)
    agrees(problem.explain(), truth)
    if "<=" not in text:  # by cycles
        agrees(problem.explain(scheme=Splitting(), rng=1, n=10_000), truth)


def test_a_chance_near_one_keeps_its_slope():
    model = plant(lam=1e-20)
    small, large = (model.query(f"P=? [ {x} ]").explain() for x in ("F<=5 n=3", "G<=5 n<3"))
    assert large.sensitivity["shock"] / float(small.value) == pytest.approx(-1, rel=1e-5)


PRISM = """ctmc
const double lam = 0.01; const double c = 0.9; const int K = 3;
module a
  x : [0..K];
  [fail] x < K -> lam * c : (x'=x+1) + lam * (1 - c) : (x'=K);
  [] x > 0 -> 1 : (x'=x-1); [] x > 1 -> 1 : (x'=0);
endmodule
module b
  y : [0..1];
  [fail] true -> 1 + c * y : (y'=1);
  [] y = 1 -> 0.5 : (y'=0);
endmodule
rewards [fail] true : 1 + x; endrewards
"""


@pytest.mark.parametrize("scheme", [None, Splitting(), Crude()])
@pytest.mark.parametrize("text", ["P=? [ F<=50 x=K ]", "R=? [ C<=50 ]"])
def test_synchronised_actions(tmp_path, text, scheme):
    (tmp_path / "m.sm").write_text(PRISM)
    model = Model.read(tmp_path / "m.sm")
    truth = differences(lambda: model, text, ["lam", "c"])
    found = model.query(text).explain(scheme=scheme, rng=1, n=20_000)
    places = {"a, line 6", "a, line 6 (2)", "b, line 11"}
    places |= {"fail: a, line 5 (1)", "fail: a, line 5 (2)"}
    assert set(found.sensitivity) == {"fail", "lam", "c"} | places
    agrees(found, truth | {"fail": truth["lam"]})


@pytest.mark.parametrize("scheme", [None, Splitting()])
def test_ways_have_their_shares_and_no_detours(scheme):
    events = {"shock": (True, 1e-8, {"a": 1, "b": 1})}
    for x in "abc":
        events[f"{x} fails"] = f"{x} == 0", 0.1 if x == "c" else 1e-4, {x: 1}
        events[f"{x} is mended"] = f"{x} == 1", 1, {x: 0}
    model = Model(dict.fromkeys("abc", (0, 1)), events)
    ways = model.hitting("a + b == 2", time=1000).explain(scheme=scheme, rng=1).ways
    shares = {tuple(way["events"]): way["share"] for way in ways}
    assert set(shares) >= {("shock",), ("a fails", "b fails"), ("b fails", "a fails")}
    assert list(shares.values())[:3] == pytest.approx([1 / 3] * 3, abs=0.04)


def test_like_pumps_are_pooled():
    events = {}
    for i in range(60):
        events[f"fail{i}"] = f"not p{i}", "lam", {f"p{i}": True}
        events[f"mend{i}"] = f"p{i}", 1, {f"p{i}": False}
    model = Model({f"p{i}": False for i in range(60)}, events, constants={"lam": 1e-3})
    problem = model.hitting(" + ".join(f"p{i}" for i in range(60)) + " >= 6", time=20)
    found = problem.explain(rng=1, rel_error=0.02)

    def lumped(factor):
        moves = [(True, f"(60 - n) * {1e-3 * factor}", {"n": "n + 1"}), (True, "n", {"n": "n - 1"})]
        return Model({"n": (0, 60)}, moves).hitting("n >= 6", time=20).exact()

    agrees(found, {"lam": slope(lumped)})
    misses = [(found.sensitivity[x] - slope(lumped) / 60) / found.errors[x] for x in events][::2]
    assert 0.7 < np.std(misses) < 1.3
    [way] = found.ways
    assert [name[:4] for name in way["events"]] == ["fail"] * 6
    assert "and the like" in repr(found)


@pytest.mark.parametrize("text", ["T=? [ F n=2 ]", "S=? [ n=2 ]"])
def test_a_delay_has_no_sensitivity(text):
    def make(fail=1, on=True):
        events = {
            "fail": ("n < 2 & on", 1e-4 * fail, {"n": "n + 1"}),
            "mend": ("n > 0", Fixed(1), {"n": "n - 1"}),
            "start": ("not on", Fixed(2), {"on": True}),
        }
        return Model({"n": (0, 2), "on": on}, events)

    found = make().query(text).explain(rng=1)
    assert list(found.sensitivity) == ["fail"]
    agrees(found, {"fail": slope(lambda factor: make(factor).query(text).exact())})
    assert "no sensitivity: mend, start" in repr(found)
    assert found.ways[0]["events"] == ["fail", "fail"]
    [way] = make(on=False).hitting("n == 2", time=9).explain(rng=1).ways
    assert way["events"] == ["start", "fail", "fail"]


def test_it_prints_plots_pickles_and_is_the_same_on_any_workers():
    problem = plant().hitting("n == 3", time=20)
    one, two = (problem.explain(scheme=Splitting(), rng=1, workers=k) for k in (1, 2))
    assert repr(one) == repr(pickle.loads(pickle.dumps(two)))
    assert "3 × fail" in one._repr_html_()
    table = pd.DataFrame(one)
    assert dict(zip(table["name"], table["error"], strict=True)) == one.errors
    assert len(one.plot().axes) == 2


def test_names_and_refusals():
    model = Model({"n": (0, 2)}, [("n < 1", "r", {"n": 1})], constants={"r": 1e-9})
    assert model.hitting("n == 1", time=1).explain().sensitivity == pytest.approx({0: 1, "r": 1})
    same = Model({"n": (0, 1)}, {"r": (True, "r**2", {"n": 1})}, constants={"r": 1e-4})
    found = same.hitting("n == 1", time=1).explain().sensitivity
    assert found == pytest.approx({"r": 1, "constant r": 2})
    with pytest.raises(ValueError, match="comes to 0"):
        model.hitting("n == 2", time=1).explain()
    with pytest.raises(ValueError, match="true or false"):
        model.query("P<0.1 [ F n=1 ]").explain()


def test_a_coverage_near_one_and_a_constant_at_a_step():
    events = {
        "miss": ("n < 2", "(1 - c) ** 3 * (2 if n + 2 < k else 1)", {"n": "n + 1"}),
    }
    model = Model({"n": (0, 2)}, events, constants={"c": 1 - 1e-7, "k": 2.0})
    found = model.hitting("n == 1", time=1).explain().sensitivity
    assert found["c"] == pytest.approx(-3e7, rel=1e-3)
    assert "k" not in found


def test_an_event_that_no_path_shows_widens_its_constants_error():
    events = {
        "fail": ("n < 3", 0.1, {"n": "n + 1"}),
        "uncovered": ("n < 3", "1 - c", {"n": 3}),
    }
    problem = Model({"n": (0, 3)}, events, constants={"c": 1 - 1e-10}).hitting("n == 3", time=1)
    found = problem.explain(scheme=Splitting(), rel_error=0.05, rng=1)
    assert abs(found.sensitivity["c"] - problem.explain().sensitivity["c"]) < 4 * found.errors["c"]


def test_the_ways_of_a_short_mean_time_end_in_the_target():
    events = {"fail": ("n < 2", 0.1, {"n": "n + 1"}), "repair": ("n > 0", Fixed(1), {"n": "n - 1"})}
    found = Model({"n": (0, 2)}, events).query("T=? [ F n=2 ]").explain(rel_error=0.1, rng=1)
    assert found.ways[0]["events"] == ["fail", "fail"]
    assert found.ways[0]["share"] > 0.9


def test_the_outcomes_of_an_action_are_told_apart(tmp_path):
    path = tmp_path / "link.pm"
    path.write_text("dtmc module m s: [0..2]; [send] s=0 -> 0.02: (s'=1) + 0.98: (s'=2); endmodule")
    found = Model.read(path).hitting("s = 1").explain()
    assert found.sensitivity["send: m, line 1 (1)"] == pytest.approx(0.98)
    assert found.ways[0]["events"] == ["send: m, line 1 (1)"]
