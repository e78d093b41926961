"""Exact values of models with clocks, against methods that share nothing with the package."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from rarely._solver._ordering import TooLargeError
from rarely.models import Fixed, Model
from rarely.models._clocks_exact import exact_with_clocks
from rarely.models._formula import complement


def exact(question, effort=1.0):
    return float(exact_with_clocks(question._listings, effort))


def close(value, rel=1e-7):
    return pytest.approx(float(value), rel=rel, abs=0)


def queue(service, room, arrivals=0.5):
    events = {
        "come": (f"n < {room}", arrivals, {"n": "n + 1"}),
        "drop": (f"n == {room}", arrivals, {}),
        "serve": ("n > 0", service, {"n": "n - 1"}),
    }
    rewards = {"length": "n", "lost": {"drop": 1 / arrivals}, "served": {"serve": 1}}
    return Model({"n": (0, room)}, events, rewards=rewards)


def race(delay, rate, steps=1):
    """So many exponential steps against one delay."""
    events = [
        (f"k < {steps} and not late", rate, {"k": "k + 1"}),
        ("not late", delay, {"late": True}),
    ]
    return Model({"k": (0, steps), "late": False}, events)


def renewed(delay, rate=0.1):
    """A part that a periodic test mends."""
    events = {"fail": ("not down", rate, {"down": True}), "test": (True, delay, {"down": False})}
    return Model({"down": False}, events, rewards={"tests": {"test": 1}, "down": "down"})


def test_the_switch():
    events = {
        "on": ("on < 16", "(16 - on) / 100", {"on": "on + 1"}),
        "off": ("on > 0", "on / 50", {"on": "on - 1"}),
        "come": ("n < 50", "on / 10", {"n": "n + 1"}),
        "drop": ("n == 50", "on / 10", {}),
        "serve": ("n > 0", Fixed(1), {"n": "n - 1"}),
    }
    model = Model({"on": (0, 16), "n": (0, 50)}, events, rewards={"lost": {"drop": 30 / 16}})
    assert exact(model.query("R=? [ S ]")) == close(4.847163e-8, 1e-6)
    with pytest.raises(TooLargeError, match="too long"):
        exact(model.query("R=? [ S ]"), 0.005)


@pytest.mark.parametrize(("room", "lost"), [(30, 8.483319e-7), (100, 1.295960e-10)])
def test_the_lognormal_queue(room, lost):
    model = queue(stats.lognorm(math.log(2) ** 0.5, scale=0.5**0.5), room)
    assert exact(model.query('R{"lost"}=? [ S ]')) == close(lost, 1e-6)


def proof_tests(channels, needed, staggered):
    """A channel works (0), is in repair (1), awaits a test (2), or has failed for good (3)."""
    names = [f"c{i}" for i in range(channels)]
    working = " + ".join(f"({x} == 0)" for x in names)
    events = {}
    entries = {}
    for mode, rate, common in (1, 1.8e-6, 0.01), (2, 1.8e-7, 0.02), (3, 2e-8, 0.02):
        events[mode] = (True, rate * common, {x: f"{mode} if {x} == 0 else {x}" for x in names})
        entries[mode] = f"{working} >= {needed}"
        for x in names:
            events[x, mode] = (f"{x} == 0", rate * (1 - common), {x: mode})
            entries[x, mode] = f"{working} == {needed}"
    for i, x in enumerate(names):
        events[x] = (f"{x} == 1", 1 / 8, {x: 0})
        delay = Fixed(8760, 8760 * (i + 1) / channels if staggered else None)
        events[x, "test"] = (True, delay, {x: f"1 if {x} == 2 else {x}"})
    rewards = {"pfd": f"{working} < {needed}", "pfh": entries}
    return Model(dict.fromkeys(names, (0, 3)), events, rewards=rewards)


@pytest.mark.parametrize(
    ("system", "pfd", "pfh"),
    [
        ((2, 1, False), 3.653676e-5, 2.849197e-8),
        ((2, 1, True), 2.834052e-5, 2.844693e-8),
        ((3, 2, True), 4.169309e-5, 4.121483e-8),
    ],
)
def test_the_proof_tests(system, pfd, pfh):
    model = proof_tests(*system)
    assert exact(model.query('R{"pfd"}=? [ C<=87600 ]')) / 87600 == close(pfd, 1e-6)
    assert exact(model.query('R{"pfh"}=? [ C<=87600 ]')) / 87600 == close(pfh, 1e-6)


GAPPED = stats.rv_histogram(([1, 0, 3, 1], [0.1, 0.4, 1.1, 1.3, 2]), density=False)
LAWS = [
    stats.uniform(0.5, 1),
    stats.triang(0.3, 0, 2),
    stats.beta(0.2, 0.3),
    stats.weibull_min(0.7, scale=0.3),
    stats.binom(4, 0.2),
    stats.rv_discrete(values=([0.3, 1.7], [0.6, 0.4])),
    GAPPED,
]


@pytest.mark.parametrize("law", LAWS)
def test_the_mean_queue_is_that_of_pollaczek_and_khinchine(law):
    load = 0.2 * law.mean()
    length = load + 0.04 * law.moment(2) / 2 / (1 - load)
    model = queue(law, 40, 0.2)
    assert exact(model.query('R{"length"}=? [ S ]')) == close(length)
    assert exact(model.query('R{"served"}=? [ S ]')) == close(0.2)


@pytest.mark.parametrize(("rate", "steps"), [(1e-3, 30), (1, 60), (1e-9, 4), (30, 100)])
def test_many_rare_jumps_within_one_delay(rate, steps):
    for delay, chance in [
        (Fixed(1), stats.poisson(rate).sf(steps - 1)),
        (stats.gamma(3), stats.beta(steps, 3).cdf(rate / (1 + rate))),
    ]:
        assert exact(race(delay, rate, steps).hitting(f"k == {steps}", "late")) == close(chance)


def test_a_delay_that_rarely_wins():
    for delay, rate, chance in (
        (Fixed(1), 300, math.exp(-300)),
        (stats.gamma(5), 1e6, (1 + 1e6) ** -5),
    ):
        assert exact(race(delay, rate).hitting("late", "k == 1")) == close(chance)


@pytest.mark.parametrize(
    ("law", "density", "low"),
    [
        (stats.pareto(1.2), lambda t: 1.2 * t**-2.2, 1),
        (stats.lognorm(2), lambda t: mpmath.npdf(mpmath.log(t), 0, 2) / t, 0),
    ],
)
def test_a_stiff_chain_under_a_heavy_tail(law, density, low):
    """A switch that flips a million times in a delay has no bearing on the slow failure."""
    events = [
        (True, 1e6, {"x": "not x"}),
        ("not down", "1e-9 + 0 * x", {"down": True}),
        (True, law, {"down": False}),
    ]
    model = Model({"x": False, "down": False}, events)
    with mpmath.workdps(40):
        cuts = [low, *(10**k for k in range(1, 20, 2)), 1e30, 1e45, 1e70]
        down = mpmath.quad(
            lambda y: (t := mpmath.exp(y)) * density(t) * (t + mpmath.expm1(-t / 10**9) * 10**9),
            [mpmath.log(cut or 1e-12) for cut in cuts],
        )
    assert exact(model.occupancy("down and x")) == close(down / law.mean() / 2, 1e-6)


def test_an_infinite_mean_allows_a_chance_and_no_time():
    model = race(stats.levy(), 1e-12)
    assert exact(model.hitting("k == 1", "late")) == close(-math.expm1(-(2e-12**0.5)))
    with pytest.raises(TooLargeError, match=r"tail of levy.* is too heavy"):
        exact(model.query("T=? [ F late ]"))


@pytest.mark.parametrize("rate", [600, 6000])
def test_underflow_is_refused(rate):
    with pytest.raises(TooLargeError, match="underflow"):
        exact(race(Fixed(1), rate).hitting("late", "k == 1"))
    with pytest.raises(TooLargeError, match="underflow"):
        exact(complement(renewed(Fixed(1), rate / 100).hitting("down", time=100)))


def test_closed_classes_after_a_first_delay():
    events = {
        "early": ("side == 0", 0.3, {"side": 1}),
        "clock": ("side != 1", Fixed(2, first=5), {"side": 2, "down": False}),
        "fail": ("side > 0 and not down", 0.1, {"down": True}),
        "mend": ("side == 1 and down", 0.9, {"down": False}),
    }
    model = Model({"side": (0, 2), "down": False}, events, rewards={"wait": "side == 0"})
    late = math.exp(-1.5)
    share = (1 - late) * 0.1 + late * (1 + math.expm1(-0.2) / 0.2)
    assert exact(model.occupancy("down")) == close(share)
    assert exact(model.query("R=? [ C ]")) == close((1 - late) / 0.3)
    assert exact(model.query("T=? [ F side=2 ]")) == math.inf
    assert exact(complement(model.hitting("side == 1"))) == close(late)


def test_what_is_due_at_the_ends_of_an_interval():
    model = renewed(Fixed(0.1))
    assert exact(model.query('R{"tests"}=? [ C<=0.3 ]')) == close(3)
    assert exact(model.query('R{"tests"}=? [ C<=300 ]')) == close(3000)
    assert exact(model.occupancy("down", time=0.3)) == 0
    assert exact(model.occupancy("down", time=0.35)) == close(-math.expm1(-0.005))
    assert exact(model.query("P=? [ F[0.3,0.55] down ]")) == close(-math.expm1(-0.025))
    assert exact(model.query("P=? [ F[0.25,0.55] down ]")) == close(-math.expm1(-0.035))
    assert exact(renewed(Fixed(1, first=0)).query('R{"tests"}=? [ C<=2 ]')) == close(3)


def test_an_interval_without_an_end():
    """Only a failure before the third test counts, and the path must not have quit by then."""
    events = [
        ("not down and n < 3", 0.1, {"down": True}),
        (True, 0.2, {"quit": True}),
        (True, Fixed(1), {"down": False, "n": "min(n + 1, 3)"}),
    ]
    model = Model({"down": False, "quit": False, "n": (0, 3)}, events)
    assert exact(model.query("P=? [ F>=1.5 down ]")) == close(-math.expm1(-0.2))
    chance = math.exp(-0.3) * (-math.expm1(-0.05) - math.exp(-0.05) * math.expm1(-0.45) / 3)
    assert exact(model.query("P=? [ !quit U>=1.5 down ]")) == close(chance)


def test_ties_fire_in_the_order_written_and_pass_through_states():
    double = (True, Fixed(0.1), {"x": "min(2 * x, 9)"})
    reset = (True, Fixed(0.3), {"x": 1})
    first, second = (Model({"x": (1, 9)}, events) for events in ([double, reset], [reset, double]))
    assert exact(first.occupancy("x == 1", time=0.3)) == close(1)
    assert exact(first.hitting("x == 8", time=0.3)) == close(1)
    assert exact(second.occupancy("x == 2", time=0.3)) == close(1)
    assert exact(second.hitting("x == 8", time=0.3)) == 0


def test_delays_of_zero():
    def model(after):
        events = {
            "go": ("x == 0", 2, {"x": 1}),
            "pass": ("x == 1", Fixed(0), {"x": 2}),
            "back": ("x == 2", after, {"x": "0" if after.delay else "1"}),
        }
        return Model({"x": (0, 2)}, events, rewards={"passes": {"pass": 1}})

    assert exact(model(Fixed(3)).query("R=? [ S ]")) == close(1 / 3.5)
    assert exact(model(Fixed(3)).occupancy("x == 1")) == 0
    assert exact(model(Fixed(3)).query("T=? [ F x=1 ]")) == close(0.5)
    with pytest.raises(ValueError, match=r"events\['pass'\] has a delay of zero"):
        exact(model(Fixed(0)).occupancy("x == 0"))


def test_refusals_say_why_and_pickle():
    events = {x: (f"not {x}", stats.weibull_min(2), {x: True}) for x in "ab"}
    model = Model({"a": False, "b": False}, events)
    for question, why in [
        (model.occupancy("a and b"), r"'a'\] and events\['b'\] run at once.*a=False, b=False"),
        (model.hitting("a", time=1), r"'a'\] is not periodic"),
        (queue(Fixed(1), 3).hitting("n == 3", time=1), r"'serve'\] is not periodic"),
    ]:
        with pytest.raises(TooLargeError, match=f"^no exact method.*{why}.*estimate") as caught:
            exact(question)
        assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_negative_reward_of_a_clock_is_refused():
    model = Model({"x": False}, [(True, Fixed(1), {"x": "not x"})], rewards={"r": {0: -1}})
    with pytest.raises(ValueError, match="not negative"):
        exact(model.query("R=? [ S ]"))


STATES = st.integers(0, 3)
RATES = st.sampled_from([1e-7, 0.01, 0.7, 3.0, 200.0])
MOVES = st.lists(st.tuples(STATES, RATES, STATES), min_size=2, max_size=7)
TARGETS = st.tuples(*[STATES] * 4)


def table(values):
    return " + ".join(f"{value} * (x == {i})" for i, value in enumerate(values))


@pytest.mark.parametrize("text", ["R=? [ S ]", "R=? [ F x=3 ]", "R=? [ C ]", "P=? [ x!=2 U x=3 ]"])
@settings(max_examples=6)
@given(MOVES, TARGETS, st.sets(STATES, min_size=1), st.integers(2, 4))
def test_an_erlang_delay_agrees_with_its_stages(text, moves, targets, running, stages):
    guard = " or ".join(f"x == {x}" for x in running)
    own = [(f"x == {a}", rate, {"x": b}) for a, rate, b in moves]
    own.append((guard, stats.gamma(stages), {"x": table(targets)}))
    staged = [(f"x == {a}", r, {"x": b, "k": "k" if b in running else 0}) for a, r, b in moves]
    staged.append((f"({guard}) and k < {stages - 1}", 1, {"k": "k + 1"}))
    staged.append((f"k == {stages - 1}", 1, {"x": table(targets), "k": 0}))
    rewards = {"r": {None: "x == 1", len(moves): "x"}}
    model = Model({"x": (0, 3)}, own, rewards=rewards)
    rewards = {"r": {None: "x == 1", len(moves) + 1: "x"}}
    chain = Model({"x": (0, 3), "k": (0, stages)}, staged, rewards=rewards)
    assert exact(model.query(text)) == close(chain.query(text).exact())


@settings(max_examples=25)
@given(
    MOVES,
    st.lists(st.tuples(st.integers(1, 5), st.integers(0, 5), TARGETS), min_size=1, max_size=3),
)
def test_periodic_clocks_agree_with_matrix_exponentials(moves, clocks):
    events = [(f"x == {a}", rate, {"x": b}) for a, rate, b in moves]
    events += [(True, Fixed(n / 10, first / 10), {"x": table(to)}) for n, first, to in clocks]
    model = Model({"x": (0, 3)}, events, rewards={"r": "x"})
    generator = np.zeros((5, 5))
    generator[:4, 4] = range(4)
    for a, rate, b in moves:
        generator[a] += rate * (np.eye(5)[b] - np.eye(5)[a])
    mass = np.eye(5)[0]
    for tenth in range(21):
        mass = mass @ linalg.expm(generator / 10 * bool(tenth))
        for period, first, targets in clocks:
            if tenth in range(first, 21, period):
                mass = mass @ np.eye(5)[[*targets, 4]]
    assert exact(model.query("R=? [ C<=2 ]")) == pytest.approx(mass[4], rel=1e-8, abs=1e-13)
    assert exact(model.query("R=? [ I=2 ]")) == pytest.approx(
        mass[:4] @ range(4), rel=1e-8, abs=1e-13
    )
