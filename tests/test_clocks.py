"""Models with delays: their meaning, their refusals, and estimates against other methods."""

import math
import pickle

import clock_cases
import pytest
import random_clocks
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rarely import Crude, Model, RarelyWarning
from rarely.models import Fixed, _with_clocks

FAR = 4  # standard errors


def agrees(problem, answer, scheme=None, accuracy=1e-9, **options):
    found = problem.estimate(scheme, rng=1, **(options or {"rel_error": 0.05}))
    assert not found.warnings
    assert abs(found.value - answer) <= (FAR * found.relative_error + accuracy) * answer


def queue(service, arrival=0.3, room=8):
    events = {
        "arrival": (f"n < {room}", arrival, {"n": "n + 1"}),
        "service": ("n > 0", service, {"n": "n - 1"}),
    }
    rewards = {"served": {"service": 1}, "both": {"service": 2, "arrival": "n", None: "n"}}
    return Model({"n": (0, room)}, events, rewards=rewards)


@pytest.mark.parametrize(
    "name",
    [
        "PFH, 2 of 3, staggered",
        "14 disks, shape 0.7",
        "20 disks, shape 2",
        "14 disks, one rebuilder",
        "lognormal queue, K = 100",
    ],
)
def test_the_known_problems(name):
    make, answer, accuracy = clock_cases.CASES[name]
    agrees(make(), answer, accuracy=accuracy)


@pytest.mark.parametrize("seed", [0, 2, 4, 5, 6, 8, 9, 10, 11, 15])  # the quick families
def test_generated_problems(seed):
    _, problem, answer = random_clocks.case(seed)
    agrees(problem, answer)


@pytest.mark.parametrize("service", [stats.expon(scale=0.5), stats.weibull_min(1, scale=0.5)])
def test_an_exponential_law_is_a_rate(service):
    answer = queue(2).hitting("n == 8", time=50).exact()
    agrees(queue(service).hitting("n == 8", time=50), answer)


@pytest.mark.parametrize("query", ['R{"served"}=? [ C<=7 ]', 'R{"both"}=? [ F n=4 ]', "R=? [ S ]"])
@pytest.mark.parametrize("scheme", [None, Crude()])
def test_a_clock_earns_as_a_rate_does(query, scheme):
    agrees(queue(stats.gamma(1)).query(query), queue(1).query(query).exact(), scheme)


def test_events_earn_even_if_they_change_nothing():
    events = {"tick": (True, 3, {}), "end": ("not over", 1, {"over": True})}
    model = Model({"over": False}, events, rewards={"ticks": {"tick": 2}})
    assert model.query("R=? [ F over ]").exact() == pytest.approx(6)
    events = [(True, 0.25, {}), (True, 0.75, {"over": True})]
    steps = Model({"over": False}, events, kind="dtmc", rewards={"stays": {0: 1}})
    assert steps.query("R=? [ F over ]").exact() == pytest.approx(1 / 3)


@given(st.sampled_from([0.1, 1 / 3, 7.0]), st.integers(1, 40), st.booleans())
@settings(max_examples=8, derandomize=True, deadline=None)
def test_ties_go_in_written_order_and_the_end_counts(period, count, doubles_first):
    events = [(True, Fixed(period), {"x": "x + 1"}), (True, Fixed(3 * period), {"x": "2 * x"})]
    events = [(guard, law, {"x": f"mod({new['x']}, 101)"}) for guard, law, new in events]
    model = Model({"x": (0, 100)}, events[:: -1 if doubles_first else 1])
    x = 0
    for k in range(1, count + 1):
        factor = 1 if k % 3 else 2
        x = (factor * x + 1 if doubles_first else factor * (x + 1)) % 101
    problem = model.occupancy(f"x == {x}", time=count * period)
    assert problem.exact() == pytest.approx(1)
    assert problem.estimate(Crude(), n=20).hits == 20


def test_a_clock_is_dropped_when_its_guard_fails():
    events = [
        ("up", 1, {"up": False}),
        ("not up", 20, {"up": True}),
        ("not up", Fixed(1), {"late": True}),
    ]
    model = Model({"up": True, "late": False}, events)
    answer = (1 + -math.expm1(-20) / 20) * math.exp(20)
    assert model.query("T=? [ F late ]").exact() == pytest.approx(answer, rel=1e-6)


def test_laws_with_atoms_tie_too():
    die = stats.randint(1, 7)
    model = Model({"won": (0, 2)}, [("won == 0", die, {"won": k}) for k in (1, 2)])
    agrees(model.hitting("won == 2", "won == 1"), 15 / 36, rel_error=0.01)


def test_a_firing_that_changes_nothing_is_no_return():
    events = [("n < 3", 0.01, {"n": "n + 1"}), (True, Fixed(1), {"n": 0})]
    problem = Model({"n": (0, 3)}, events).hitting("n == 3", "init")
    answer = stats.poisson.sf(2, 0.01) / stats.poisson.sf(0, 0.01)
    assert problem.exact() == pytest.approx(answer, rel=1e-6)
    agrees(problem, answer)


def test_the_long_run_of_staggered_tests_and_of_parts_that_age_under_them():
    def pair(life):
        events = [(f"not {x}", life, {x: True}) for x in "ab"]
        events += [(True, Fixed(1, first=0.5), {"a": False}), (True, Fixed(1), {"b": False})]
        return Model({"a": False, "b": False}, events).occupancy("a and b")

    answer = pair(0.05).exact()
    assert answer == pytest.approx(5 / 24 * 0.05**2, rel=0.06)  # to first order
    agrees(pair(0.05), answer)
    agrees(pair(stats.weibull_min(1, scale=20)), answer, rel_error=0.1)  # by a window of periods


def test_the_long_run_waits_for_ages_to_settle():
    life = stats.weibull_min(3, scale=300)
    events = [(f"not {x}", life, {x: True}) for x in "abc"] + [(x, 1, {x: False}) for x in "abc"]
    problem = Model(dict.fromkeys("abc", False), events).occupancy("a and b and c")
    agrees(problem, (1 + life.mean()) ** -3, rel_error=0.1)


def test_a_tuned_scheme_survives_pickling_and_workers():
    problem = queue(stats.lognorm(0.5)).hitting("n == 8", time=20)
    scheme = problem.estimate(n=1000, rng=1).scheme
    copied, again = pickle.loads(pickle.dumps((problem, scheme)))
    assert copied.estimate(again, n=3000, rng=2, workers=2) == problem.estimate(
        scheme, n=3000, rng=2
    )


def test_an_estimate_is_held_against_the_exact_value(monkeypatch):
    problem = queue(Fixed(1)).occupancy("n == 8")
    wrong = 3 * problem.exact()
    monkeypatch.setattr(_with_clocks, "exact_with_clocks", lambda *_: wrong)
    with pytest.warns(RarelyWarning, match="far outside the error bar"):
        problem.estimate(rel_error=0.05, rng=1)


def test_bounds_owe_nothing_to_the_stand_in():
    model = queue(Fixed(1))
    assert model.hitting("n == 8", time=9).bounds() == (0, 1)
    low, high = model.occupancy("n == 8").bounds()
    assert low < model.occupancy("n == 8").exact() < high < 1.00001 * low


def test_refusals_name_the_cause():
    with pytest.raises(ValueError, match=r"events\['service'\].*norm.*can be negative"):
        queue(stats.norm(5, 1))
    with pytest.raises(ValueError, match="delay must be at least 0"):
        Fixed(-1)
    with pytest.raises(ValueError, match=r"events\[0\].*dtmc"):
        Model({"n": 0}, [(True, Fixed(1), {})], kind="dtmc")
    with pytest.raises(ValueError, match=r"events\[0\] has a delay of zero"):
        Model({"n": 0}, [(True, Fixed(0), {"n": 1})])
    with pytest.raises(ValueError, match=r"no Markov chain, since events\['service'\]"):
        queue(Fixed(1)).chain()
    with pytest.raises(ValueError, match="no event 'servce'"):
        Model({"n": 0}, {"service": (True, 1, {})}, rewards={"r": {"servce": 1}})
    with pytest.raises(ValueError, match="has delays"):
        queue(Fixed(1)).hitting("n == 8", "init").estimate(queue(2))
    with pytest.raises(ValueError, match="not periodic"):
        queue(Fixed(1)).hitting("n == 8", time=9).exact()


def test_faults_on_a_path_name_the_event():
    events = {"on": ("x == 0", Fixed(0), {"x": 1}), "off": ("x == 1", Fixed(0), {"x": 0})}
    with pytest.raises(ValueError, match=r"events\['o.*delay of zero"):
        Model({"x": (0, 2)}, events).hitting("x == 2", time=1).estimate()
    counter = Model({"x": (0, 2)}, {"count": (True, Fixed(1), {"x": "x + 1"})}, rewards={"x": "x"})
    with pytest.raises(
        ValueError, match=r"sets x to 3, outside its range 0..2, in the state \(x=2\)"
    ):
        counter.query("R=? [ C<=9 ]").estimate()


def test_clocks_that_cannot_fire_leave_the_others_alone():
    events = [
        (False, Fixed(1), {"b": True}),
        ("not b", stats.uniform(100, 50), {"b": True}),
        ("not a", stats.weibull_min(2, scale=1e4), {"a": True}),
    ]
    model = Model({"a": False, "b": False}, events)
    agrees(model.hitting("a or b", time=10), -math.expm1(-1e-6))
    with pytest.warns(RarelyWarning, match="exactly zero"):
        assert model.query("T=? [ F !a ]").estimate().value == 0


@pytest.mark.parametrize(
    ("life", "time"),
    [
        (stats.geom(1e-6), 100.5),
        (stats.poisson(20), 5),
        (stats.rv_discrete(values=([10, 1000], [1e-4, 1 - 1e-4])), 40),  # on the edge of a phase
    ],
)
def test_rare_atoms_are_found_beside_an_easier_way(life, time):
    both = life.cdf(time) ** 2
    events = [(f"not {x}", life, {x: True}) for x in "ab"]
    events += [(True, both / 10 / time, {"a": True, "b": True})]
    agrees(Model({"a": False, "b": False}, events).hitting("a and b", time=time), 1.1 * both)


def test_cold_spares_that_all_wear_out_early():
    model = Model({"used": (0, 4)}, [("used < 4", stats.gamma(10), {"used": "used + 1"})])
    agrees(model.hitting("used == 4", time=10), stats.gamma(40).cdf(10), rel_error=0.1)


def test_a_strict_bound_leaves_out_what_is_due_then():
    counter = Model({"n": (0, 9)}, [(True, Fixed(1), {"n": "min(n + 1, 9)"})])
    assert [counter.query(f"P=? [ F{b}3 n=3 ]").exact() for b in ("<", "<=")] == [0, 1]
    assert counter.query("P=? [ G<3 n<3 ]").estimate(Crude(), n=10).hits == 10


@pytest.mark.parametrize("query", ["P=? [ F<=2 found ]", "R=? [ C<=1 ]", "P=? [ F=2 found ]"])
def test_what_only_the_last_test_finds_is_not_missed(query):
    events = {
        "fault": ("faults < 3", 0.01, {"faults": "faults + 1"}),
        "test": (True, Fixed(1), {"found": "faults == 3", "faults": 0}),
        "alarm": (True, 1e-8, {"found": True}),
    }
    rewards = {"finds": {"test": "faults == 3", "alarm": 1}}
    problem = Model({"faults": (0, 3), "found": False}, events, rewards=rewards).query(query)
    agrees(problem, problem.exact())


def test_time_is_counted_well_where_the_way_out_is_tilted_down():
    events = [
        ("not on", Fixed(2), {"on": True}),
        ("on and n < 2", 1e-4, {"n": "n + 1"}),
        ("n > 0", Fixed(1), {"n": "n - 1"}),
    ]
    problem = Model({"n": (0, 2), "on": False}, events).occupancy("n == 2")
    agrees(problem, problem.exact(), rel_error=0.01, max_n=10**6)
