import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import assert_agrees, assert_close

from rarely import Chain, Crude, Hitting, LogFloat, Network, Overflow, RarelyWarning
from rarely.queues import (
    ParekhWalrand,
    Projection,
    TimeReversal,
    _overflow,
    _reversal,
    three_seed_estimate,
)

LIGHT, HEAVY = Network.tandem(0.05, [0.5, 0.45]), Network.tandem(0.3, [0.35, 0.35])
FEEDBACK = Network([1, 0.5, 0], [4, 3, 5], [[0, 0.5, 0.3], [0, 0, 0.6], [0.2, 0, 0]])
lenient = pytest.mark.filterwarnings("ignore::rarely.RarelyWarning")


@st.composite
def networks(draw):
    """Stable, with self-loops, queues that nothing reaches and tied loads."""
    size = draw(st.integers(1, 4))
    row = st.lists(st.sampled_from([0, 0, 1, 2]), min_size=size, max_size=size)
    arrivals = np.array(draw(row.filter(any)))
    weights = np.array([draw(row) for _ in range(size)])
    routing = weights / np.maximum(weights.sum(axis=1) + np.array(draw(row)), 1)[:, None]
    assume(max(abs(np.linalg.eigvals(routing))) < 0.95)
    flows = np.linalg.solve(np.eye(size) - routing.T, arrivals)
    loads = np.array([draw(st.sampled_from([0.05, 0.3, 0.6])) for _ in range(size)])
    return Network(arrivals, np.where(flows > 1e-9, flows / loads, 1.0), routing)


def by_hand(network, capacity):
    """The same problem from a plain description of the moves."""
    size = len(network.services)

    def moves(x):
        out = {}
        for i in range(-1, size) if sum(x) < capacity else ():
            if i < 0:
                rates = list(enumerate(network.arrivals))
            else:
                onward = [
                    *enumerate(network.routing[i]),
                    (-1, round(1 - sum(network.routing[i]), 13)),
                ]
                rates = [(j, network.services[i] * share) for j, share in onward if x[i]]
            for j, rate in rates:
                y = tuple(length - (k == i) + (k == j) for k, length in enumerate(x))
                out[y] = out.get(y, 0) + rate
        return out

    empty = (0,) * size
    return Hitting(Chain.explore(empty, moves), empty, lambda x: sum(x) == capacity, empty)


@pytest.mark.parametrize(
    ("network", "capacity", "alpha"),
    [
        (LIGHT, 3, "2.8792234108e-2"),
        (LIGHT, 100, "3.0118085597e-94"),
        (LIGHT, 1000, "4.5769961561e-953"),
        (HEAVY, 300, "4.0379337649e-19"),
        (Network.tandem(0.04, [0.32] * 3), 25, "5.953053432422e-20"),
        (Network([0.1, 0], [0.5, 0.4], [[0, 1], [0.1, 0]]), 50, "1.9898101351647e-27"),
        (FEEDBACK, 30, "1.887304284542e-12"),
    ],
)
def test_known_values(network, capacity, alpha):
    problem = Overflow(network, capacity)
    assert_close(problem.exact(), alpha)
    estimate = problem.estimate(rng=0)
    assert estimate.relative_error <= 0.01
    assert_agrees(estimate, alpha)


@pytest.mark.parametrize(("queues", "alpha"), [(10, "2.66e-280"), (20, "8.77e-262")])
def test_long_tandems_against_independent_simulations(queues, alpha):
    problem = Overflow(Network.tandem(1, [2] * queues), 1000)
    estimate = problem.estimate(rng=0)
    assert_close(estimate.value, alpha, rel=4 * math.hypot(estimate.relative_error, 0.008))
    # A cycle lasts 1 / (λ π(empty)) on average.
    time = problem.mean_time(rng=1)
    expected = 2**queues / LogFloat(alpha)
    assert_close(time.value, expected, rel=4 * math.hypot(time.relative_error, 0.008))
    with pytest.raises(ValueError, match="too large.*default scheme"):
        problem.exact()


@pytest.mark.parametrize(
    ("network", "capacity", "pw", "sois2"),
    [
        (LIGHT, 10, 14.82236190, 0),
        (LIGHT, 30, 7.160031559e5, 0.74),
        (LIGHT, 100, 1.968017216e23, 11),
        (LIGHT, 300, 1.693740141e73, 660),
        (HEAVY, 300, math.inf, math.inf),
    ],
)
def test_true_variances(network, capacity, pw, sois2):
    problem = Overflow(network, capacity)
    assert problem.relative_variance(ParekhWalrand()) == pytest.approx(pw, rel=1e-8)
    assert problem.relative_variance(Projection()) == pytest.approx(sois2, rel=0.01)


@lenient
@given(networks(), st.sampled_from([1, 2, 3, 8]))
def test_random_networks(network, capacity):
    problem, reference = Overflow(network, capacity), by_hand(network, capacity)
    assert_close(problem.exact(), reference.exact())
    assert_close(problem.mean_time(), reference.mean_time())
    variance = problem.relative_variance(TimeReversal())
    assert_agrees(problem.estimate(TimeReversal(), n=20_000, rng=0), problem.exact(), variance)
    time = problem.mean_time(n=20_000, rng=0)
    assert_close(time.value, reference.mean_time(), rel=4 * time.relative_error + 3 / time.n)


@lenient
def test_roulette_is_unbiased_even_when_it_is_harsh(monkeypatch):
    monkeypatch.setattr(_reversal, "_UNLIKELY", 3.0)
    problem = Overflow(HEAVY, 60)
    assert problem.samples(n=2000, rng=0).min() < 0
    assert_agrees(problem.estimate(rel_error=0.005, rng=0), problem.exact())


@lenient
def test_roulette_in_a_crowded_network_is_unbiased(monkeypatch):
    monkeypatch.setattr(_reversal, "_CROWDED", 1.5)
    problem = Overflow(Network.tandem(1, [1.25] * 3), 62)
    assert problem._reversal.cuts_short
    assert_agrees(problem.estimate(rng=0), problem.exact())
    assert_agrees(problem.mean_time(rel_error=0.01, rng=0), problem.mean_time())


@lenient
@pytest.mark.parametrize("few_states", [0, 10**6], ids=["direct", "tabled"])
@pytest.mark.parametrize("scheme", [Crude(), ParekhWalrand()])
def test_both_walks(scheme, few_states, monkeypatch):
    monkeypatch.setattr(_overflow, "_FEW_STATES", few_states)
    problem = Overflow(Network.tandem(1, [9, 3, 8]), 5)
    variance = problem.relative_variance(scheme)
    assert_agrees(problem.estimate(scheme, n=400_000, rng=0), problem.exact(), variance)


@lenient
def test_parekh_walrand_on_a_tandem_too_large_to_list():
    problem = Overflow(Network.tandem(1, [40, 50, 60, 4]), 2000)
    ratio = problem.estimate(ParekhWalrand(), n=4000, rng=0).value / problem.estimate(rng=0).value
    assert_close(ratio, 1, rel=0.1)  # four standard errors of the two runs


@lenient
@pytest.mark.parametrize("fill", ["middle", "swap"])
def test_projection(fill):
    problem, scheme = Overflow(LIGHT, 30), Projection(fill=fill)
    estimate = problem.estimate(scheme, n=50_000, rng=0)
    assert estimate.hits == estimate.n
    assert_agrees(estimate, problem.exact(), problem.relative_variance(scheme))
    assert [scheme.lender(state, 30) for state in [(1, 0), (29, 0), (0, 27), (9, 9)]] == [
        (1, 0),
        (9, 0),
        (0, 7),
        (2, 5) if fill == "middle" else None,
    ]


@lenient
@given(st.integers(4, 13), st.integers(1, 25), st.sampled_from(["middle", "swap"]))
def test_no_projection_forbids_a_move(small, capacity, fill):
    estimate = Overflow(HEAVY, capacity).estimate(Projection(small, fill), n=10, rng=0)
    assert estimate.hits == 10


def test_variance_minimisation_needs_one_path():
    problem = Overflow(LIGHT, 3, within=9)
    assert_close(problem.exact(), "2.8481168444e-2")
    assert_close(problem.estimate(problem.optimal_scheme(), n=1, rng=0).value, problem.exact())


@lenient
def test_three_seed_rule():
    problem = Overflow(LIGHT, 30)
    estimate = three_seed_estimate(problem, TimeReversal(), every=100, rel_error=0.01, rng=0)
    assert estimate.n % 100 == 0
    assert 0.008 < estimate.relative_error < 0.01
    assert_agrees(estimate, problem.exact())
    with pytest.warns(RarelyWarning, match="max_n"):
        assert three_seed_estimate(problem, Crude(), every=100, max_n=250, rng=0).n == 250


def test_mean_time_is_in_the_units_of_the_rates():
    # One queue reaches 2 after 1/λ + (1/λ + μ/λ²).
    assert_close(Overflow(Network.tandem(2, [6]), 2).mean_time(), 2.5)


def test_an_unstable_network_is_solved_and_not_reversed():
    problem = Overflow(Network.tandem(3, [4, 2]), 10)
    with pytest.raises(ValueError, match="queue 1 has load 1.5"):
        problem.estimate()
    assert_agrees(problem.estimate(Crude(), rng=0), problem.exact())
    assert_agrees(problem.mean_time(Crude(), rng=0), problem.mean_time())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Network([1, 0], [2, 2], [[0.6, 0.6], [0, 0]]), "queue 0 sums to 1.2"),
        (lambda: Network([1, 0, 0], [2] * 3, [[0, 0.5, 0], [0, 0, 1], [0, 1, 0]]), "queues 1, 2"),
        (lambda: Network([1], [2, 2], [[0]]), "arrivals must have an entry"),
        (lambda: Network([0], [2], [[0]]), "arrivals must have a positive"),
        (lambda: Network.tandem(1, [2, 0]), r"services\[1\] must be positive"),
        (lambda: Overflow(LIGHT, 0), "capacity"),
        (lambda: Overflow(FEEDBACK, 5).estimate(ParekhWalrand()), "tandem"),
        (lambda: Overflow(Network.tandem(1, [2] * 3), 5).estimate(Projection()), "two queues"),
        (lambda: Overflow(LIGHT, 5, within=9).estimate(TimeReversal()), "within"),
        (lambda: Projection(fill="left"), "fill"),
        (lambda: Overflow(Network.tandem(1, [2] * 20), 60).estimate(), "usual population of 1"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
