"""A task's value in every cell of a small system, at a grid of times.

This is the backward equation, by uniformization. The work is bounded: cells that are left too fast
for it are slowed, which keeps the jumps' probabilities, and the jumps that a task without a
deadline may take are limited. Either makes a probability lower, never higher.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rarely._jit import Bools, Floats
from rarely._logs import log, log_sum
from rarely._solver._ticks import Powers
from rarely._solver._transient import Flow
from rarely.models.listing._search import OUTSIDE, Sample, SmallSystem
from rarely.models.listing._task import Reward, Task

NEGLIGIBLE = 40.0  # by which ln of a cell's value may be below the start's and still matter
_WORK, _MOST_WORK = 4e8, 4e9  # moves × ticks of one solution: usually, and for long paths
_LEAST_TICKS, _MOST_TICKS = 1000, 30_000
_TICKS_A_JUMP = 3  # of a usual path, which must not be slowed
_SPANS = 32  # of even length; more are added near a deadline, where the value changes fast
_MOST_VALUES = 1_000_000  # cells × spans, where more spans help
_SETTLED = 0.02  # the change of ln(value), on half as many jumps again
_FASTEST = 30  # times the usual rate, above which a cell is slowed to see the system settle
_MIXED, _BIAS = 0.5, 0.002  # in ln of the mean cost: between cells, and from its limit
_UNDERFLOW = -600.0  # ln of what a double holds with room to spare
_NO_ESCAPE = 1e-200


def joined(systems: Sequence[SmallSystem]) -> SmallSystem:
    """Several systems side by side."""
    firsts = np.cumsum([0, *(len(system.keys) for system in systems)])
    shifted = [
        system._replace(
            source=system.source + first,
            target=np.where(system.target == OUTSIDE, OUTSIDE, system.target + first),
            starts=system.starts + first,
        )
        for system, first in zip(systems, firsts, strict=False)
    ]
    keys, samples, *arrays, rates, continuous, _ = zip(*shifted, strict=True)
    sample = Sample(*map(np.concatenate, zip(*samples, strict=True)))
    parts = np.concatenate(keys), sample, *map(np.concatenate, arrays)
    return SmallSystem._make([*parts, max(rates), any(continuous), False])


def reflected(system: SmallSystem) -> SmallSystem:
    """With each move that would leave the cells taken for staying."""
    return system._replace(target=np.where(system.target == OUTSIDE, system.source, system.target))


def is_affordable(system: SmallSystem, task: Task) -> bool:
    """Whether a system can be solved without slowing its usual paths."""
    jumps = system.usual_rate * task.horizon
    return _TICKS_A_JUMP * jumps * (len(system.rate) + 8 * len(system.keys)) < _MOST_WORK


def log_escape(system: SmallSystem, task: Task) -> float:
    """ln of the chance that a path leaves the cells before it ends; at least about 1e-200."""
    if system.is_complete:
        return -math.inf
    size = len(system.keys)
    with_outside = system._replace(
        cost=np.where(np.arange(size + 1) < size, _NO_ESCAPE, 1),
        stay=np.append(system.stay, 1),
        target=np.where(system.target == OUTSIDE, size, system.target),
        lost=system.lost & system.lost[:, ::-1],
    )
    leaving = Task(task.start, Reward.HIT, 0, end=task.end)
    logs = log_values(with_outside, leaving, np.array([0, task.end]))
    return float(log_sum(logs[system.starts, 0]))


def time_grid(system: SmallSystem, task: Task, continuous: bool) -> Floats:
    """Even spans of time, which shrink towards the task's beginning and its end."""
    fastest = np.bincount(system.source, system.rate).max(initial=1e-300)
    times = [0.0, task.begin, task.end]
    # In discrete time a value may drop to 0 from one step to the next.
    spans = _SPANS if continuous else np.clip(_MOST_VALUES // len(system.keys), _SPANS, 8 * _SPANS)
    for first, last in [(0.0, task.begin), (task.begin, task.end)]:
        left = length = last - first
        shortest = min(max(0.05 / fastest, 1e-9 * last), length / 2000) if continuous else 1
        while shortest < left < math.inf:
            left -= min(length / spans, left / 4)
            times.append(last - left)
    return np.unique(times if continuous else np.floor(times))


def log_values(system: SmallSystem, task: Task, times: Floats) -> Floats:
    """ln of what is still to be earned, by cell and time. `times` runs from 0 to the task's end."""
    nothing = np.zeros_like(system.cost, float)
    logs = {task.end: log(nothing if task.reward == Reward.RUNNING else system.cost)}
    earning = system.cost if task.reward == Reward.RUNNING else nothing
    arrived = system.cost > 0.5 if task.reward == Reward.HIT else nothing > 0
    late = _Phase(system, system.lost[:, 1], earning, arrived)
    if task.end == math.inf:
        logs[task.end] = logs[task.begin] = late.for_ever(logs[task.end])
    else:
        logs |= late.back(logs[task.end], task.begin, task.end, times)
    if task.begin:
        if not task.stops_early:
            logs[task.begin] = logs[task.begin] + log(np.maximum(1 - system.stop, 0))
        last = task.begin - (not system.continuous)  # a last step arrives at the beginning itself
        for lost, first, end in zip(
            system.lost.T[::-1], (last, 0), (task.begin, last), strict=True
        ):
            if first < end:
                early = _Phase(system, lost, nothing, nothing > 0)
                logs |= early.back(logs[end], first, end, times)
    return np.column_stack([logs[time] for time in times])


def settling_time(system: SmallSystem, task: Task) -> float:
    """When the mean cost has come near its long run; infinity if the work does not tell.

    Paths start again after a hit, whose rate is then the cost, and on leaving the cells. The long
    run lies between the cells' least and greatest mean cost at any time.
    """
    cost, restarts = system.cost, system.target == OUTSIDE
    if task.reward == Reward.HIT:
        hits = (cost[system.target] > 0.5) & ~restarts
        cost, restarts = np.bincount(system.source, system.rate * hits, len(cost)), restarts | hits
    system = system._replace(target=np.where(restarts, system.starts[0], system.target))
    never = np.zeros(len(system.rate), bool)
    moving = np.bincount(system.source, minlength=len(cost)) > 0
    judged = system.is_credible & (moving | (task.reward != Reward.HIT))
    return _Phase(system, never, 0 * cost, cost < 0).settling_time(log(cost), judged)


class _Phase:
    """A small system while its moves and its running cost stay the same.

    The running cost is a faint flow into one more state, whose value is as great.
    """

    def __init__(self, system: SmallSystem, lost: Bools, cost: Floats, arrived: Bools) -> None:
        self._continuous, self._cost, self._size = system.continuous, cost, len(cost)
        self._starts, self._usual_rate = system.starts, system.usual_rate
        rate = np.where(arrived[system.source], 0.0, system.rate)
        inner = ~lost & (system.target != OUTSIDE) & (rate > 0)
        self._moves = system.source[inner], system.target[inner], rate[inner]
        self._leak = np.bincount(system.source, rate * ~inner, self._size)
        self._exits = np.bincount(system.source, rate, self._size)
        self._stay = np.where(arrived, 1.0, system.stay)
        self._ticks = int(np.clip(_WORK / (inner.sum() + 4 * len(cost)), _LEAST_TICKS, _MOST_TICKS))

    def _flow(self, speed: Floats, stay: Floats | None, duration: float) -> tuple[Flow, float]:
        """The chain with each cell's rates times its `speed`, and ln of the last state's value."""
        (source, target, rate), size = self._moves, self._size
        cells, gain = np.arange(size + 1), self._cost * speed
        log_last = float(log(gain.max() * duration * 1e6))
        paying = np.flatnonzero(gain)
        parts = [
            (source, target, log(rate * speed[source])),
            (paying, np.full(len(paying), size), log(gain[paying]) - log_last),
        ]
        if stay is not None:
            parts.append((cells, cells, log(np.append(stay, 1))))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        log_leak = log(np.append(self._leak * speed, 0))
        return Flow(*(x[order] for x in columns), log_leak, stay is None), log_last

    def back(self, logs: Floats, begin: float, end: float, times: Floats) -> dict[float, Floats]:
        """The values at the `times` from `begin` on, given those at `end`."""
        ticks = max(
            self._ticks, min(_TICKS_A_JUMP * self._usual_rate * (end - begin), 10 * self._ticks)
        )
        fastest = self._exits.max() if self._continuous else 1
        # The last stretch is short enough to need no slowing, and each earlier one far longer.
        lengths = [end - begin]
        while lengths[-1] * fastest > ticks and len(lengths) < 4:
            lengths.append(math.floor(lengths[-1] / 64) if lengths[-1] > 64 else lengths[-1] / 64)
        found = {}
        for near, far in pairwise([0, *reversed(lengths)]):
            first = begin if far == lengths[0] else end - far
            wanted = np.unique([first, *times[(times >= first) & (times < end - near)]])[::-1]
            spans = end - near - wanted
            if far < lengths[0]:
                table = self._table(logs, spans, ticks / 4, _UNDERFLOW)
            else:
                table = self._table(logs, spans, ticks, _UNDERFLOW)
                if table[-1, self._starts].max() == -np.inf:  # it may be below a double's range
                    table = self._table(logs, spans, ticks / 10, -np.inf)
            found |= dict(zip(wanted, table, strict=True))
            logs = found[first]
        return found

    def _table(self, logs: Floats, spans: Floats, ticks: float, floor: float) -> Floats:
        """The values these `spans` of time earlier. Those near a relative `floor` are dropped."""
        if self._continuous or spans[-1] > ticks:
            speed = np.minimum(ticks / spans[-1] / np.maximum(self._exits, 1e-290), 1)
            flow, log_last = self._flow(speed, None, spans[-1])
        else:
            flow, log_last = self._flow(np.ones(self._size), self._stay, spans[-1])
        log_u = np.append(logs, log_last)
        floor += log_u.max()
        if log_u.max() == -np.inf:
            return np.tile(logs, (len(spans), 1))
        # With a floor under all values the solver can keep to doubles.
        table = flow.table(np.maximum(log_u, floor), spans, self._starts[0])[:, :-1]
        return np.where(table > floor + NEGLIGIBLE, table, -np.inf)

    def for_ever(self, logs: Floats) -> Floats:
        """The values without a deadline, by ever more jumps until they settle."""
        stuck = self._exits == 0
        # A cell that is never left earns for ever, which no number of jumps would show.
        speed = 1 / np.where(stuck, 1e-9 * self._exits[~stuck].min(initial=1), self._exits)
        flow, log_last = self._flow(speed, stuck * 1.0, self._ticks)
        log_u = np.append(logs, log_last)
        unit = max(log_u.max(), _UNDERFLOW)
        for wide in (False, True):
            powers, old = Powers(flow.step, log_u - unit, wide), log_u
            while powers.k < self._ticks:
                powers.advance(16 + powers.k // 2, self._starts[:0])
                new = powers.logs
                floor = new[self._starts].max() - NEGLIGIBLE
                if floor > -np.inf and np.allclose(new.clip(floor), old.clip(floor), 0, _SETTLED):
                    break
                old = new
            if floor > _UNDERFLOW or log_u.max() == -np.inf:
                break
        return new[:-1] + unit

    def settling_time(self, logs: Floats, judged: Bools) -> float:
        """When the start's mean cost is near its limit, and that of all `judged` cells not far."""
        cap = _FASTEST * self._usual_rate
        flow, _ = self._flow(np.minimum(cap / np.maximum(self._exits, 1e-290), 1), None, 1.0)
        log_u = np.append(logs - logs.max(initial=_UNDERFLOW), -np.inf)
        for wide in (False, True):
            powers, history = Powers(flow.step, log_u, wide), np.zeros(0)
            while powers.k < _MOST_WORK / _WORK * self._ticks:
                seen = powers.advance(64 + powers.k // 2, self._starts)[:, 0]
                history = np.append(history, seen if wide else log(seen))
                if history[-1] == -np.inf and powers.k > self._ticks:
                    break
                if history[-1] > -np.inf and np.ptp(powers.logs[:-1][judged]) < _MIXED:
                    ticks = np.flatnonzero(np.abs(history - history[-1]) > _BIAS).max(initial=0)
                    if ticks < powers.k / 2:
                        return (ticks + 3 * math.sqrt(ticks)) / math.exp(flow.log_rate)
            if history[-1] > -np.inf:
                return math.inf
        return 0.0  # there is no cost to settle
