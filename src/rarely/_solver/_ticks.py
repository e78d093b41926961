"""Uniformization tick by tick, with a sparse matrix."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rarely._deadline import pause
from rarely._jit import Floats, Ints, kernel
from rarely._logs import log
from rarely._solver._clock import Clock
from rarely._solver._outlook import Outlook
from rarely._solver._wide import TINY, ZERO, add, from_logs, normal, to_logs

_ROUNDING = 1e-14  # relative: what is left of a sum, or a difference, that does not count
_SETTLED = 1e-10  # how nearly two vectors are in proportion once the start is forgotten
_SETTLING = 1e-8  # and when it is worth looking
_LEAST_TICKS = 16  # between looks
_OVERSHOOT = 8  # the ticks so far, over those until the next look
_MOST_SEEN = 8_000_000  # values held between looks
_MOST_MOVES = 300_000_000  # between looks, so that Ctrl-C is heard


class Step:
    """A matrix P by compressed rows, in logs. `log_leak` is what each row lacks to 1."""

    def __init__(self, first: Ints, column: Ints, log_p: Floats, log_leak: Floats) -> None:
        self.first = first.astype(np.uint32)
        self.column = column.astype(np.uint32)
        self.log_p = log_p
        self.log_leak = log_leak
        self.size = len(log_leak)

    @cached_property
    def doubles(self) -> Floats:
        return np.exp(self.log_p)

    @cached_property
    def wide(self) -> tuple[Floats, Ints]:
        return from_logs(self.log_p)


class Powers:
    """Pᵏ u for a growing k: in wide numbers, or in doubles that drop what is below `TINY`."""

    def __init__(self, step: Step, log_u: Floats, wide: bool) -> None:
        self._step = step
        self._wide = wide
        self.k = 0
        self._m, self._e = from_logs(log_u)
        if not wide:
            self._m = np.exp(log_u)

    @property
    def logs(self) -> Floats:
        return to_logs(self._m, self._e) if self._wide else log(self._m)

    def advance(self, ticks: int, watch: Ints) -> Floats:
        """Go on by `ticks`, and give the watched entries before each; if wide, in logs."""
        pause()
        step = self._step
        seen = np.empty((ticks, len(watch)))
        self.k += ticks
        if not self._wide:
            _tick(step.first, step.column, step.doubles, self._m, watch, seen)
            return seen
        seen_e = np.empty(seen.shape, np.int32)
        _tick_wide(step.first, step.column, *step.wide, self._m, self._e, watch, seen, seen_e)
        return to_logs(seen, seen_e)


class Watch(NamedTuple):
    """The states whose sums are wanted, and which of those need their relative accuracy."""

    states: Ints
    strict: Ints | slice = slice(None)


class Sums(NamedTuple):
    """ln of each clock's sum in a row, and of a bound on what was lost below the numbers' floor."""

    logs: Floats
    log_lost: float


def by_ticks(
    step: Step,
    log_u: Floats,
    clocks: list[Clock],
    watch: Watch,
    numbers: Any,
    budget: tuple[float, float],
) -> Sums | None:
    """Each clock's sum at the watched states, for u ≤ 1. The last clock is the longest.

    It takes the first `budget` of ticks on trust, and the second while it seems set to end
    within that. Then it gives None.
    """
    last = clocks[-1]
    states = watch.states
    logs = log_u
    power, alive, leaking = (
        Powers(step, start, numbers.wide) for start in (log_u, np.zeros(step.size), step.log_leak)
    )
    totals = numbers.of(np.full((len(clocks), len(states)), -np.inf))
    running = 0
    most = 1 + min(_MOST_SEEN // len(states), _MOST_MOVES // (len(step.column) + step.size))
    outlook = Outlook(*budget)
    while True:
        k = power.k
        before = logs
        ticks = min(most, _LEAST_TICKS + int(min(k // _OVERSHOOT, max(last.ticks - k, k**0.5))))
        weights = np.array([clock.log_weights(k, k + ticks) for clock in clocks[running:]])
        terms = numbers.times(numbers.of(weights), power.advance(ticks, states))
        numbers.plus(totals[running:], terms, out=totals[running:])
        k = power.k
        logs = power.logs
        lost = numbers.floor + math.log(k) + max(last.log_ticks, 0)
        # No later entry exceeds today's largest, so the cut is relative to the answer.
        cut = max(numbers.logs(totals[-1, watch.strict]).min() + log(_ROUNDING), numbers.floor)
        if (top := logs.max()) + last.log_rest(k) <= cut:
            return Sums(numbers.logs(totals), lost)
        while top + clocks[running].log_rest(k) <= cut:
            running += 1
        spread = _spread(logs, before) if last.is_far(k) else math.inf
        if spread < _SETTLING:
            for other in (alive, leaking):
                while other.k < k:
                    other.advance(min(most, k - other.k), states[:0])
            if (hazard := settled_hazard(logs, alive.logs, leaking.logs, last)) is not None:
                rests = np.full(len(clocks), -np.inf)
                rests[running:] = [clock.log_geometric(k, hazard) for clock in clocks[running:]]
                return Sums(np.logaddexp(numbers.logs(totals), logs[states] + rests[:, None]), lost)
        if outlook.is_hopeless(k, top + last.log_rest(k) - cut, log(spread / _SETTLED)):
            return None


def _spread(logs: Floats, other: Floats) -> float:
    """How far two vectors are from being in proportion."""
    return np.ptp(logs - other) if min(logs.min(), other.min()) > -np.inf else math.inf


def settled_hazard(logs: Floats, alive: Floats, leaking: Floats, clock: Clock) -> float | None:
    """The share that leaks at every later tick, if the start has been forgotten.

    Each later Pᵏu / Pᵏ1 is an average of today's, and so is each later Pᵏleak / Pᵏ1. Today's
    least and greatest therefore bound the whole future, and neither is found by subtracting.
    """
    if _spread(logs, alive) > _SETTLED:
        return None
    hazards = np.exp(leaking - alive)
    low = float(hazards.min())
    high = float(hazards.max())
    span = min(clock.ticks, 1 / low) if clock.summed and low else clock.ticks
    agree = (high - low) * span < _SETTLED or high - low < _ROUNDING * high
    return (low + high) / 2 if agree and high < 0.5 else None


@kernel
def _tick(first: Ints, column: Ints, p: Floats, u: Floats, watch: Ints, seen: Floats) -> None:
    """u ← P u for each row of `seen`, in which the watched entries are noted first."""
    old = u.copy()
    new = np.empty(len(u))
    for tick in range(len(seen)):
        for i in range(len(watch)):
            seen[tick, i] = old[watch[i]]
        for i in range(len(u)):
            total = 0.0
            for k in range(first[i], first[i + 1]):
                total += p[k] * old[column[k]]
            new[i] = total if total > TINY else 0.0
        old, new = new, old
    for i in range(len(u)):
        u[i] = old[i]


@kernel
def _tick_wide(
    first: Ints,
    column: Ints,
    p_m: Floats,
    p_e: Ints,
    m: Floats,
    e: Ints,
    watch: Ints,
    seen_m: Floats,
    seen_e: Ints,
) -> None:
    """The same in wide numbers."""
    old_m = m.copy()
    old_e = e.copy()
    for tick in range(len(seen_m)):
        for i in range(len(watch)):
            seen_m[tick, i] = m[watch[i]]
            seen_e[tick, i] = e[watch[i]]
        for i in range(len(m)):
            old_m[i] = m[i]
            old_e[i] = e[i]
        for i in range(len(m)):
            sum_m = 0.0
            sum_e = ZERO
            for k in range(first[i], first[i + 1]):
                j = column[k]
                sum_m, sum_e = add(sum_m, sum_e, p_m[k] * old_m[j], p_e[k] + old_e[j])
            m[i], e[i] = normal(sum_m, sum_e)
