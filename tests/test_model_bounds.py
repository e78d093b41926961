"""Bounds from the likeliest states, and exact answers where they meet."""

import math

import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from model_cases import PROBLEMS, counter, parts
from support import assert_close, public_problem, public_rows

from rarely import Model
from rarely.models.listing import _listings

QUERIES = [
    "P=? [ F<=10 b>=8 ]",
    "P=? [ a<6 U b>=8 ]",
    "P=? [ a<6 U[2,10] b>=5 ]",
    "P=? [ G<=10 b<2 ]",
    "P=? [ G[3,10] b>0 ]",
    "P=? [ F=10 b>=5 ]",
    "S=? [ b>=5 ]",
    "T=? [ F b>=5 ]",
    "R=? [ C<=10 ]",
    "R=? [ I=10 ]",
    "R=? [ F a>=4 ]",
]


def tandem(arrival, kind):
    events = [
        ("a < 12", arrival, {"a": "a + 1"}),
        ("a > 0 and b < 12", 0.3, {"a": "a - 1", "b": "b + 1"}),
        ("b > 0", 0.4, {"b": "b - 1"}),
    ]
    if kind == "dtmc":
        events.append((True, "1 - " + " - ".join(f"{p} * ({g})" for g, p, _ in events), {}))
    return Model({"a": (0, 12), "b": (0, 12)}, events, kind=kind, rewards={"waiting": "a + b"})


@settings(max_examples=120)
@given(
    st.sampled_from(QUERIES),
    st.floats(0.05, 0.29),
    st.sampled_from(["ctmc", "dtmc"]),
    st.integers(3, 200),
)
def test_any_truncation_holds_the_value(query, arrival, kind, states):
    exact = tandem(arrival, kind).query(query).exact()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_listings, "_TRUNCATIONS", [states])
        patch.setattr(_listings.Listings, "quick", None)
        low, high = tandem(arrival, kind).query(query).bounds()
    assert low <= exact <= high
    if states >= 13 * 13:
        assert_close(low, high, rel=1e-8)


@pytest.mark.parametrize(
    "name", ["two groups both down", "before returning", "long run", "mean time"]
)
def test_the_bounds_of_a_small_model_meet(name):
    for end in PROBLEMS[name].bounds():
        assert_close(end, PROBLEMS[name].exact(), rel=2e-9)


def test_an_infinite_model_is_exact_where_the_bounds_meet():
    events = [(True, 5, {"n": "n + 1"}), ("n > 0", "n", {"n": "n - 1"})]
    model, mean = Model({"n": 0}, events, rewards={"busy": "n"}), -5 * math.expm1(-2)
    assert_close(model.occupancy("n >= 40", time=2).exact(), scipy.stats.poisson.sf(39, mean))
    assert_close(model.query("R=? [ I=2 ]").exact(), mean)


def test_a_path_that_is_avoided_does_not_count_as_escaping():
    events = [
        *counter("n", 30, 1, 2),
        (True, "n", {"m": "m + 1"}),
        ("m > 0", "50 * m", {"m": "m - 1"}),
    ]
    problem = Model({"n": (0, 30, 1), "m": 0}, events).hitting("n == 30", "n == 0 or m < 0")
    assert_close(problem.exact(), 1 / (2**30 - 1))


def test_bounds_on_two_to_the_forty_states():
    exact = scipy.stats.binom.sf(1, 40, -1e-5 / (1 + 1e-5) * math.expm1(-(1 + 1e-5)))
    low, high = parts(40, 1e-5).occupancy("failed >= 2", time=1).bounds()
    assert 0.99 * exact < low < exact < high < 1.01 * exact


@pytest.mark.parametrize(
    "row",
    [row for row in public_rows("hidden") if row["file"] in ("resonance.sm", "two-crews.sm")],
    ids=lambda row: row["file"],
)
def test_the_search_finds_hidden_ways(row):
    """The ways through the target's own variable give under 1e-8 of the value."""
    low, high = public_problem(row).bounds()
    assert 1e-4 * float(row["answer"]) < low < float(row["answer"]) < high


@pytest.mark.parametrize(
    "row", [row for row in public_rows("published") if row["file"] == "hill-toggle.sm"]
)
def test_the_toggle_switch_is_exact(row):
    assert_close(public_problem(row).exact(), row["answer"], rel=float(row["tolerance"]))
