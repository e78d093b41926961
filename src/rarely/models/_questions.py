"""The kinds of question about a model: each as a task for paths, and as a problem on a chain."""

import math
from dataclasses import dataclass

import numpy as np

from rarely._logs import log
from rarely._problem import Problem
from rarely.markov import Hitting, HorizonCost, Occupancy
from rarely.markov._accrual import Accrual
from rarely.markov._costs import LogCost
from rarely.markov._cycles import Quotient
from rarely.markov._mean_cost import MeanCost
from rarely.markov._moves import Moves
from rarely.models._question import Question
from rarely.models.language import TRUE, Graph, Node
from rarely.models.listing._listings import Listing
from rarely.models.listing._task import Reward, Task
from rarely.models.simulation._long_run import long_run, until
from rarely.models.simulation._simulation import Simulation


@dataclass(frozen=True, eq=False, repr=False)
class Until(Question):
    """P(`target` holds at some time from `begin` to `end`, and `avoid` at no time before it)."""

    _target: Node
    _avoid: Node
    _begin: float
    _end: float
    _spares_start: bool = False  # so that avoiding the start means "before returning"
    _is_chance = True

    def _task(self, graph: Graph) -> Task:
        task = Task(
            self._rules.start, Reward.HIT, self._target, self._avoid, self._begin, self._end
        )
        return task._replace(spares_start=self._spares_start)

    def _on_chain(self, listing: Listing) -> Problem:
        chain, start, values = listing
        target, avoid = values([self._target, self._avoid]) > 0
        hitting = Hitting(chain, start, target, avoid, time=self._end - self._begin)
        if not self._begin:
            return hitting
        ahead, time = hitting._log_values(), self._begin
        if not self._rules.continuous:  # the step into the target may leave the allowed states
            moves = Moves(chain)
            ahead, time = moves.log_sums(moves.log_p + ahead[moves.target]), time - 1
        return Occupancy(chain, start, cost=LogCost(np.where(avoid, -np.inf, ahead)), time=time)


@dataclass(frozen=True, eq=False, repr=False)
class Always(Question):
    """P(`kept` holds at all times from `begin` to `end`), found without subtracting from 1."""

    _kept: Node
    _begin: float
    _end: float
    _is_chance = True

    def _task(self, graph: Graph) -> Task:
        sets, times = (self._kept, graph.negation(self._kept)), (self._begin, self._end)
        return Task(self._rules.start, Reward.FINAL, *sets, *times, stops_early=not self._begin)

    def _on_chain(self, listing: Listing) -> Problem:
        chain, start, values = listing
        moves, kept = Moves(chain), values([self._kept])[0] > 0
        if self._end == math.inf:
            safe = moves.distances(~kept, moves.p > 0, back=True) == np.inf
            hitting = Hitting(chain, start, safe, ~kept)
            if not self._begin:
                return hitting
            ahead = np.where(kept, hitting._log_values(), -np.inf)
        elif not self._begin:
            return Occupancy(chain, start, kept, time=self._end)
        else:
            usable = kept[moves.source] & (moves.log_rates > -np.inf)
            ahead = Accrual(moves, kept, log(kept), usable).at(self._end - self._begin)
        return Occupancy(chain, start, cost=LogCost(ahead), time=self._begin)


@dataclass(frozen=True, eq=False, repr=False)
class Instant(Question):
    """The mean of `cost` at `time`, or in the long run. A condition counts as 0 or 1."""

    _cost: Node
    _time: float
    _is_chance: bool = True

    def _task(self, graph: Graph) -> Task:
        return Task(self._rules.start, Reward.FINAL, self._cost, end=self._time)

    def _simulated(self, simulation: Simulation, task: Task) -> Quotient:
        if self._time == math.inf:
            return long_run(simulation, task.cost)
        return super()._simulated(simulation, task)

    def _on_chain(self, listing: Listing) -> Problem:
        chain, start, values = listing
        [cost] = values([self._cost])
        if self._is_chance:
            return Occupancy(chain, start, cost > 0, time=self._time)
        return Occupancy(chain, start, cost=cost, time=self._time)


@dataclass(frozen=True, eq=False, repr=False)
class Total(Question):
    """The mean of `cost` added up over `time`."""

    _cost: Node
    _time: float

    def _task(self, graph: Graph) -> Task:
        return Task(self._rules.start, Reward.RUNNING, self._cost, end=self._time)

    def _on_chain(self, listing: Listing) -> Problem:
        chain, start, values = listing
        return HorizonCost(chain, start, cost=values([self._cost])[0], time=self._time)


@dataclass(frozen=True, eq=False, repr=False)
class TotalUntil(Question):
    """The mean of `cost` added up until `target` holds."""

    _target: Node
    _cost: Node = TRUE

    def _task(self, graph: Graph) -> Task:
        return Task(self._rules.start, Reward.RUNNING, self._cost, self._target)

    def _simulated(self, simulation: Simulation, task: Task) -> Quotient:
        return until(simulation, task.stop, task.cost)

    def _on_chain(self, listing: Listing) -> Problem:
        chain, start, values = listing
        target, cost, is_inside = values([self._target, self._cost, TRUE])
        ends = (target > 0) | (is_inside == 0)
        return MeanCost(chain, start, ends, np.where(ends, 0.0, cost))
