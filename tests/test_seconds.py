"""Runs with a time limit, on a clock that moves only by the work that is done."""

import math
import pickle
from itertools import count

import numba
import numpy as np
import pytest
from scipy import stats
from support import assert_agrees
from tqdm import tqdm

import rarely
from rarely import (
    Chain,
    FirstPassage,
    Hitting,
    Model,
    Quantile,
    RarelyWarning,
    Tail,
    _deadline,
    _workers,
)
from rarely._problem import Problem
from rarely._sampling import Sampler
from rarely._summary import Batch
from rarely.markov import Splitting

TICK = 0.01
UP = "when the time was up"


class Clock:
    """It moves by `tick` at each reading, and by what a test adds."""

    time = tick = 0.0

    def __call__(self):
        self.time += self.tick
        return self.time


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(_deadline, "monotonic", clock)
    monkeypatch.setattr("rarely.tails._calls.time.perf_counter", clock)
    monkeypatch.setattr(_deadline.CLOCK, "_last", 0.0)
    monkeypatch.setattr(_deadline.CLOCK, "_seconds", 0.0)
    return clock


class Coin(Problem):
    """A fair coin, whose every toss takes a `TICK`."""

    def __init__(self, clock, batch=None, prepare=lambda: None):
        self.clock, self.batch, self.prepare = clock, batch, prepare

    def exact(self):
        return rarely.LogFloat(0.5)

    def relative_variance(self, scheme):
        return 1.0

    def _sampler(self, scheme, rng):
        def draw(rng, n):
            self.clock.time += TICK * n
            return Batch(np.where(rng.random(n) < 0.5, 0, -np.inf), n)

        self.prepare()
        return Sampler(draw, scheme, self.batch)


def plant(count=12):
    parts = range(count)
    events = [(f"x{i}", 1e-3 * (1 + i / 9), {f"x{i}": False}) for i in parts]
    events += [(f"!x{i}", 1, {f"x{i}": True}) for i in parts]
    down = " + ".join(f"(!x{i})" for i in parts)
    return Model({f"x{i}": True for i in parts}, events, formulas={"down": down})


@pytest.mark.parametrize("batch", [None, 10**5])
@pytest.mark.parametrize("goal", [{}, {"n": 10**6}, {"rel_error": 1e-3}])
def test_the_run_uses_its_time_and_says_so_without_a_warning(clock, batch, goal):
    estimate = Coin(clock, batch).estimate(seconds=20, rng=1, **goal)
    assert 20 <= clock.time < 20.1
    assert_agrees(estimate, 0.5)
    assert not estimate.warnings
    assert UP in repr(pickle.loads(pickle.dumps(estimate)))
    assert UP in estimate._repr_html_()
    assert UP not in repr(Coin(clock).estimate(n=100, rng=1))


def test_the_other_limits_end_it_sooner(clock):
    estimate = Coin(clock).estimate(seconds=1e6, rng=1)
    assert 0.008 < estimate.relative_error <= 0.01
    assert UP not in repr(estimate)
    assert Coin(clock).estimate(seconds=1e6, n=777, rng=1).n == 777
    with pytest.warns(RarelyWarning, match="Stopped at max_n"):
        Coin(clock).estimate(seconds=1e6, max_n=777, rng=1)


def test_it_replaces_the_default_limits(clock, monkeypatch):
    monkeypatch.setattr("rarely._sampling._DEFAULT_MAX_N", 100)
    monkeypatch.setattr("rarely._sampling._DEFAULT_MAX_STEPS", 100)
    assert Coin(clock).estimate(seconds=1e6, rng=1).relative_error <= 0.01


def test_compiling_does_not_count(clock):
    def compile_slowly():
        with numba.core.compiler_lock.global_compiler_lock:
            clock.time += 100

    assert Coin(clock, prepare=compile_slowly).estimate(seconds=20, rng=1).n >= 2000


@pytest.mark.parametrize("seconds", [0, -1, math.nan, "30"])
def test_a_limit_is_a_positive_number(clock, seconds):
    with pytest.raises((TypeError, ValueError), match="seconds"):
        Coin(clock).estimate(seconds=seconds)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_slow_score_leaves_half_of_the_time_for_samples(clock, vectorized):
    def score(x):
        clock.time += TICK * np.size(x) / 2
        return np.sum(x, axis=-1)

    inputs = [stats.norm()] * 2
    estimate = Tail(inputs, 6, score, vectorized=vectorized).estimate(seconds=30, rng=1)
    assert 30 <= clock.time < 30.5
    assert estimate.tuning_samples <= 1500 <= estimate.n + 10
    assert_agrees(estimate, stats.norm.sf(6 / 2**0.5))
    clock.time = _deadline.CLOCK._last = 0.0
    estimate = Quantile(inputs, 1e-5, score, vectorized=vectorized).estimate(seconds=60, rng=1)
    assert 60 <= clock.time < 61
    assert_agrees(estimate, stats.norm.isf(1e-5) * 2**0.5)
    assert UP in repr(estimate)


def test_too_little_time_to_tune_is_said_and_leaves_no_trace(clock):
    chain = Chain.explore(1, lambda k: {k + 1: 0.1, k - 1: 0.9} if 0 < k < 30 else {})
    walk = FirstPassage(0.0, lambda x, rng: x + rng.normal(size=len(x)), 20, steps=20)
    asked = [plant(6).hitting("down >= 3", time=10) for _ in range(2)]
    clock.tick = 1
    for problem in asked[0], walk:
        with pytest.raises(ValueError, match="too little time to tune"):
            problem.estimate(seconds=0.5, rng=1)
    assert asked[0].estimate(rng=1) == asked[1].estimate(rng=1)
    assert Hitting(chain, 1, 30).estimate(rng=1).hits


def test_tuning_that_is_cut_short_goes_on_with_its_best_scheme(clock, monkeypatch):
    from rarely.models.simulation._tuning import Tuner

    def endless(self):
        for _ in count():
            clock.time += 1
            _deadline.pause()

    monkeypatch.setattr(Tuner, "refined", endless)
    problem = plant(6).hitting("down >= 3", time=10)
    with pytest.warns(RarelyWarning, match="too little time to finish tuning"):
        estimate = problem.estimate(Splitting(), seconds=100, rng=1)
    assert clock.time == 51
    assert_agrees(estimate, problem.exact())


def test_ratios_formulas_and_other_methods_end_with_an_answer(clock, monkeypatch):
    def slowly(*task, summarise=_workers.summarise):
        clock.time += 2
        return summarise(*task)

    monkeypatch.setattr(_workers, "summarise", slowly)
    model = plant(5)
    network = rarely.Network.tandem(0.2, [0.5, 0.3])
    overflow = rarely.Overflow(network, 10)
    detector = rarely.Detector(16)
    ratio = model.query("P=? [ F<=10 down>=3 ] / P=? [ F<=20 down>=2 ]")
    share = model.occupancy("down >= 3")
    split = {"scheme": Splitting()}
    cases = [
        (ratio.estimate, split, ratio.exact()),
        (share.estimate, split, share.exact()),
        (overflow.mean_time, {}, overflow.mean_time()),
        (detector.multiplier, {"pfa": 1e-6}, 16 * (1e6 ** (1 / 16) - 1)),
    ]
    for method, options, exact in cases:
        start = clock.time
        estimate = method(seconds=120, rel_error=1e-9, rng=1, **options)
        assert 120 <= clock.time - start <= 126
        assert UP in repr(estimate)
        assert_agrees(estimate, exact)


def test_tuning_shows_its_steps(monkeypatch, capsys):
    monkeypatch.setattr(_deadline, "tqdm", lambda **own: tqdm(**own, mininterval=0))
    plant(6).hitting("down >= 3", time=10).estimate(Splitting(), rng=1, progress=True)
    shown = capsys.readouterr().err
    assert "tuning: 00:" in shown
    assert "of a pilot" in shown
