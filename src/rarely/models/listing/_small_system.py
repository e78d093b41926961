"""An aggregated chain, Wei and Qi's small system, and a task's value in each of its cells.

States that agree in some coordinates are one *cell*. With every variable for a coordinate, the
cells are the states and the chain is a truncation.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rarely._jit import Bools, Floats, Ints
from rarely._logs import log
from rarely._solver._backward import MOST_WORK, Backward
from rarely.models.language import TRUE
from rarely.models.listing._task import Reward, Task

_TICKS_A_JUMP = 3  # of uniformization, so that a usual path is not slowed
_CELL_WORK = 8  # of a tick, in moves
_FASTEST = 30  # times the usual rate, above which a cell is slowed to see the system settle
_FITS = 0.05  # the share of the value that may escape from a system that is to be simulated
_NO_ESCAPE = 1e-200  # a chance that spares the solver numbers beyond a double's range
_INCREDIBLE = -70.0  # ln of the weight of a cell that no path comes to


class SmallSystem(NamedTuple):
    """A chain on cells, without its self-loops, for a task."""

    states: Floats  # by cell, one of its states
    log_weights: Floats  # ln of its weight in a sample, or of the chance of its likeliest path
    keys: Floats
    cost: Floats  # averaged over the cell, as are the next two
    stop: Floats
    stay: Floats  # in discrete time, the probability of staying
    source: Ints  # by move
    target: Ints  # the source, for a move that leaves the cells
    rate: Floats
    leaves: Bools
    lost: Bools  # by move, whether it ends the path before the task's beginning, and after it
    starts: Ints  # the start's cell; one for each system that was joined to this
    key_nodes: Ints  # likewise, the expression of a state's key
    usual_rate: float  # of leaving a cell, over the sample
    continuous: bool  # also for a model in steps, if its system is not true to them
    is_true: bool  # to the modules that move together
    task: Task
    origin: Any = None  # the arguments of its search, and last the rate of its `ending`
    effort: float = 1.0  # the share of the usual work, with which it is solved

    @property
    def is_complete(self) -> bool:
        """Whether no path leaves the cells before it ends."""
        return bool(self.lost[self.leaves].all())

    @property
    def is_credible(self) -> Bools:
        """By cell, whether a path might ever come there."""
        return self.log_weights > _INCREDIBLE

    @property
    def is_affordable(self) -> bool:
        """Whether it can be solved without slowing its usual paths."""
        ticks = _TICKS_A_JUMP * self.usual_rate * self.task.horizon
        return ticks * (len(self.rate) + _CELL_WORK * len(self.keys)) < MOST_WORK

    def reflected(self) -> "SmallSystem":
        """With each move that would leave the cells taken for staying."""
        return self._replace(leaves=np.zeros_like(self.leaves))

    def ending(self, rate: float) -> "SmallSystem":
        """With paths that end in the start's cell at this rate, as a cycle does."""
        if not rate:
            return self
        return self._replace(
            source=np.append(self.source, self.starts),
            target=np.append(self.target, self.starts),
            rate=np.append(self.rate, rate),
            leaves=np.append(self.leaves, False),
            lost=np.vstack([self.lost, [True, True]]),
            continuous=True,
            origin=(*self.origin[:-1], rate),
        )

    def fits(self, share: float = _FITS) -> bool:
        """Whether paths that leave the cells add only this share, were they as good as the best."""
        log_escape = self._log_escape() if self.is_affordable else 0.0
        if not -math.inf < log_escape < math.log(share):
            return log_escape == -math.inf
        logs = self.log_values()
        return log_escape + logs.max() < logs[self.starts[0], 0] + math.log(share)

    def _log_escape(self) -> float:
        """ln of the chance that a path leaves the cells before it ends."""
        if self.is_complete:
            return -math.inf
        with_outside = self.reflected()._replace(
            cost=np.append(np.full_like(self.cost, _NO_ESCAPE), 1),
            stay=np.append(self.stay, 1),
            target=np.where(self.leaves, len(self.cost), self.target),
            lost=self.lost & self.lost[:, ::-1],
            task=Task(self.task.start, Reward.HIT, TRUE, end=self.task.end),
        )
        return with_outside.log_values()[self.starts[0], 0]

    def log_values(self, times: Iterable[float] = ()) -> Floats:
        """ln of what is still to be earned, by cell and time, if a path that leaves earns no more.

        The times are 0, the task's beginning and end, and further `times`, in rising order.
        """
        task = self.task
        grid = np.unique([0, task.begin, task.end, *times])
        is_running = task.reward == Reward.RUNNING
        logs = {task.end: log(self.cost * (not is_running))}

        def go_back(equation: Backward, first: float, last: float) -> None:
            """Fill in `logs` from the time `last` back to `first`."""
            if first < last:
                wanted = np.union1d(first, grid[(first < grid) & (grid < last)])[::-1]
                ticks = _TICKS_A_JUMP * self.usual_rate * (last - first)
                rows = equation.earlier(logs[last], last - wanted, ticks)
                logs.update(zip(wanted, rows, strict=True))

        lost_early, lost_late = self.lost.T
        arrived = (self.cost > 0.5) & (task.reward == Reward.HIT)
        late = self._equation(lost_late, arrived)._replace(cost=self.cost * is_running)
        if task.end == math.inf:
            logs[task.end] = logs[task.begin] = late.for_ever(logs[task.end])
        else:
            go_back(late, task.begin, task.end)
        if task.begin:
            if not task.stops_early:
                logs[task.begin] = logs[task.begin] + log(np.maximum(1 - self.stop, 0))
            last = task.begin - (not self.continuous)  # a last step arrives at the beginning itself
            go_back(self._equation(lost_late), last, task.begin)
            go_back(self._equation(lost_early), 0, last)
        return np.column_stack([logs[time] for time in grid])

    def settling_time(self) -> float:
        """When the mean cost has come near its long run; infinity if the work does not tell.

        Paths start again after a hit, whose rate is then the cost, and on leaving the cells.
        """
        if not self.usual_rate:  # as for a constant term of the cost
            return 0.0
        cost = self.cost
        arrived = (cost > 0.5) & (self.task.reward == Reward.HIT)
        hits = arrived[self.target] & ~self.leaves
        if self.task.reward == Reward.HIT:
            cost = np.bincount(self.source, self.rate * hits, len(cost)).astype(float)
        renewed = self._replace(target=np.where(self.leaves | hits, self.starts[0], self.target))
        equation = renewed.reflected()._equation(False)
        judged = self.is_credible & ~arrived
        return equation.settling_time(log(cost), judged, _FASTEST * self.usual_rate)

    def _equation(self, lost: Bools | bool, arrived: Bools | bool = False) -> Backward:
        """The backward equation without a cost.

        The `lost` moves end a path, and the cells where it has `arrived` keep it.
        """
        zeros = np.zeros_like(self.cost)
        rate = np.where(zeros + arrived, 0, 1)[self.source] * self.rate
        goes_on = ~(lost | self.leaves)
        leak = zeros + np.bincount(self.source, rate * ~goes_on, len(zeros))
        stay = None if self.continuous else np.where(arrived, 1.0, self.stay)
        return Backward(
            self.source[goes_on],
            self.target[goes_on],
            rate[goes_on],
            leak,
            stay,
            zeros,
            self.starts,
            self.effort,
        )


def joined(systems: Sequence[SmallSystem]) -> SmallSystem:
    """Several systems side by side. Their tasks differ only in the cost and in where they stop."""
    shifted = []
    first = 0
    for x in systems:
        shifted.append(
            x._replace(source=x.source + first, target=x.target + first, starts=x.starts + first)
        )
        first += len(x.keys)
    *arrays, rates, continuous, is_true, tasks, _, _ = zip(*shifted, strict=True)
    parts = *map(np.concatenate, arrays), max(rates), any(continuous), all(is_true), tasks[0]
    return SmallSystem(*parts)  # type: ignore[arg-type]
