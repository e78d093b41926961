"""Overflow by time reversal: the network is run backwards from the top (Blanchet, 2013).

A reversed path plays Russian roulette once its chance of climbing back is below 1e-6, as judged by
the birth–death chain with the same law of the population. This leaves the estimate unbiased, and
makes the work independent of the capacity. It adds a few parts in a million to the second moment,
which `relative_variance` leaves out. A single sample can be negative.

With many queues, emptying is itself rare, and paths that come down to the usual population are
thinned much harder. Where they could still return with a chance r below 1e-3, a run may hold no
such return, so its interval is widened by 3r.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from rarely._jit import Floats, Ints
from rarely._logs import log, log_sum
from rarely._summary import Batch
from rarely.queues._network import Network
from rarely.queues._walk import walk

_UNLIKELY = 1e-6  # roulette begins where a return to the top is this unlikely
_NEGLIGIBLE = 1e-3  # a return from the usual population that an interval can simply allow for
_CROWDED = 100  # the usual population is this many times as likely as the empty state
_LONG = 2e6  # steps to empty, from where a run to 1% would take many minutes
_RETURNS = 100  # paths that are followed below the usual population, for each that would return
_CUT = 20  # ln of their further thinning, where each would take too long
_NEAR_USUAL = 3  # by which ln G is below its peak, at a population that is still usual


@dataclass(frozen=True)
class TimeReversal:
    """α = G(N − 1) · q, for any stable network; the default.

    G(k) is the sum of ∏ ρ_i^x_i over the states of population k. q is the probability that the
    time-reversed network, from a state of population N − 1 drawn in those proportions, empties
    before it reaches N. That is not rare, and the relative variance is 1/q − 1.

    It grows if the most loaded queue is much slower than another, since the fast one has many
    chances to fill the network again while the slow one drains. For ``Network([e, 1], [2 * e, 10],
    [[0, 0], [0, 0]])`` at capacity 30 it is 1.8 at e = 1, 38 at 1e-2, 973 at 1e-4 and 24,358 at
    1e-6.

    >>> from rarely import Network, Overflow
    >>> from rarely.queues import TimeReversal
    >>> problem = Overflow(Network.tandem(0.05, [0.5, 0.45]), capacity=30)
    >>> f"{problem.relative_variance(TimeReversal()):.3g}"
    '0.126'
    """

    _is_default = True


class Reversal:
    """The product form of a stable network, and its reversed paths.

    Attributes:
        log_g: ln G(k), for each population k below the capacity.
        cuts_short: Whether roulette is so harsh that it adds to the variance.
        margin: The relative mass of the returns to the top that a run may then not see.
    """

    margin = 0.0
    cuts_short = False
    _is_endless = False

    def __init__(self, network: Network, capacity: int) -> None:
        network._require_stable()
        rates = network._rates
        loads = network._loads
        self._backwards = rates.T * loads / loads[:, None]
        # Buzen's recursion, G_j(k) = ρ_j^k Σ_{m ≤ k} G_{j−1}(m) / ρ_j^m. Up to a factor, those sums
        # are the cdf of how many customers are in the queues before j.
        self._log_cdfs = []
        levels = np.arange(capacity)
        self.log_g = log(levels == 0)
        for log_load in np.log(loads[1:]):
            self._log_cdfs.append(np.logaddexp.accumulate(self.log_g - levels * log_load))
            self.log_g = self._log_cdfs[-1] + levels * log_load
        self._log_cycle = log_sum(self.log_g) - math.log(rates[0].sum())  # its time is ΣG / λ
        self._log_survival = self._roulette(self._log_cycle + math.log(loads @ rates.sum(axis=1)))

    def _roulette(self, log_steps_to_empty: float) -> Floats:
        """ln of the share of paths that go on below each population.

        They are thinned as a return to the top gets unlikely, judged by the birth-death chain
        with the same law of the population. Any share gives an unbiased estimate.
        """
        log_g = self.log_g
        # P(return from k) / P(empty from N − 1)
        log_returns = np.logaddexp.accumulate(np.append(-np.inf, -log_g[:-1])) + log_g[-1]
        log_survival = np.minimum((log_returns - math.log(_UNLIKELY)) / 3, 0)
        log_survival[0] = 0
        usual = log_g.argmax()
        if log_g[usual] > math.log(_CROWDED):
            # Emptying is itself rare, and a path that comes down to the usual population is dear.
            log_return = log_returns[usual]
            log_excess = log_steps_to_empty - math.log(_LONG)
            log_share = min(log_return + math.log(_RETURNS), 0)
            if log_return < math.log(_NEGLIGIBLE):
                self.margin = 3 * math.exp(log_return)
                log_share -= _CUT * (log_excess > 0)
            else:  # all paths must be followed to their end, be it emptying or overflow
                self._is_endless = log_excess > np.logaddexp(0, log_return)
            crowd = log_g > log_g[usual] - _NEAR_USUAL
            crowd[:usual] = True
            log_survival[crowd] = log_survival[crowd].clip(max=log_share)
            self.cuts_short = log_share < 0
        return log_survival

    def require_short_paths(self) -> None:
        """Refuse a capacity at which no scheme ends in reasonable time."""
        if self._is_endless:
            raise ValueError(
                f"capacity {len(self.log_g)} is too near this network's usual population of "
                f"{self.log_g.argmax()}: overflow is not rare, and a cycle takes millions of "
                "steps, so 1% would take hours. Try a larger capacity."
            )

    def draw_overflow(self, rng: np.random.Generator, n: int) -> Batch:
        """Samples of α."""
        return self._draw(np.full(n, len(self.log_g) - 1), self.log_g[-1], rng)

    def draw_cycle_time(self, rng: np.random.Generator, n: int) -> Batch:
        """Samples of a cycle's mean length, cut off at overflow.

        Its mean time in a state x is ∏ ρ_i^x_i / λ times the reversed chance of emptying from x.
        """
        levels = rng.choice(len(self.log_g), n, p=scipy.special.softmax(self.log_g))
        return self._draw(levels, self._log_cycle, rng)

    def _draw(self, levels: Ints, log_factor: float, rng: np.random.Generator) -> Batch:
        """exp(log_factor) times the reversed chance of emptying, from the given populations."""
        # Draw the states in product form, from the last queue to the first.
        starts = np.empty((len(levels), len(self._log_cdfs)), np.int64)
        for queue in range(len(self._log_cdfs) - 1, 0, -1):
            log_cdf = self._log_cdfs[queue]
            drawn = log_cdf[levels] - rng.standard_exponential(len(levels))
            earlier = np.minimum(log_cdf.searchsorted(drawn), levels)
            starts[:, queue] = levels - earlier
            levels = earlier
        starts[:, 0] = levels
        rates = self._backwards
        log_full, _, steps = walk(rates, rates, self._log_survival, starts, rng, busy_cycle=False)
        # Counting the paths that do not empty lets roulette drop the others at no loss.
        empties = 1 - np.exp(log_full)
        return Batch(log_factor + log(abs(empties)), steps, negative=empties < 0)
