"""A chain's backward equation within a budget of work, for values that need not be exact.

States that are left too fast for the budget are slowed, which keeps the jumps' probabilities.
Without a deadline the number of jumps is limited. Either makes a chance of hitting lower.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rarely._jit import Bools, Floats, Ints
from rarely._logs import log
from rarely._solver._ticks import Powers
from rarely._solver._transient import Flow

NEGLIGIBLE = 40.0  # by which ln of a state's value may be below the start's and still matter
MOST_WORK = 4e9  # moves × ticks, which long paths may need
_USUAL_WORK = 4e8  # about half a second
_LEAST_TICKS = 1000  # however large the chain
_MOST_TICKS = 30_000  # however small
_STATE_WORK = 4  # of a tick, in moves
_STRETCHES = 4  # of time, each slowed on its own
_STRETCH = 64  # times as long as the next
_NEAR_SHARE = 1 / 4  # of the ticks, for a stretch that is not the longest
_WIDE_SHARE = 1 / 10  # and for one in wide numbers, which are slower
_FIRST_TICKS = 16  # before a look at the values; half as many again before each later one
_FAINT = 1e-6  # the most that a running cost takes of a path's chance
_UNDERFLOW = -600.0  # ln of what a double holds with room to spare
_SETTLED = 0.02  # the change of ln(value), on half as many jumps again
_MIXED = 0.5  # the range of ln of a mean cost over the states, once the start is forgotten
_BIAS = 0.002  # how far ln of that mean may be from its limit


class Backward(NamedTuple):
    """A chain without its self-loops, and a running cost. All values are by their logarithms."""

    source: Ints
    target: Ints
    rate: Floats
    leak: Floats  # by state, the rate of ending with nothing
    stay: Floats | None  # by state, the probability of staying; None in continuous time
    cost: Floats
    starts: Ints  # the states whose values matter most
    effort: float = 1.0  # the share of the usual work that it may take

    @property
    def _exits(self) -> Floats:
        return self.leak + np.bincount(self.source, self.rate, len(self.leak))

    @property
    def _ticks(self) -> float:
        """How many the usual work allows."""
        work = len(self.rate) + _STATE_WORK * len(self.leak)
        return max(self.effort * min(_USUAL_WORK // work, _MOST_TICKS), _LEAST_TICKS)

    def _flow(self, speed: Floats, stay: Floats | None, duration: float) -> tuple[Flow, float]:
        """The chain with each state's rates times its `speed`, and ln of a last state's value.

        The running cost is a faint flow into that last state, whose value is as great.
        """
        size = len(self.leak)
        gain = self.cost * speed
        states = np.arange(size + 1)
        paying = np.flatnonzero(gain)
        log_last = float(log(gain.max() * duration / _FAINT))
        parts = [
            (self.source, self.target, log(self.rate * speed[self.source])),
            (paying, np.full(len(paying), size), log(gain[paying]) - log_last),
        ]
        if stay is not None:
            parts.append((states, states, log(np.append(stay, 1))))
        source, target, logs = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(source, kind="stable")
        log_leak = log(np.append(self.leak * speed, 0))
        return Flow(source[order], target[order], logs[order], log_leak, stay is None), log_last

    def _slowed(self, fastest: float) -> Floats:
        """The factor on each state's rates, with which none is left faster than `fastest`."""
        return fastest / np.maximum(self._exits, fastest)

    def earlier(self, logs: Floats, spans: Floats, least_ticks: float) -> Floats:
        """The values these rising `spans` of time before they are `logs`, a row each."""
        ticks = np.clip(least_ticks, self._ticks, self._ticks * MOST_WORK / _USUAL_WORK)
        fastest = self._exits.max() if self.stay is None else 1
        # The last stretch of time is short enough to need no slowing.
        ends = [spans[-1]]
        while ends[0] * fastest > ticks and len(ends) < _STRETCHES:
            ends.insert(0, ends[0] // _STRETCH or ends[0] / _STRETCH)
        rows = []
        for near, far in pairwise([0, *ends]):
            own = np.append(spans[(near < spans) & (spans <= far)], far) - near
            table = self._table(
                logs, own, ticks if far == ends[-1] else ticks * _NEAR_SHARE, _UNDERFLOW
            )
            if far == ends[-1] and table[-1, self.starts].max() == -np.inf:
                table = self._table(
                    logs, own, ticks * _WIDE_SHARE, -np.inf
                )  # below a double's range
            *found, logs = table
            rows += found
        return np.array(rows)

    def _table(self, logs: Floats, spans: Floats, ticks: float, floor: float) -> Floats:
        """The same in one stretch. A relative `floor` lets the solver keep to doubles."""
        if self.stay is None or spans[-1] > ticks:
            flow, log_last = self._flow(self._slowed(ticks / spans[-1]), None, spans[-1])
        else:
            flow, log_last = self._flow(np.ones(len(logs)), self.stay, spans[-1])
        log_u = np.append(logs, log_last)
        if log_u.max() == -np.inf:
            return np.tile(logs, (len(spans), 1))
        floor += log_u.max()
        table = flow.table(np.maximum(log_u, floor), spans, self.starts[0])[:, :-1]
        return np.where(table > floor + NEGLIGIBLE, table, -np.inf)

    def for_ever(self, logs: Floats) -> Floats:
        """The values without a deadline, from `logs` by ever more jumps until they settle."""
        exits = self._exits
        # A state that is never left earns for ever, which no number of jumps would show.
        speed = 1 / np.where(exits > 0, exits, _FAINT * exits[exits > 0].min(initial=1))
        flow, log_last = self._flow(speed, (exits == 0) * 1.0, self._ticks)
        log_u = np.append(logs, log_last)
        unit = max(log_u.max(), _UNDERFLOW)
        for wide in (False, True):
            powers = Powers(flow.step, log_u - unit, wide)
            old = log_u
            while powers.k < self._ticks:
                powers.advance(_FIRST_TICKS + powers.k // 2, self.starts[:0])
                new = powers.logs
                floor = new[self.starts].max() - NEGLIGIBLE
                if floor > -np.inf and np.allclose(new.clip(floor), old.clip(floor), 0, _SETTLED):
                    break
                old = new
            if floor > _UNDERFLOW or log_u.max() == -np.inf:
                break
        return new[:-1] + unit

    def settling_time(self, logs: Floats, judged: Bools, fastest: float) -> float:
        """When the mean of `logs` from the start has come near its limit; infinity if never seen.

        The limit lies between the least and the greatest mean from any state, so those from the
        `judged` states must have come together. No state is left faster than `fastest`.
        """
        flow, _ = self._flow(self._slowed(fastest), None, 1.0)
        log_u = np.append(logs - logs.max(initial=_UNDERFLOW), -np.inf)
        for wide in (False, True):
            powers = Powers(flow.step, log_u, wide)
            history = np.zeros(0)
            while powers.k < MOST_WORK / _USUAL_WORK * self._ticks:
                seen = powers.advance(4 * _FIRST_TICKS + powers.k // 2, self.starts)[:, 0]
                history = np.append(history, seen if wide else log(seen))
                if history[-1] == -np.inf and powers.k > self._ticks:
                    break
                if history[-1] > -np.inf and np.ptp(powers.logs[:-1][judged]) < _MIXED:
                    ticks = np.flatnonzero(np.abs(history - history[-1]) > _BIAS).max(initial=0)
                    if ticks < powers.k / 2:  # by then the clock has all but surely ticked so often
                        return (ticks + 3 * math.sqrt(ticks)) / math.exp(flow.log_rate)
            if history[-1] > -np.inf:
                return math.inf
        return 0.0  # there is nothing to settle
