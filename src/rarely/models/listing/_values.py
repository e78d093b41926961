"""A task's value in every cell of a small system, at a grid of times."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rarely._jit import Bools, Floats
from rarely._logs import log, log_sum
from rarely._solver._backward import MOST_WORK, Backward
from rarely.models.language import TRUE
from rarely.models.listing._search import OUTSIDE, Sample, SmallSystem
from rarely.models.listing._task import Reward, Task

_TICKS_A_JUMP = 3  # of a usual path, which must not be slowed
_FASTEST = 30  # times the usual rate, above which a cell is slowed to see the system settle
_SPANS = 32  # of even length; more are added near a deadline, where the value changes fast
_MOST_VALUES = 1_000_000  # cells × spans, where more spans help
_NO_ESCAPE = 1e-200  # a chance that spares the solver numbers beyond a double's range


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
    samples, *arrays, rates, continuous, is_true = zip(*shifted, strict=True)
    sample = Sample(*map(np.concatenate, zip(*samples, strict=True)))
    parts = sample, *map(np.concatenate, arrays), max(rates), any(continuous), all(is_true)
    return SmallSystem._make(parts)


def reflected(system: SmallSystem) -> SmallSystem:
    """With each move that would leave the cells taken for staying."""
    return system._replace(target=np.where(system.target == OUTSIDE, system.source, system.target))


def is_affordable(system: SmallSystem, task: Task) -> bool:
    """Whether a system can be solved without slowing its usual paths."""
    ticks = _TICKS_A_JUMP * system.usual_rate * task.horizon
    return ticks * (len(system.rate) + 8 * len(system.keys)) < MOST_WORK


def log_escape(system: SmallSystem, task: Task) -> float:
    """ln of the chance that a path leaves the cells before it ends."""
    if system.is_complete:
        return -math.inf
    size = len(system.keys)
    with_outside = system._replace(
        cost=np.append(np.full(size, _NO_ESCAPE), 1),
        stay=np.append(system.stay, 1),
        target=np.where(system.target == OUTSIDE, size, system.target),
        lost=system.lost & system.lost[:, ::-1],
    )
    leaving = Task(task.start, Reward.HIT, TRUE, end=task.end)
    return float(log_sum(log_values(with_outside, leaving)[system.starts, 0]))


def time_grid(system: SmallSystem, task: Task, continuous: bool) -> Floats:
    """Even spans of time, which shrink towards the task's beginning and its end."""
    fastest = np.bincount(system.source, system.rate).max(initial=1e-300)
    times = [0.0, task.begin, task.end]
    # In discrete time a value may drop to 0 from one step to the next.
    spans = _SPANS if continuous else np.clip(_MOST_VALUES // len(system.keys), _SPANS, 8 * _SPANS)
    for first, last in [(0.0, task.begin), (task.begin, task.end)]:
        left = length = last - first
        # In the last span even the fastest cell is seldom left.
        shortest = min(max(0.05 / fastest, 1e-9 * last), length / 2000) if continuous else 1
        while shortest < left < math.inf:
            left -= min(length / spans, left / 4)
            times.append(last - left)
    return np.unique(times if continuous else np.floor(times))


def log_values(system: SmallSystem, task: Task, times: Any = ()) -> Floats:
    """ln of what is still to be earned, by cell and time, if a path that leaves earns no more.

    The times are 0, the task's beginning and end, and further `times`, in rising order.
    """
    times = np.unique([0, task.begin, task.end, *times])
    is_running = task.reward == Reward.RUNNING
    logs = {task.end: log(system.cost * (not is_running))}

    def go_back(equation: Backward, first: float, last: float) -> None:
        wanted = np.unique([first, *times[(first <= times) & (times < last)]])[::-1]
        ticks = _TICKS_A_JUMP * system.usual_rate * (last - first)
        if first < last:
            rows = equation.earlier(logs[last], last - wanted, ticks)
            logs.update(zip(wanted, rows, strict=True))

    arrived = (system.cost > 0.5) & (task.reward == Reward.HIT)
    late = _equation(system, system.lost[:, 1], arrived)._replace(cost=system.cost * is_running)
    if task.end == math.inf:
        logs[task.end] = logs[task.begin] = late.for_ever(logs[task.end])
    else:
        go_back(late, task.begin, task.end)
    if task.begin:
        if not task.stops_early:
            logs[task.begin] = logs[task.begin] + log(np.maximum(1 - system.stop, 0))
        last = task.begin - (not system.continuous)  # a last step arrives at the beginning itself
        go_back(_equation(system, system.lost[:, 1]), last, task.begin)
        go_back(_equation(system, system.lost[:, 0]), 0, last)
    return np.column_stack([logs[time] for time in times])


def settling_time(system: SmallSystem, task: Task) -> float:
    """When the mean cost has come near its long run; infinity if the work does not tell.

    Paths start again after a hit, whose rate is then the cost, and on leaving the cells.
    """
    if not system.usual_rate:  # as for a constant term of the cost
        return 0.0
    cost, restarts, judged = system.cost, system.target == OUTSIDE, system.is_credible
    if task.reward == Reward.HIT:
        hits = (cost[system.target] > 0.5) & ~restarts
        restarts, judged = restarts | hits, judged & (cost <= 0.5)
        cost = np.bincount(system.source, system.rate * hits, len(cost)).astype(float)
    system = system._replace(target=np.where(restarts, system.starts[0], system.target))
    return _equation(system, False).settling_time(log(cost), judged, _FASTEST * system.usual_rate)


def _equation(system: SmallSystem, lost: Bools | bool, arrived: Bools | bool = False) -> Backward:
    """Without a cost. The `lost` moves end a path, and cells where it has `arrived` keep it."""
    zeros = np.zeros(len(system.cost))
    rate = np.where(zeros + arrived, 0, 1)[system.source] * system.rate
    ends = lost | (system.target == OUTSIDE)
    leak = zeros + np.bincount(system.source, rate * ends, len(zeros))
    stay = None if system.continuous else np.where(arrived, 1.0, system.stay)
    moves = system.source[~ends], system.target[~ends], rate[~ends]
    return Backward(*moves, leak, stay, zeros, system.starts)
