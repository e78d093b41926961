import math
import pickle

import cloudpickle
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import SIGMAS, assert_agrees, assert_close

from rarely import Blocking, Crude, Link, LogFloat, RarelyWarning
from rarely.loss import Bridge, Paths, Twist

PAPER = Link(10, 1, 16)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@st.composite
def problems(draw, servers, loads, horizons):
    link = Link(draw(powers_of_ten(*loads)), draw(powers_of_ten(-0.3, 0.3)), draw(servers))
    return Blocking(link, draw(st.integers(0, link.servers)), draw(powers_of_ten(*horizons)))


def moments_by_expm(problem, alpha):
    """E[q], E[q·C] and E[q·C²], from the tilted generator's derivatives in the count."""
    link, size = problem.link, problem.link.servers + 1
    rate, ends = link.arrival_rate, link.service_rate * np.arange(size)
    loss = np.diag([0] * link.servers + [rate / alpha])
    tilted = np.diag([rate / alpha] * link.servers, 1) + np.diag(ends[1:], -1) + loss
    tilted += np.diag((alpha - 2) * rate - ends)
    zero = 0 * loss
    block = np.block([[tilted, zero, zero], [loss, tilted, zero], [loss, 2 * loss, tilted]])
    return scipy.linalg.expm(block * problem.horizon)[problem.start :: size, :size].sum(axis=1)


@pytest.mark.parametrize(
    ("servers", "expected"), [(16, 2.230187e-2), (25, 2.9270e-5), (30, 1.7116e-7), (40, 5.5643e-13)]
)
def test_steady_state_blocking(servers, expected):
    assert_close(Link(10, 1, servers).blocking_probability(), expected, rel=3e-5)


def test_steady_state_blocking_beyond_a_float():
    expected = LogFloat(10**1000) / math.factorial(1000) * math.exp(-10)
    assert_close(Link(10, 1, 1000).blocking_probability(), expected)


@pytest.mark.parametrize(
    ("start", "mean", "alpha", "gain"),
    [(10, 0.1185416696, 1.419327, 3.694), (5, 0.0125219126, 1.657745, 12.17)],
)
def test_the_papers_setting(start, mean, alpha, gain):
    problem = Blocking(PAPER, start, 1)
    least = problem.relative_variance(Twist(alpha))
    assert_close(problem.exact(), mean)
    assert_close(problem.relative_variance(Crude()) / least, gain, rel=2e-4)
    assert all(problem.relative_variance(Twist(alpha + d)) > least for d in (-1e-4, 1e-4))


@given(problems(st.integers(1, 8), (0, 1.5), (-0.3, 2.5)), st.floats(0.95, 1.1))
def test_moments_match_a_matrix_exponential(problem, alpha):
    mean = moments_by_expm(problem, 1)[1]
    assert_close(problem.exact(), mean)
    square = moments_by_expm(problem, alpha)[2]
    assert_close(1 + problem.relative_variance(Twist(alpha)), square / mean**2, rel=1e-8)


def test_tiny_horizon_needs_one_more_call_than_servers():
    expected = LogFloat(1e-14) ** 1001 / math.factorial(1001)
    assert_close(Blocking(Link(10, 1, 1000), 0, 1e-15).exact(), expected)


def test_light_load_matches_infinitely_many_servers():
    # From empty, M/M/∞ holds a Poisson number of calls; so rare a full link barely differs.
    link = Link(1e-9, 1, 200)
    integral = scipy.integrate.quad(lambda t: (-math.expm1(-t)) ** 200, 0, 8, epsrel=1e-12)[0]
    expected = LogFloat(1e-9) ** 201 / math.factorial(200) * integral
    assert_close(Blocking(link, 0, 8).exact(), expected, rel=1e-8)


def test_long_horizon_gains_the_steady_rate():
    link = Link(150, 1, 300)
    gained = Blocking(link, 0, 1e6).exact() - Blocking(link, 0, 25).exact()
    assert_close(gained, 150 * link.blocking_probability() * (1e6 - 25))


@pytest.mark.parametrize("scheme", [Crude(), Twist(0.9), Twist(1.4), Bridge()])
def test_samples_have_the_true_mean_variance_and_gain(scheme):
    problem = Blocking(PAPER, 12, 1.5)
    values, variance = problem.samples(scheme, n=400_000, rng=1), problem.relative_variance(scheme)
    squares = (values / float(problem.exact()) - 1) ** 2
    assert abs(squares.mean() - variance) < SIGMAS * scipy.stats.sem(squares)
    estimate = problem.estimate(scheme, n=400_000, rng=2)
    assert_agrees(estimate, problem.exact(), variance)
    assert_close(estimate.gain, problem.relative_variance(Crude()) / variance, rel=0.05)


@given(problems(st.integers(1, 60), (-6, 4), (-6, 8)))
def test_default_is_right_and_cheap_on_any_link(problem):
    estimate, variance = problem.estimate(rng=3), problem.relative_variance(Bridge())
    assert variance < 0.3
    assert estimate.relative_error <= 0.01
    assert_agrees(estimate, problem.exact(), variance)


@pytest.mark.parametrize(
    ("rate", "start", "horizon"),
    [(10, 0, 1), (500, 0, 10), (950, 1000, 1), (1e4, 0, 1e9), (1e-3, 1000, 1e-6)],
)
def test_default_on_a_thousand_servers(rate, start, horizon):
    problem = Blocking(Link(rate, 1, 1000), start, horizon)
    estimate = problem.estimate(rng=4)
    assert estimate.n < 3000
    assert_agrees(estimate, problem.exact())


@pytest.mark.parametrize("problem", [Blocking(PAPER, 5, 4), Blocking(PAPER, 16, 1e-3)])
def test_default_intervals_cover(problem):
    exact = problem.exact()
    intervals = [problem.estimate(rng=seed).interval() for seed in range(100)]
    covered = sum(low <= exact <= high for low, high in intervals)
    assert scipy.stats.binom.cdf(covered, 100, 0.95) > 1e-3


def test_second_moment_from_paths_of_other_twists():
    problem = Blocking(PAPER, 10, 1)
    true = problem.exact() ** 2 * (1 + problem.relative_variance(Twist(1.6)))
    for scheme in Crude(), Twist(1.3):
        runs = [problem.paths(scheme, n=5000, rng=seed) for seed in range(30)]
        found = [float(paths.second_moment(1.6)) for paths in runs]
        assert abs(np.mean(found) - true) < SIGMAS * scipy.stats.sem(found)


@given(st.lists(st.tuples(st.integers(1, 500), st.floats(0.1, 50)), min_size=1), st.floats(0.1, 50))
def test_newton_finds_the_minimum_from_any_start(drawn, alpha):
    arrivals, offered = np.array(drawn).T
    ones = np.ones(len(drawn))
    paths = Paths(ones, arrivals, offered, arrivals, 0 * ones, 0 * ones, alpha * ones)
    best = paths.best_alpha()
    assert all(paths.second_moment(best * f) > paths.second_moment(best) for f in (0.999, 1.001))


def test_tuning_finds_the_best_twist_and_reports_its_work():
    problem = Blocking(PAPER, 5, 1)
    estimate = problem.estimate(Twist(), n=50_000, rng=5)
    assert problem.relative_variance(estimate.scheme) < 1.2 * problem.relative_variance(Twist(1.66))
    assert estimate.tuning_samples == 1000
    assert_agrees(estimate, problem.exact())


@pytest.mark.parametrize("problem", [Blocking(PAPER, 0, 1e-3), Blocking(Link(10, 1, 60), 0, 0.05)])
def test_tuning_when_no_untwisted_path_loses_a_call(problem):
    assert problem.exact() < 1e-30
    assert math.isnan(problem.paths(Crude(), n=10_000, rng=6).best_alpha())
    assert_agrees(problem.estimate(Twist(), rel_error=0.02, rng=6), problem.exact())


def test_a_hopeless_constant_twist_warns():
    with pytest.warns(RarelyWarning, match="few weights"):
        Blocking(Link(10, 1, 60), 0, 10).estimate(Twist(), n=20_000, rng=7)


def test_steps_are_real_events():
    # So large a link loses nothing, and a share 1/e of the calls has ended by T = 1.
    steps = Blocking(Link(10, 1, 500), 0, 1).paths(Crude(), n=20_000, rng=8).steps
    assert abs(steps.mean() - 10 * (1 + math.exp(-1))) < SIGMAS * scipy.stats.sem(steps)


@pytest.mark.parametrize("scheme", [None, Twist(1.4)])
def test_same_bits_on_threads_and_after_pickling(scheme):
    problem = Blocking(PAPER, 10, 1)
    assert problem.estimate(scheme, rng=9) == problem.estimate(scheme, rng=9, workers=2)
    draw = problem._sampler(scheme, None).draw
    here, there = (
        f(np.random.default_rng(9), 50) for f in (draw, pickle.loads(cloudpickle.dumps(draw)))
    )
    assert np.array_equal(here.log_values, there.log_values)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Link(-1, 1, 5), ValueError, "arrival_rate must be positive, not -1"),
        (lambda: Link(1, math.nan, 5), ValueError, "service_rate"),
        (lambda: Link(1, 1, 2.5), ValueError, "servers must be a whole number"),
        (lambda: Blocking((10, 1, 16), 0, 1), TypeError, "link must be a Link"),
        (lambda: Blocking(PAPER, 17, 1), ValueError, "start must be at most .* 16 .* not 17"),
        (lambda: Blocking(PAPER, 0, 0), ValueError, "horizon must be positive"),
        (lambda: Twist(0), ValueError, "alpha must be positive"),
        (lambda: Blocking(PAPER, 0, 1).estimate(1.4), TypeError, "loss.Twist.*not 1.4"),
        (lambda: Blocking(PAPER, 0, 1).paths(Bridge(), n=1), TypeError, "not Bridge"),
        (lambda: Blocking(PAPER, 0, 1).relative_variance(Twist()), ValueError, "estimate.scheme"),
        (lambda: Blocking(PAPER, 0, 1e9).estimate(Crude()), ValueError, "use the default"),
        (lambda: Blocking(Link(1, 1, 5000), 0, 1).estimate(), ValueError, "use exact"),
        (lambda: Blocking(Link(1, 1, 10**6), 0, 1).exact(), ValueError, "servers must be at most"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
