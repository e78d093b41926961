"""Error bars that can be known to be false are not given in silence."""

import math
import re

import numpy as np
import pytest
from scipy import stats
from support import assert_agrees, assert_close

from rarely import (
    Blocking,
    Chain,
    Crude,
    Detector,
    FalseAlarm,
    Hitting,
    HorizonCost,
    Link,
    Network,
    Overflow,
    RarelyWarning,
    Tail,
    loss,
    queues,
    radar,
    tails,
)
from rarely._problem import Problem
from rarely._sampling import Sampler
from rarely._summary import Batch

TABLE_1 = Overflow(Network.tandem(0.05, [0.5, 0.45]), 30)
FORK = [[0, 0.5, 0.5, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 1]]
LOPSIDED = Chain([[0, 1 - 1e-7, 1e-7, 0], *FORK[1:]])


def stiff(e, capacity=30):
    return Overflow(Network([e, 1], [2 * e, 10], np.zeros((2, 2))), capacity)


@pytest.mark.parametrize("rate", [3e-3, 1e-4, 1e-7])
def test_samples_that_happen_to_agree_claim_an_error(rate):
    problem = Overflow(Network.tandem(rate, [0.5, 0.5]), 30)
    for seed in range(20):
        estimate = problem.estimate(n=200, rng=seed)
        assert "± 0%" not in repr(estimate)
        assert estimate.gain < math.inf
        assert_agrees(estimate, problem.exact())


def test_intervals_cover_where_a_few_misses_carry_the_variance():
    problem = Overflow(Network.tandem(0.003, [0.5, 0.5]), 30)  # 3.8 misses in 600 samples
    intervals = [problem.estimate(n=600, rng=seed).interval() for seed in range(400)]
    exact = problem.exact()
    assert sum(low <= exact <= high for low, high in intervals) >= stats.binom.ppf(1e-3, 400, 0.95)


def test_only_zero_variance_claims_no_error():
    problem = Hitting(Chain([[0, 1 - 1e-6, 1e-6], [0, 1, 0], [0, 0, 1]]), 0, 1)
    assert problem.estimate(Crude(), n=100, rng=1).relative_error > 0.01
    assert "± 0%" in repr(problem.estimate(rng=1))


@pytest.mark.parametrize(
    ("problem", "scheme"),
    [
        (TABLE_1, queues.ParekhWalrand()),
        (Hitting(Chain(FORK), 0, 3), LOPSIDED),
        (Hitting(Chain(FORK), 0, 3, within=5), LOPSIDED),
        (HorizonCost(Chain(FORK), 0, 2, [1, 1, 1, 1]), LOPSIDED),
        (Blocking(Link(10, 1, 16), 10, 1), loss.Twist(5)),
        (Tail(stats.norm(), -1), tails.Translation(4.5)),
        (FalseAlarm(Detector(16, "so"), 41), radar.Conditional(0.49)),
    ],
    ids=repr,
)
def test_a_named_scheme_is_held_against_its_true_variance(problem, scheme):
    with pytest.warns(RarelyWarning, match="true relative error") as caught:
        problem.estimate(scheme, n=5000, rng=1)
    said = re.search(r"under this scheme is (\S+?)%?, ", str(caught[0].message))[1]
    true = 100 * math.sqrt(problem.relative_variance(scheme) / 5000)
    assert (
        said == "infinite"
        if true == math.inf
        else float(said.replace(",", "")) == pytest.approx(true, rel=0.01)
    )


def test_huge_and_round_errors_are_readable():
    with pytest.warns(RarelyWarning, match=r"is 1\.1e\+44%, not the 100% that"):
        Tail(stats.norm(), 20).estimate(tails.Translation(40), n=10_000, rng=1)


def test_a_heavy_sample_is_no_proof_of_an_infinite_variance():
    problem, scheme = Tail(stats.norm(), 3), tails.Translation(6)
    assert problem.relative_variance(scheme) < math.inf
    with pytest.warns(RarelyWarning, match="Pareto tail index") as caught:
        problem.estimate(scheme, n=10_000, rng=1)
    assert "infinite" not in str(caught[0].message)


def test_the_papers_stopping_rule_is_checked_too():
    with pytest.warns(RarelyWarning, match="true relative error"):
        queues.three_seed_estimate(TABLE_1, queues.ParekhWalrand(), every=2000, rng=1)


def test_a_stiff_network_gets_its_answer():
    assert_close(stiff(1e-6).exact(), 9.558e-14, rel=1e-4)
    assert_close(stiff(1e-6).relative_variance(queues.TimeReversal()), 24358, rel=1e-4)
    assert_close(stiff(1e-6).estimate(n=1, rng=1).value, 9.558e-14, rel=1e-4)
    assert_agrees(stiff(1e-4).estimate(rng=1), stiff(1e-4).exact())


def test_a_network_too_stiff_to_simulate_is_called_so():
    with pytest.raises(ValueError, match=r"network is stiff.* 1e\+09 events"):
        stiff(1e-9).estimate(rng=1)


@pytest.mark.parametrize("batch", [None, 100])
def test_samples_come_in_batches_that_ctrl_c_can_end(batch):
    sizes = []

    class Dear(Problem):
        exact = relative_variance = None

        def _sampler(self, scheme, rng):
            def draw(rng, n):
                sizes.append(n)
                return Batch(np.zeros(n), 80_000 * n, negative=np.ones(n, dtype=bool))

            return Sampler(draw, scheme, batch)

    assert Dear().samples(n=1050).tolist() == [-1] * 1050
    assert max(sizes) == 100


class Unsolved(Problem):
    """A problem without an exact method, whose samples never hit."""

    def exact(self):
        raise ValueError("no exact method applies")

    def relative_variance(self, scheme):
        return self.exact()

    def _sampler(self, scheme, rng):
        return Sampler(lambda rng, n: Batch(np.full(n, -np.inf), n), scheme)


@pytest.mark.parametrize(
    ("problem", "has_exact"),
    [
        (Unsolved(), False),
        (Tail([stats.norm()] * 2, 8, lambda x: x[:, 0] + x[:, 1]), False),
        (Tail([stats.norm()] * 2, 8), True),
        (Blocking(Link(10, 1, 40), 5, 1), True),
        (FalseAlarm(Detector(16), 40), True),
        (TABLE_1, True),
    ],
)
def test_advice_fits_the_problem_and_the_scheme(problem, has_exact):
    def advised(scheme):
        with pytest.warns(RarelyWarning) as caught:
            estimate = problem.estimate(scheme, n=10, rng=0)
        text = " ".join(estimate.warnings)
        assert text == str(caught[0].message)
        assert ("exact()" in text) == has_exact
        assert "relative_variance" not in text
        return estimate.scheme, "default scheme" in text

    assert advised(Crude())[1]
    tuned, is_advised = advised(None)
    assert not is_advised
    assert not advised(tuned)[1]
