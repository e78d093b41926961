"""The default scheme for a link: a Markov bridge to a lost call, by Doob's h-transform.

It is a change of measure that depends on the state and on the time left. Its importance function
is the chance of being full, from uniformization, and it has a defensive component.

It draws the tick k of one lost call, and steers the link to be full just then; a tenth of the paths
choose k without the table of odds. The likelihood ratio uses only the model and the odds actually
drawn from, so a wrong table would show as variance, not as bias. Ticks after the start is forgotten
count as the first such tick.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from rarely._jit import Floats, Ints, Stream, kernel, stream, uniform
from rarely._sampling import Sampler
from rarely._solver._birth_death import advance, products
from rarely._summary import Batch
from rarely.loss._link import MOST_EXACT, Link, link_moves, loss_terms
from rarely.loss._twist import batch_size

# The share of paths whose length is drawn without the table's advice. They test the table at all
# times, and make the variance show in every run, where it would otherwise lie in rare paths.
_DEFENSIVE = 0.1
_MOST_SERVERS = 3000  # the table grows as their square


@dataclass(frozen=True)
class Bridge:
    """Draw the moment of one lost call, then steer the link to be full at that moment.

    With j ticks left, the move from x to y has a chance in proportion to P(x, y) · g(y), where g
    is about the chance of being full j − 1 ticks after y. It comes from the recursion behind
    `exact()`, kept on a grid of times. The estimate is unbiased however wrong g may be.

    >>> from rarely import Blocking, Link
    >>> from rarely.loss import Bridge
    >>> problem = Blocking(Link(10, 1, 40), start=5, horizon=1)
    >>> f"{problem.exact():.2e}, {problem.relative_variance(Bridge()):.1g}"
    '3.09e-17, 0.08'
    """

    _is_default = True


class Guide:
    """The tables of a `Bridge` for one problem.

    Attributes:
        chances: Of drawing each tick as that of the lost call.
        log_factors: ln of that tick's weight in the mean, over its chance.
    """

    def __init__(self, link: Link, start: int, horizon: float) -> None:
        if link.servers > _MOST_SERVERS:
            raise ValueError(
                f"servers must be at most {_MOST_SERVERS:,} for the default scheme, not "
                f"{link.servers:,}; use exact() up to {MOST_EXACT:,}, or estimate(loss.Twist())"
            )
        self.start = start
        self.moves = link_moves(link)
        self.terms = terms = loss_terms(link, self.moves, start, horizon, keep=True)
        possible = terms.log_trace > -np.inf
        advised = np.exp(terms.log_weights + terms.log_trace - terms.log_sum)
        blind = possible / np.maximum(np.cumsum(possible), 1)  # evenly on a logarithmic scale
        self.chances = (1 - _DEFENSIVE) * advised + _DEFENSIVE * blind / blind.sum()
        self.log_factors = terms.log_weights - np.log(np.where(possible, self.chances, 1))

    def blocks(self) -> Iterator[tuple[int, Floats]]:
        """From the end of a path backwards: a number of ticks, and ln of their twisted moves."""
        for (first, early), (after, late) in pairwise(self.terms.kept.items()):
            ticks = after - first
            middle = early if ticks == 1 else early + (late - early) * (ticks - 1) / (2 * ticks)
            twisted = products(self.moves, middle)
            total = reduce(np.logaddexp, twisted)
            yield ticks, twisted - np.where(total > -np.inf, total, 0)

    def log_second_moment(self) -> float:
        """By the same recursion as the mean, with P²/P* in the place of P."""
        log_u = self.terms.kept[0]
        trace = [log_u[self.start]]
        for ticks, twisted in self.blocks():
            squared = 2 * self.moves - np.where(twisted > -np.inf, twisted, np.inf)
            log_u, more = advance(squared, log_u, ticks, self.start)
            trace += more
        return float(np.logaddexp.reduce(self.terms.log_weights + self.log_factors + trace))

    def sampler(self) -> Sampler:
        """Each sample is one lost call's tick, with a path that is steered to it."""
        terms = self.terms
        start = self.start
        moves = self.moves.T.copy()
        # The longest paths come first, and so do the rows of the table that only they need.
        chances = self.chances[::-1] / self.chances.sum()
        factors = self.log_factors[::-1]
        rows = np.repeat(np.arange(len(terms.kept) - 1), np.diff(list(terms.kept)))[::-1].copy()
        cuts = np.zeros((len(terms.kept) - 1, len(moves), 4))  # the moves' chances, summed from 0
        for row, (_, twisted) in enumerate(self.blocks()):
            sums = np.exp(twisted).cumsum(axis=0)
            cuts[row, :, 1:] = (sums / np.maximum(sums[2], 0.5)).T  # a total is about 1, or 0
        # The longest paths stand for all later ticks too, and so skip that stretch's losses.
        skipped = math.exp(terms.log_weights[-1] + terms.log_trace[-1]) / 2 if terms.settled else 0

        def draw(rng: np.random.Generator, n: int) -> Batch:
            counts = rng.multinomial(n, chances)
            log_ratios, lost, events = _steer(
                stream(rng), start, counts.cumsum(), rows, cuts, moves
            )
            log_values = log_ratios + factors.repeat(counts)
            lost[: counts[0]] += skipped
            # C² is the sum, over the lost calls, of one plus twice the number lost before.
            log_squares = log_values + np.log1p(2 * lost)
            order = rng.permutation(n)
            return Batch(log_values[order], n + events, log_squares[order])

        ticks = self.chances @ np.arange(len(chances))
        return Sampler(draw, Bridge(), batch=batch_size(ticks), ceiling=math.inf)


@kernel
def _steer(
    state: Stream, start: int, started: Ints, rows: Ints, cuts: Floats, moves: Floats
) -> tuple[Floats, Floats, int]:
    """Each path's log likelihood ratio and its losses on the way; and the number of events.

    The paths advance side by side and end together, so all need the same row of the table.
    `started` says how many have begun by each tick.
    """
    n = started[-1]
    busy = np.full(n, start)
    chance = np.ones(n)  # under the twist, of the moves that are not yet in the ratio
    log_ratios = np.zeros(n)
    lost = np.zeros(n)
    events = 0
    for tick in range(len(rows)):
        cut = cuts[rows[tick]]
        for path in range(started[tick]):
            state, u = uniform(state)
            x = np.uint64(busy[path])  # unsigned, which spares the test for a negative index
            move = int(u >= cut[x, 1]) + int(u >= cut[x, 2])
            blocked = (move == 1) & (busy[path] == len(moves) - 1)
            log_ratios[path] += moves[x, move]
            chance[path] *= cut[x, move + 1] - cut[x, move]
            lost[path] += blocked
            events += blocked | (move != 1)
            busy[path] += move - 1
            if chance[path] < 1e-200:  # before it underflows
                log_ratios[path] -= math.log(chance[path])
                chance[path] = 1.0
    return log_ratios - np.log(chance), lost, events
