"""e^{tQ} u and its integral over time, or Pᵗ u and its sum: the choice of a method.

The chain is uniformized: it moves at the ticks of a clock a little faster than its fastest state.
Tick by tick, the work is ticks × moves, and the sum is cut where the rest is below 1e-14 of the
answer. Squaring takes log(ticks) × states³, and less for a band matrix. Either stops early once
bounds show that the start is forgotten, and gives the rest in closed form. An answer below about
1e-270 is computed again with wide exponents.
"""

import math
from collections.abc import Iterator

import numpy as np

from rarely._jit import Floats, Ints
from rarely._logs import log
from rarely._solver._clock import Clock
from rarely._solver._dense import Doubles, Logs
from rarely._solver._ordering import TooLargeError
from rarely._solver._squaring import by_squaring, squarings
from rarely._solver._ticks import Step, Sums, Watch, by_ticks

# Work is counted in moves of a sparse tick in doubles, of about a nanosecond each.
_MAX_WORK = 3e11
_HOPE = 5e9  # spent on a sum that is too long to finish, in case it settles
_MAX_TICKS = 1e7  # each may add a rounding error of 1e-16
_SLACK = 1.1  # times the affordable ticks, since a sum runs past its mean
_MAX_DENSE = 5000  # states of a matrix that is squared
_DENSE_OVERHEAD = 100  # of a squaring, in further states
_TRIAL = 1 / 4  # of a squaring's work, that ticks may take first; and of that, on trust
_FLOORS = -2000.0, -20_000.0, -math.inf  # ln of the entries that squaring drops, tried in turn
_CLEAR = 30  # ln of how far a result must lie above what may have been dropped
_SPARE_RATE = 1.02  # of the clock over the fastest state, so that P is aperiodic
_MAX_GAIN = 1e11  # of a row's sum: beyond it, rounding would spoil the fifth digit


class Flow:
    """States that are left along moves, or for good by a leak.

    The weights are rates, or probabilities that sum to 1 with the leak. `source` is ascending.
    """

    def __init__(
        self, source: Ints, target: Ints, log_weight: Floats, log_leak: Floats, continuous: bool
    ) -> None:
        size = len(log_leak)
        self.continuous = continuous
        self.log_rate = 0.0
        first = np.searchsorted(source, np.arange(size + 1))
        if continuous:
            top = max(log_weight.max(initial=-np.inf), log_leak.max())
            top = top if top > -np.inf else 0.0
            exits = np.bincount(source, np.exp(log_weight - top), size) + np.exp(log_leak - top)
            self.log_rate = top + math.log(_SPARE_RATE * max(exits.max(), 1))
            log_weight = log_weight - self.log_rate
            log_leak = log_leak - self.log_rate
            stay = 1 - np.bincount(source, np.exp(log_weight), size) - np.exp(log_leak)
            target = np.insert(target, first[:-1], np.arange(size))
            log_weight = np.insert(log_weight, first[:-1], np.log(stay))
            first = first + np.arange(size + 1)
        self.step = Step(first, target, log_weight, log_leak)

    def at(self, log_u: Floats, time: float, watch: Ints, *, summed: bool = False) -> Floats:
        """ln of the mean of u at `time`, or `summed` up to then, from each watched state."""
        if not time or log_u.max() == -np.inf:
            return log_u[watch] - (np.inf if summed else 0.0)
        return self._solve(log_u, [self._clock(time, summed)], Watch(watch))[0]

    def table(self, log_u: Floats, times: Floats, start: int, *, summed: bool = False) -> Floats:
        """The same for all states at about these rising times, as far as it matters to `start`."""
        clocks = [self._clock(time, summed) for time in times]
        return self._solve(log_u, clocks, Watch(np.arange(len(log_u)), np.array([start])))

    def work(self, time: float) -> float:
        """Roughly what `at` takes, as a share of the most that it accepts."""
        clock = self._clock(time, False)
        numbers = Doubles()
        ticks = (clock.ticks + 50) * self._tick_work(numbers, self.step.size)
        return min(ticks, self._dense_work(numbers, clock)) / _MAX_WORK

    def _clock(self, time: float, summed: bool) -> Clock:
        """The ticks in so much time."""
        log_ticks = self.log_rate + math.log(time)
        if log_ticks > math.log(np.finfo(float).max):
            raise TooLargeError("the time spans over 1e308 moves", "Use a shorter time.")
        ticks = math.exp(log_ticks) if self.continuous else int(time)
        return Clock(ticks, log_ticks, self.continuous, summed)

    def _tick_work(self, numbers: Doubles | Logs, watched: int) -> float:
        """Of one tick, as measured: for its moves, its states and the entries that are noted."""
        moves = len(self.step.column) + 2 * self.step.size + 5 * watched + 10
        return moves * (3 if numbers.wide else 1)

    def _dense_work(self, numbers: Doubles | Logs, clock: Clock) -> float:
        """Of all the squarings that `clock` may need."""
        return (
            squarings(self.step.size, clock)
            * (self.step.size + _DENSE_OVERHEAD) ** 3
            / numbers.speed
        )

    def _solve(self, log_u: Floats, clocks: list[Clock], watch: Watch) -> Floats:
        """Each clock's sum, from the first attempt that has lost nothing of note to underflow."""
        unit = log_u.max()
        for logs, log_lost in self._attempts(log_u - unit, clocks, watch):
            if logs[-1, watch.strict].min() >= log_lost + _CLEAR:
                break
        return logs + unit - self.log_rate * clocks[-1].summed

    def _attempts(self, log_u: Floats, clocks: list[Clock], watch: Watch) -> Iterator[Sums]:
        """The sums in ever wider numbers."""
        step = self.step
        last = clocks[-1]
        refusal = TooLargeError(
            f"{last.ticks:.3g} steps over {step.size:,} states, which do not settle down",
            "Use estimate(), a shorter time or fewer states.",
        )
        numbers: Doubles | Logs
        for numbers in (Doubles(), Logs()):
            tick = self._tick_work(numbers, len(watch.states))
            dense = self._dense_work(numbers, last)
            affordable = min(_MAX_WORK / tick, _MAX_TICKS)
            # So many squarings are seldom needed: the matrix stops changing.
            can_square = step.size <= (_MAX_DENSE if dense < _MAX_WORK else _MAX_DENSE / 2)
            budget = _HOPE / tick if last.ticks > affordable else math.inf, _SLACK * affordable
            if can_square and (last.ticks > affordable or last.ticks * tick > dense):
                limit = min(
                    min(dense, (step.size + _DENSE_OVERHEAD) ** 3) * _TRIAL / tick, affordable
                )
                budget = min(_HOPE / tick, limit * _TRIAL), limit
            if (sums := by_ticks(step, log_u, clocks, watch, numbers, budget)) is not None:
                yield sums
                continue
            if not can_square:
                raise refusal
            most = 2 * _MAX_WORK * numbers.speed / step.size**3
            for kind in map(Logs, _FLOORS) if numbers.wide else [numbers]:
                if (sums := by_squaring(step, log_u, clocks, kind, most)) is None:
                    raise refusal
                yield sums._replace(logs=sums.logs[:, watch.states])


def grown(
    source: Ints,
    target: Ints,
    log_weight: Floats,
    exits: Floats,
    log_u: Floats,
    start: int | None = None,
) -> Floats:
    """ln e^A u, for A with these weights off its diagonal and −`exits` on it.

    Its rows may sum to more than 0. It is accurate at `start`, or else beside its largest entry.
    """
    size = len(exits)
    order = np.argsort(source, kind="stable")
    with np.errstate(over="ignore"):
        gains = np.bincount(source, np.exp(log_weight), size) - exits
    shift = max(gains.max(), 0.0)
    if not shift < _MAX_GAIN:
        raise TooLargeError("the scheme's rates are too far from the model's", "Use a milder one.")
    flow = Flow(source[order], target[order], log_weight[order], log(shift - gains), True)
    strict = np.array([log_u.argmax() if start is None else start])
    return shift + flow._solve(log_u, [flow._clock(1.0, False)], Watch(np.arange(size), strict))[0]
