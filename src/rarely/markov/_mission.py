"""A value up to a horizon in continuous time: its schemes, and their variances.

With V(x, s) the value from state x with time s left, Theorem 1's scheme moves from x to y at the
rate r(x, y) V(y, s) / V(x, s). Here V is held constant over spans in which s shrinks by a fixed
factor. That leaves no bias, and a variance of about (the factor's logarithm)² / 12 for each jump.
All rates are in units of the horizon.

A span shrinks s by 14%, or by less if paths need many jumps. A cost on moves is paid at their mean
rate.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rarely._jit import Floats
from rarely._logfloat import LogFloat, excess
from rarely._logs import log
from rarely._problem import Crude
from rarely._sampling import Sampler
from rarely._solver._ordering import TooLargeError
from rarely._solver._transient import grown
from rarely.markov._chain import Chain
from rarely.markov._kernels import MAX_LOG_RATE, Walk, draw_walks, in_time
from rarely.markov._method import Direct, Tabulated
from rarely.markov._moves import Bias
from rarely.markov._task import Reward

_STRIDE = 0.15  # ln of the factor, unless a path needs many jumps
_FINEST = 50  # spans for each unit of ln(time left)
_LATE = 5  # in ln(time left), below the fastest state's stay: hardly a path jumps later
_MAX_TABLE = 30_000_000  # numbers in a scheme
_MAX_JUMPS = 1e280  # so that sums of rates stay finite
_FEW_STATES = 100  # up to here, a variance takes a second or so
_VARIANCE_WORK = 0.2  # of the most that an exact solution may take
_COARSE = 3  # times the jumps that a table was made for, from which it is made again


@dataclass(frozen=True, eq=False, repr=False)
class Steering(Tabulated):
    """Theorem 1's scheme in continuous time, for the problem that made it."""

    _edges: Floats  # of the spans, in time left

    def __repr__(self) -> str:
        spans, size = self._log_ahead.shape
        return f"<scheme steered over {spans:,} spans of time on {size:,} states>"


class Rates(NamedTuple):
    """A scheme that does not change with time."""

    log_rate: Floats
    exits: Floats  # with those of moves that the model does not have


class Mission(Direct):
    """A task with an end, on a chain in continuous time."""

    @cached_property
    def _log_rate(self) -> Floats:
        """ln of each useful move's rate."""
        return np.where(self.useful, self.log_rates + log(self.task.end), -np.inf)

    @cached_property
    def _log_running(self) -> Floats:
        """ln of each state's running cost."""
        return np.where(self.live & self.is_additive, self.log_cost + log(self.task.end), -np.inf)

    def _exits(self, chain: Any) -> Floats:
        """The rate of leaving each state."""
        if not float(chain._exit_rates.max()) * self.task.end < _MAX_JUMPS:
            raise TooLargeError("the time spans over 1e280 moves", "Use a shorter time.")
        return chain._exit_rates * self.task.end

    def _optimal(self) -> Steering | Crude:
        """The table of V, made a second time with finer spans if V grows fast with s."""
        if self._log_known is not None:
            return Crude()
        origin = self.place[self.start]
        summed = self.task.reward != Reward.FINAL
        jumps = 1 / _STRIDE**2  # how many a path needs, which shows in how V grows with s
        for _ in range(2):
            depth = max(self.flow.log_rate + math.log(self.task.end), math.log(jumps)) + _LATE
            spans = min(math.ceil(depth * min(math.sqrt(jumps), _FINEST)), _MAX_TABLE // self.size)
            if spans < 3:
                raise TooLargeError(f"the scheme would steer {self.size:,} states", "Use exact().")
            stride = depth / spans
            edges = np.exp(np.arange(-spans, 1) * stride)
            middles = edges * math.exp(-stride / 2) * self.task.end
            values = self.flow.table(self.log_live_cost, middles, origin, summed=summed)
            growth = np.diff(values[values[:, origin] > -np.inf, origin]).max(initial=0) / stride
            if growth < _COARSE * jumps:
                break
            jumps = growth
        table = np.tile(self.log_final, (len(edges), 1))
        table[:, self.live] = values
        return Steering(self, table, np.append(0.0, edges))

    def _fixed(self, scheme: Any, bias: Bias) -> Rates:
        """A chain of rates brings its own clock. Any other scheme keeps the model's."""
        exits = self._exits(self.chain)
        if isinstance(scheme, Chain) and scheme._exit_rates is not None:
            exits = self._exits(scheme)[self.order_of(scheme)]
        self.refuse(self.useful & (bias.q * exits[self.source] == 0) & (self.task.end > 0))
        return Rates(log(bias.q) + log(exits)[self.source], exits)

    def _paths(self, how: Rates | Steering) -> Sampler:
        exits = self._exits(self.chain)
        stops = ~self.live
        task = self.first, self.target, self._log_rate, self._log_running, self.log_final, stops
        if isinstance(how, Rates):
            arguments = Walk(*task, np.exp(how.log_rate)), exits, how.exits, np.arange(2.0)
        else:
            arguments = Walk(*task, self.p, how._log_ahead), exits, exits, how._edges
        # As measured, in moves of a first passage.
        step_cost = 5 + self.degree * (0.5 if isinstance(how, Rates) else 2)
        return Sampler(partial(draw_walks, in_time, arguments, self.start), None, None, step_cost)

    def _variance_is_cheap(self) -> bool:
        return self.size <= _FEW_STATES

    def _variance(self, how: Rates | Steering) -> float | LogFloat:
        """From the second moment, which moves at r²/q and is left at 2R − Q."""
        square = self._fixed_square(how) if isinstance(how, Rates) else self._steered_square(how)
        return excess(square - 2 * self.log_values[self.start])

    def _fixed_square(self, rates: Rates) -> float:
        """ln of the second moment under fixed rates, by one matrix exponential."""
        size = self.size
        source = self.source[self.useful]
        target = self.target[self.useful]
        log_r = self._log_rate[self.useful]
        log_w = 2 * log_r - rates.log_rate[self.useful]
        own_exits = self._exits(self.chain) * self.live
        exits = 2 * own_exits - rates.exits * self.live
        if not self.is_additive:
            return grown(source, target, log_w, exits, 2 * self.log_final, self.start)[self.start]
        # The square of an integral is twice that over pairs of times. From the first of a pair a
        # path goes on in a copy of the model itself, and from the second to one last state.
        unit = self._log_running.max()
        paying = np.flatnonzero(self._log_running > -np.inf)
        log_cost = self._log_running[paying] - unit
        square = grown(
            np.concatenate([source, paying, source + size, paying + size]),
            np.concatenate([target, paying + size, target + size, np.full(len(paying), 2 * size)]),
            np.concatenate([log_w, log_cost, log_r, log_cost]),
            np.concatenate([exits, own_exits, [0.0]]),
            log(np.arange(2 * size + 1) == 2 * size),
            self.start,
        )
        return square[self.start] + 2 * unit + math.log(2)

    def _steered_square(self, scheme: Steering) -> float:
        """Span by span and in units of V², so that a small variance is not lost in rounding."""
        size = self.size
        widths = np.diff(scheme._edges)
        if sum(map(self.flow.work, widths * self.task.end)) > _VARIANCE_WORK:
            advice = "An estimate's n * relative_error**2 estimates it."
            raise TooLargeError(f"the variance spans {len(widths)} solutions of the chain", advice)
        # A last state stands for having paid the running cost.
        source = np.append(self.source, np.arange(size))
        target = np.append(self.target, np.full(size, size))
        log_rate = np.append(self._log_rate, self._log_running)
        own_exits = np.append(self._exits(self.chain) * self.live, 0.0)
        squares = np.append(2 * self.log_final, 0.0)
        for width, row in zip(widths, scheme._log_ahead, strict=True):
            valued = np.append(row > -np.inf, True)
            ahead = np.where(valued, np.append(row, 0.0), 0.0)
            kept = (log_rate > -np.inf) & valued[source] & valued[target]
            wanted = (log_rate + (ahead[target] - ahead[source]))[kept]
            log_q = np.minimum(wanted, MAX_LOG_RATE)
            exits = 2 * own_exits * valued - np.bincount(source[kept], np.exp(log_q), size + 1)
            log_w = 2 * wanted - log_q + math.log(width)
            scaled = np.where(valued, squares - 2 * ahead, -np.inf)
            squares = 2 * ahead + grown(source[kept], target[kept], log_w, exits * width, scaled)
        return squares[self.start]
