import itertools

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import SIGMAS, assert_agrees, assert_close

from rarely import Blocking, Crude, Link, RarelyWarning
from rarely.loss import Controller, ExtraLoss, SharedLink, Twist, TwoWayTwist

BUSY = SharedLink((8, 8), 1, 16, (5, 1))
LIGHT = SharedLink((1, 3), 1, 14, (1e4, 1))
THREE = SharedLink((3, 2, 4), 2, 6, (2, 9, 1))


@st.composite
def links_and_policies(draw):
    servers, classes = draw(st.integers(1, 6)), draw(st.integers(1, 3))
    rates, revenues = (draw(st.tuples(*[st.floats(0.1, 20)] * classes)) for _ in range(2))
    policy = draw(st.tuples(*[st.integers(0, servers)] * classes).filter(any))
    return SharedLink(rates, draw(st.floats(0.5, 2)), servers, revenues), policy


def test_policy_iteration_overshoots_then_finds_the_optimum():
    policy = None
    for revenue, limit in (39.5852, 9), (41.5864, 14), (42.7241, 13), (42.928, 13):
        assert_close(BUSY.revenue(policy), revenue, rel=2e-6)
        policy = BUSY.improve(policy)
        assert policy == (16, limit)


@given(links_and_policies())
def test_relative_values_solve_howards_equations(drawn):
    link, policy = drawn
    values, rates = link.relative_values(policy), np.array(link.arrival_rates)
    for x in range(link.servers + 1):
        admitted = x < np.array(policy)
        rise = rates @ admitted * (values[min(x + 1, link.servers)] - values[x])
        fall = x * link.service_rate * (values[x] - values[x - 1])
        assert_close(rates * link.revenues @ admitted - rise + fall, link.revenue(policy), rel=1e-7)


@given(links_and_policies())
def test_a_step_never_loses_and_the_optimum_beats_every_policy(drawn):
    link, policy = drawn
    assert link.revenue(link.improve(policy)) >= link.revenue(policy) * (1 - 1e-12)
    policies = filter(any, itertools.product(range(link.servers + 1), repeat=len(policy)))
    assert_close(link.revenue(link.optimal_policy()), max(map(link.revenue, policies)))


def test_extra_losses_keep_their_digits_on_a_large_light_link():
    # Admitting all, Δ(x) is the mean revenue times B(c) / B(x), with Erlang's B.
    losses = SharedLink((300, 200), 1, 1000, (6, 1)).extra_losses()
    for busy in 1, 500, 999:
        ratio = (
            Link(500, 1, 1000).blocking_probability() / Link(500, 1, busy).blocking_probability()
        )
        assert_close(losses[busy], 4 * ratio)


def test_extra_loss_is_the_difference_of_two_mean_losses():
    fewer, more = (Blocking(Link(16, 1, 16), start, 0.7).exact() for start in (9, 10))
    assert_close(ExtraLoss(BUSY, 9, horizon=0.7).exact(), 3 * (more - fewer))


@given(links_and_policies())
def test_extra_loss_over_a_long_horizon(drawn):
    link, policy = drawn
    problem = ExtraLoss(link, link.servers // 2, policy, 40 / link.service_rate)
    assert_close(problem.exact(), link.extra_losses(policy)[problem.busy])


@pytest.mark.parametrize("scheme", [Crude(), Twist(0.9), Twist(1.3), TwoWayTwist(1.3), None])
def test_pairs_have_the_true_mean_and_variance(scheme):
    problem = ExtraLoss(THREE, 2, (4, 6, 2), horizon=0.6)
    values, variance = problem.samples(scheme, n=200_000, rng=1), problem.relative_variance(scheme)
    squares = (values / float(problem.exact()) - 1) ** 2
    assert abs(squares.mean() - variance) < SIGMAS * scipy.stats.sem(squares)
    assert_agrees(problem.estimate(scheme, n=200_000, rng=2), problem.exact(), variance)


def test_two_way_twist_is_tuned_and_gains_more_where_blocking_is_rare():
    problem = ExtraLoss(LIGHT, 6, horizon=2)
    crude, least = problem.relative_variance(Crude()), problem.relative_variance(None)
    assert least < problem.relative_variance(Twist(2)) / 10 < crude / 100
    tuned = problem.estimate(TwoWayTwist(), n=100_000, rng=3)
    assert problem.relative_variance(tuned.scheme) < 1.5 * least
    assert_agrees(tuned, problem.exact())


def test_simulated_revenue_has_honest_intervals():
    policy = (4, 6, 2)
    runs = [THREE.simulate(policy, calls=1000, rng=seed).interval() for seed in range(200)]
    covered = sum(low <= THREE.revenue(policy) <= high for low, high in runs)
    assert scipy.stats.binomtest(covered, 200, 0.95).pvalue > 1e-3
    assert_agrees(BUSY.simulate((16, 9), calls=100_000, rng=4), 41.5864)


def test_a_short_run_warns():
    with pytest.warns(RarelyWarning, match="at least 2,400 calls"):
        BUSY.simulate(calls=300, rng=5)


def test_controller_estimates_without_bias_and_decides_on_its_estimates():
    run = Controller(BUSY, Twist(), replications=50).run(calls=2400, rng=6)
    errors = run.extra_losses - BUSY.extra_losses()[run.busy]
    assert abs(errors.mean()) < SIGMAS * scipy.stats.sem(errors)
    assert np.array_equal(run.admitted, run.extra_losses < 1)
    assert set(run.classes) == {1}


def test_each_decision_inherits_the_best_twist_of_the_last(monkeypatch):
    drawn, simulate = [], ExtraLoss._simulate
    monkeypatch.setattr(
        ExtraLoss, "_simulate", lambda *call: drawn.append(simulate(*call)) or drawn[-1]
    )
    run = Controller(THREE, Twist()).run(calls=700, rng=7)
    assert run.alphas.tolist() == [1, *(paths.best_alpha() for paths in drawn[:-1])]
    assert set(Controller(THREE, Twist(1.2)).run(calls=700, rng=7).alphas) == {1.2}


def test_twisting_decides_better_where_blocking_is_rare():
    runs = (Controller(LIGHT, s, 500).run(calls=800, rng=8) for s in (Crude(), TwoWayTwist()))
    crude, twisted = (np.mean(run.admitted != (run.busy < LIGHT.improve()[1])) for run in runs)
    assert twisted < crude / 2


@pytest.mark.parametrize(("link", "calls"), [(BUSY, 2400), (THREE, 700), (LIGHT, 600)])
def test_simulated_policy_iteration_reaches_the_optimum(link, calls):
    runs = Controller(link).iterate(calls=calls, rng=9)
    best = link.revenue(link.optimal_policy())
    assert link.revenue(runs[-1].policy) > 0.995 * best
    assert best - link.revenue(runs[-1].policy) < (best - link.revenue()) / 10


def test_unfinished_iteration_warns():
    with pytest.warns(RarelyWarning, match="still changing after rounds=1"):
        Controller(THREE).iterate(calls=700, rounds=1, rng=10)


def test_equal_classes_need_no_decisions():
    (run,) = Controller(SharedLink((1, 1), 1, 3, (2, 2))).iterate(calls=600, rng=11)
    assert (run.policy, len(run.busy)) == ((3, 3), 0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: SharedLink(8, 1, 4, 5), TypeError, "arrival_rates must be a list"),
        (lambda: SharedLink([], 1, 4, []), ValueError, "at least one class"),
        (lambda: SharedLink([8, -1], 1, 4, [5, 1]), ValueError, r"arrival_rates\[1\] must be pos"),
        (lambda: SharedLink([8, 8], 1, 4, [5]), ValueError, "revenues .* each of the 2 classes"),
        (lambda: BUSY.revenue((16, 17)), ValueError, "policy must have limits from 0 to 16"),
        (lambda: BUSY.revenue(9), TypeError, "policy must be a list"),
        (lambda: BUSY.simulate(calls=3), ValueError, "calls must be at least 30"),
        (lambda: ExtraLoss(BUSY, 16), ValueError, "busy must be below"),
        (lambda: ExtraLoss(BUSY, 1, horizon=1e3), ValueError, "horizon must be at most 100"),
        (lambda: Controller(Link(1, 1, 1)), TypeError, "link must be a SharedLink"),
        (lambda: Controller(BUSY, "crude"), TypeError, "scheme for Controller"),
        (lambda: Controller(BUSY, replications=0), ValueError, "replications"),
        (lambda: Blocking(Link(1, 1, 1), 0, 1).estimate(TwoWayTwist()), TypeError, "not TwoWay"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
