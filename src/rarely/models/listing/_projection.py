"""The choice of Wei and Qi's small system, by program: a projection on a few coordinates.

The variables that bear on a clause are ranked by their influence, and as many are kept as a
budget of cells allows. A group that acts through a sum or a symmetry counts as one.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np

from rarely._jit import Floats
from rarely.models.language import FALSE, Node, Op, Program, bits, cone_of_influence, evaluate
from rarely.models.listing._clauses import Way, causes, clauses, distance
from rarely.models.listing._coordinates import CROWD, Group, Probes, like_groups, summed_groups
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._search import UNSAMPLED, Sample, cell_key, explore
from rarely.models.listing._small_system import SmallSystem, joined
from rarely.models.listing._task import Task

MANY_CELLS = 40_000  # of all clauses together, which are solved in about a second
AVERAGED = 20_000  # states over which all clauses' systems are averaged
_SIZING_STATES = 1000  # the same, for a system that is only tried for its size
_FEW_CELLS = 4000  # of a first try, and the least that a clause gets
_FEW_STATES = 1000  # up to which no symmetry is sought
_CHECKED_STATES = 10_000  # of the truncation that gives a lower bound
_SURE = 1e-6  # the share of the value that may escape from few cells, where more are at hand
_MOST_FEATURES = 12  # of the learnt terms, which are looked up for every event
_MOST_SUBSYSTEMS = 100  # each is a clause, with a search of its own
_MOST_CAUSES = 256  # likewise
_WEAK = 1.0  # an influence, as the change in ln of a rate


def truncation(dynamics: Dynamics, task: Task, states: int) -> SmallSystem:
    """The chain on about so many of the likeliest states.

    The search also spreads over all states of the variables that are in no crowd, if some are.
    """
    variables = dynamics.graph.variables
    spread = _spread(dynamics, task)
    crowded = {i for group in summed_groups(dynamics) if len(group) >= CROWD for i in group}
    if crowded:
        others = [variable for i, variable in enumerate(variables) if i not in crowded]
        spread.append(cell_key(dynamics, others, [0]))
    return explore(dynamics, task, variables, states, spread)


def _spread(dynamics: Dynamics, task: Task) -> list[Node]:
    """The distances of the clauses and of their causes, and the sums that the rules read."""
    graph = dynamics.graph
    costs = clauses(graph, task.cost)
    found = [way.condition for x in costs for way in causes(dynamics.rules, graph, Way(x), x)]
    distances = [distance(graph, x, task.start) for x in costs + found[:_MOST_CAUSES]]
    groups = summed_groups(dynamics, task.cost, task.stop)
    return distances + [graph.sum(graph.variables[i] for i in g) for g in groups]


def _subsystems(dynamics: Dynamics) -> list[list[Node]]:
    """Sets of variables on which no others bear, and that together hold all."""
    graph = dynamics.graph
    cones: list[int] = []
    for i, variable in enumerate(graph.variables):
        if variable in dynamics.changed and not any(cone >> i & 1 for cone in cones):
            cone = cone_of_influence(dynamics.rules, graph, [variable])
            cones = [other for other in cones if other & ~cone] + [cone]
            if len(cones) > _MOST_SUBSYSTEMS:
                return [sorted(dynamics.changed)]
    return [[graph.variables[i] for i in bits(cone)] for cone in cones or [0]]


class Projections:
    """The small systems of a task: one for each clause of its cost, or one for all."""

    def __init__(
        self, dynamics: Dynamics, task: Task, guesses: Sequence[Node], rng: np.random.Generator
    ) -> None:
        """`guesses` are coordinates of the user's."""
        self.dynamics = dynamics
        self.graph = graph = dynamics.graph
        self.task = task
        self.guesses = guesses
        self.rng = rng
        self.usual = Sample(np.array([task.start], float), np.zeros(1))  # from crude paths
        # Every variable must come back for a path to regenerate, but each bears little on that.
        self.stops = graph.terms(Op.OR, task.stop)
        self.is_cycle = graph.at(task.start) in self.stops
        if self.is_cycle:
            self.stops.remove(graph.at(task.start))
        ways = []
        for cost in clauses(graph, task.cost):
            # A constant cost counts the time, and any part may make an open-ended path long.
            is_length = cost in graph.values and task.end == math.inf
            for roots in _subsystems(dynamics) if is_length else [[cost, *self.stops]]:
                ways.append(Way(cost, tuple(roots)))
        whole = Way(task.cost, tuple(sorted({root for way in ways for root in way.roots})))
        self._clauses = [_Clause(self, *pair) for pair in enumerate(ways)]
        self._whole = self._clauses[0] if len(ways) == 1 else _Clause(self, 0, whole)

    @cached_property
    def likeliest(self) -> SmallSystem:
        """The truncation against which all else is checked."""
        return truncation(self.dynamics, self.task, _CHECKED_STATES)

    @cached_property
    def probes(self) -> Probes:
        """The states on which the rules are tried, to choose coordinates."""
        return Probes(self.dynamics, self.likeliest.states, self.rng)

    def _log_bound(self, system: SmallSystem) -> float:
        """ln of a system's value, if that is a lower bound. A stand-in's bounds nothing."""
        is_bound = system.is_true and system.is_affordable and not self.dynamics.rules.clocks
        return system.log_values()[system.starts, 0].max() if is_bound else -math.inf

    @cached_property
    def log_of_likeliest(self) -> float:
        """ln of a lower bound of the value that owes nothing to the choice of coordinates."""
        return self._log_bound(self.likeliest)

    @cached_property
    def log_bound(self) -> float:
        """The same, or that of the finest cells if it is greater."""
        finest = -math.inf if self.is_cycle else self._log_bound(joined(self.finest[0]))
        return max(self.log_of_likeliest, finest)

    @property
    def is_impossible(self) -> bool:
        """Whether the likeliest states are all that can be reached, and no cost is among them."""
        system = self.likeliest
        return system.is_true and system.is_complete and not system.cost.any()

    @cached_property
    def finest(self) -> tuple[list[SmallSystem], bool]:
        """Systems that leave out no variable, and whether they hold all the cells that matter."""
        systems = []
        share = MANY_CELLS // len(self._clauses)
        for clause in self._clauses:
            system = clause.finest(_FEW_CELLS)
            fits = system.fits(_SURE)
            if not fits and _FEW_CELLS < share < MANY_CELLS:
                system = clause.finest(share)
                fits = system.fits()
            if not fits:
                system = self._whole.finest(MANY_CELLS)
                return [system], system.fits()
            systems.append(system)
        return systems, True

    def by_causes(self) -> list[SmallSystem]:
        """Have a clause for each cause from now on, and give their systems; none if no use."""
        graph = self.graph
        ways = dict.fromkeys(
            cause
            for clause in self._clauses
            for cause in causes(self.dynamics.rules, graph, clause.way, clause.way.cost)
        )
        if len(ways) > _MOST_CAUSES:
            return []
        parts = [_Clause(self, *pair) for pair in enumerate(ways)]
        lacks = [graph.apply(Op.SUB, part.nearest, part.distance) for part in parts]
        if len(parts) <= len(self._clauses) and max(evaluate(graph, lacks, self.task.start)) <= 1:
            return []
        self._clauses = parts
        self._whole.nearest = graph.join(Op.MIN, (part.nearest for part in parts))
        return [part.finest(max(MANY_CELLS // len(parts), _FEW_CELLS)) for part in parts]

    def affordable(
        self, cells: int, fits: Callable[[SmallSystem], bool] = SmallSystem.fits
    ) -> list[int]:
        """By clause, the most groups whose system `fits` in its share of so many cells."""
        sample = self.usual.thinned(_SIZING_STATES)
        cells //= len(self._clauses)
        effort = 1 / len(self._clauses)
        counts = [0]
        for clause in self._clauses:

            @cache
            def fails(count: int, clause: _Clause = clause) -> bool:
                return not fits(clause.keeping(count, cells, sample)._replace(effort=effort))

            # Clauses are often alike, so the last one's count is tried before a bisection.
            last = counts[-1]
            most = len(clause.ranked)
            is_alike = 0 < last <= most and not fails(last) and (last == most or fails(last + 1))
            counts.append(last if is_alike else bisect_left(range(1, most + 1), True, key=fails))
        return counts[1:]

    def keeping(self, counts: list[int], cells: int, samples: list[Sample]) -> list[SmallSystem]:
        """The clauses' systems on so many groups each.

        The rest is averaged over `samples` and the usual states, or else over the likeliest.
        """
        likeliest = Sample(self.likeliest.states, self.likeliest.log_weights - UNSAMPLED)
        thinned = (x.thinned(AVERAGED // len(counts)) for x in [*samples, self.usual, likeliest])
        sample = Sample(*map(np.concatenate, zip(*thinned, strict=True)))
        cells = max(cells // len(counts), _FEW_CELLS)
        pairs = zip(self._clauses, counts, strict=True)
        return [clause.keeping(count, cells, sample) for clause, count in pairs]

    def leaves_out_little(self, counts: list[int]) -> bool:
        """Whether only weak influences are left out, if so many groups are kept by clause."""
        pairs = zip(self._clauses, counts, strict=True)
        return all(sum(x >= _WEAK for x in c.ranked.values()) <= count for c, count in pairs)

    @property
    def features(self) -> list[Node]:
        """The whole cost's distance, what bears most on it, and the sums downstream of that."""
        ranked = self._whole.coordinates(_MOST_FEATURES)[:_MOST_FEATURES]
        sums = self.dynamics.downstream([x for x in ranked if x in self.dynamics.changed])
        return list(dict.fromkeys(ranked + sums))

    def costliest(self, count: int) -> Floats:
        """The states from which most is still to be earned, of those that a path might visit."""
        system = joined(self.finest[0]).reflected()
        logs = np.where(system.is_credible, system.log_values()[:, 0], -np.inf)
        best = np.argsort(-logs, kind="stable")[:count]
        return system.states[best[logs[best] > -np.inf]]


class _Clause:
    """The small systems of one way to the cost. Those that are joined need different seeds."""

    def __init__(self, owner: Projections, seed: int, way: Way) -> None:
        self._owner = owner
        self._seed = seed
        self.way = way
        graph = owner.graph
        self._task = owner.task._replace(cost=way.cost)
        self._indices = bits(cone_of_influence(owner.dynamics.rules, graph, way.roots, way.through))
        self.distance = self.nearest = distance(graph, way.cost, owner.task.start)
        if way.through:  # while the cost is lacking, so may be its cause
            lack = graph.apply(Op.MAX, distance(graph, way.condition, owner.task.start), FALSE)
            lack = graph.where(graph.apply(Op.LT, FALSE, self.distance), lack)
            self.nearest = graph.apply(Op.ADD, self.distance, lack)

    @cached_property
    def _symmetric(self) -> list[Group]:
        """Its variables in groups that can be exchanged. A cycle must also know its start."""
        owner = self._owner
        nodes = [self.way.cost, self.nearest, *owner.stops]
        state = np.multiply(owner.task.start, owner.is_cycle)
        return owner.probes.symmetric_groups(self._indices, nodes, state)

    @cached_property
    def ranked(self) -> dict[Group, float]:
        """The groups of variables with their influence, from the greatest down."""
        owner = self._owner
        summed = filter(
            set(self._indices).issuperset, summed_groups(owner.dynamics, *self.way.roots)
        )
        read = owner.graph.reads(self.way.roots)
        direct = tuple(i for i in self._indices if owner.graph.variables[i] in read)
        groups = [*summed, *like_groups(owner.dynamics, direct), *self._symmetric]
        return owner.probes.ranked(list(dict.fromkeys(groups)), direct)

    def coordinates(self, count: int) -> list[Node]:
        """The distance, the user's guesses, and the coordinates of so many groups."""
        counts = self._owner.probes.counts(list(self.ranked)[:count])
        return [self.nearest, self.distance, *self._owner.guesses, *counts]

    def finest(self, cells: int) -> SmallSystem:
        """The system that leaves out no variable that has a bearing, though perhaps some cells."""
        dynamics = self._owner.dynamics
        coordinates = variables = [dynamics.graph.variables[i] for i in self._indices]
        low, high = dynamics.rules.limits[:, self._indices]
        if len(low) > 1 and np.log(high - low + 1).sum() > math.log(_FEW_STATES):
            coordinates = self._owner.probes.counts(self._symmetric)
        spread = [self.nearest] if self.way.through else _spread(dynamics, self._task)
        if dynamics.changed.issubset(variables):
            return explore(dynamics, self._task, coordinates, cells, spread, None, self._seed)
        return self._partial(coordinates, cells, spread, None)

    def keeping(self, count: int, cells: int, sample: Sample) -> SmallSystem:
        """The system on the distance and so many groups, averaged over `sample`."""
        return self._partial(self.coordinates(count), cells, [], sample)

    def _partial(
        self, coordinates: list[Node], cells: int, spread: list[Node], sample: Sample | None
    ) -> SmallSystem:
        """A system that cannot see when the whole state is back at the start.

        A cycle then ends in the start's cell, at one over the time that usual cycles spend there.
        """
        owner = self._owner
        task = self._task._replace(stop=owner.graph.join(Op.OR, owner.stops))
        system = explore(owner.dynamics, task, coordinates, cells, spread, sample, self._seed)
        if not owner.is_cycle:
            return system
        states, log_times = owner.usual
        key = system.key_nodes.tolist()
        [is_there] = Program(owner.graph, key)(key, states) == system.keys[system.starts]
        return system.ending(1 / np.exp(log_times)[is_there | ~is_there.any()].sum())
