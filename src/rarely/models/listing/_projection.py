"""Wei and Qi's small system, chosen by program.

The variables that bear on a clause are ranked by their influence, and as many are kept as a
budget of cells allows. A group that acts through a sum or a symmetry counts as one.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from rarely._jit import Floats
from rarely._logs import log_sum
from rarely.models.language import FALSE, Node, Op, Program, bits, cone_of_influence, evaluate
from rarely.models.listing._causes import Cause, causes
from rarely.models.listing._clauses import clauses, distance
from rarely.models.listing._coordinates import CROWD, Group, Probes, like_groups, summed_groups
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._search import Sample, SmallSystem, cell_key, explore
from rarely.models.listing._task import Task
from rarely.models.listing._values import is_affordable, joined, log_escape, log_values, reflected

_FEW_STATES = 1000  # up to which no symmetry is sought
_CHECKED_STATES = 10_000  # of the truncation that gives a lower bound
_FEW_CELLS, _MANY_CELLS = 4000, 40_000
_SURE, _FITS = 1e-6, 0.05  # the share of the value that may escape from few cells, and from many
_AVERAGED = 20_000  # states over which all clauses' systems are averaged
_MOST_FEATURES, _MOST_SUBSYSTEMS, _MOST_CAUSES = 12, 100, 256
_WEAK = 1.0  # an influence, as the change in ln of a rate
_UNSAMPLED = 10.0  # by which ln of a state's weight is less if only the search has found it


def truncation(dynamics: Dynamics, task: Task, states: int) -> SmallSystem:
    """The chain on about so many of the likeliest states.

    The search also spreads over all states of the variables that are in no crowd, if some are.
    """
    variables, spread = dynamics.graph.variables, _spread(dynamics, task)
    if crowds := {i for group in summed_groups(dynamics, []) if len(group) >= CROWD for i in group}:
        spread.append(
            cell_key(dynamics, [x for i, x in enumerate(variables) if i not in crowds], [0])
        )
    return explore(dynamics, task, variables, states, None, spread)


def _spread(dynamics: Dynamics, task: Task) -> list[Node]:
    """The distances of the clauses and of their causes, and the sums that the rules read."""
    graph = dynamics.graph
    costs = clauses(graph, task.cost)
    found = [cause.condition for x in costs for cause in causes(dynamics, Cause(x, ()), x)]
    distances = [distance(graph, x, task.start) for x in [*costs, *found[:_MOST_CAUSES]]]
    groups = summed_groups(dynamics, [task.cost, task.stop])
    return distances + [graph.join(Op.ADD, (graph.variables[i] for i in g)) for g in groups]


def _subsystems(dynamics: Dynamics) -> list[list[Node]]:
    """Sets of variables on which no others bear, and that together hold all."""
    graph, covered = dynamics.graph, 0
    cones: list[int] = []
    for i, variable in enumerate(graph.variables):
        if variable in dynamics.changed and not covered >> i & 1:
            cone = cone_of_influence(dynamics.rules, graph, [variable])
            cones = [*(other for other in cones if other & ~cone), cone]
            covered |= cone
            if len(cones) > _MOST_SUBSYSTEMS:
                return [sorted(dynamics.changed)]
    return [[graph.variables[i] for i in bits(cone)] for cone in cones or [0]]


class Projections:
    """The small systems of a task: one for each clause of its cost, or one for all."""

    def __init__(
        self, dynamics: Dynamics, task: Task, guesses: Sequence[Node], rng: np.random.Generator
    ) -> None:
        """`guesses` are coordinates of the user's."""
        self.dynamics, self.task, self.guesses, self._rng = dynamics, task, guesses, rng
        self.usual = Sample(np.array([task.start], float), np.zeros(1))  # from crude paths
        graph = dynamics.graph
        # Every variable must come back for a path to regenerate, but each bears little on that.
        self.is_cycle = graph.at(task.start) in graph.terms(Op.OR, task.stop)
        self.stops = [x for x in graph.terms(Op.OR, task.stop) if x != graph.at(task.start)]
        costs = clauses(graph, task.cost)
        self._ways = [Cause(cost, tuple(roots)) for cost in costs for roots in self._roots(cost)]
        whole = Cause(task.cost, tuple(sorted({root for way in self._ways for root in way.roots})))
        self._clauses = [_Clause(self, way, seed) for seed, way in enumerate(self._ways)]
        self._whole = self._clauses[0] if len(self._ways) == 1 else _Clause(self, whole, 0)

    def by_causes(self) -> list[SmallSystem]:
        """Have a clause for each cause from now on, and give their systems; none if no use."""
        found = [cause for way in self._ways for cause in causes(self.dynamics, way, way.cost)]
        found = list(dict.fromkeys(found))
        parts = [_Clause(self, cause, seed) for seed, cause in enumerate(found[:_MOST_CAUSES])]
        graph, start = self.dynamics.graph, self.task.start
        lacks = evaluate(graph, [graph.apply(Op.SUB, x.nearest, x.distance) for x in parts], start)
        is_news = len(found) > len(self._ways) or max(lacks) > 1
        if len(found) > _MOST_CAUSES or not is_news:
            return []
        self._clauses = parts
        self._whole.nearest = graph.join(Op.MIN, (part.nearest for part in parts))
        cells = max(_MANY_CELLS // len(found), _FEW_CELLS)
        return [clause.finest(cells) for clause in self._clauses]

    def _roots(self, cost: Node) -> list[list[Node]]:
        """What the systems of a clause must follow. Any part may make an open-ended path long."""
        if cost in self.dynamics.graph.values and self.task.end == math.inf:
            return _subsystems(self.dynamics)
        return [[cost, *self.stops]]

    @cached_property
    def likeliest(self) -> SmallSystem:
        return truncation(self.dynamics, self.task, _CHECKED_STATES)

    @cached_property
    def probes(self) -> Probes:
        return Probes(self.dynamics, self.likeliest.sample.states, self._rng)

    @cached_property
    def log_bound(self) -> float:
        """ln of a lower bound of the value: from the likeliest states, or from the finest cells.

        The first owes nothing to the choice of coordinates.
        """
        systems = [self.likeliest, *([] if self.is_cycle else [joined(self.finest[0])])]
        solvable = (x for x in systems if x.is_true and is_affordable(x, self.task))
        logs = (log_values(x, self.task)[x.starts, 0].max() for x in solvable)
        return max(logs, default=-math.inf)

    @property
    def is_impossible(self) -> bool:
        """Whether the likeliest states are all that can be reached, and no cost is among them."""
        system = self.likeliest
        return system.is_true and system.is_complete and not system.cost.any()

    def fits(self, system: SmallSystem, share: float = _FITS) -> bool:
        """Whether paths that leave the cells add only this share, were they as good as the best."""
        escape = log_escape(system, self.task) if is_affordable(system, self.task) else 0.0
        if not -math.inf < escape < math.log(share):
            return escape == -math.inf
        logs = log_values(system, self.task)
        return bool(escape + logs.max() < log_sum(logs[system.starts, 0]) + math.log(share))

    @cached_property
    def finest(self) -> tuple[list[SmallSystem], bool]:
        """Systems that leave out no variable, and whether they hold all the cells that matter."""
        systems, share = [], _MANY_CELLS // len(self._clauses)
        for clause in self._clauses:
            system = clause.finest(_FEW_CELLS)
            fits = self.fits(system, _SURE)
            if not fits and _FEW_CELLS < share < _MANY_CELLS:
                system = clause.finest(share)
                fits = self.fits(system)
            if not fits:
                system = self._whole.finest(_MANY_CELLS)
                return [system], self.fits(system)
            systems.append(system)
        return systems, True

    def _sample(self, others: Sequence[Sample]) -> Sample:
        """States to average over: the `others`, the usual ones, and the likeliest where none is."""
        states, log_weights = self.likeliest.sample
        samples = [*others, self.usual, Sample(states, log_weights - _UNSAMPLED)]
        thinned = (sample.thinned(_AVERAGED // len(self._clauses)) for sample in samples)
        return Sample(*map(np.concatenate, zip(*thinned, strict=True)))

    def affordable(self, cells: int, fits: Callable[[SmallSystem], bool]) -> list[int]:
        """By clause, the most groups whose system `fits` in its share of so many cells."""
        sample, counts = self.usual.thinned(_AVERAGED // 20), []
        for clause in self._clauses:
            low, high = 0, len(clause.ranked)
            while low < high:
                middle = (low + high + 1) // 2
                system = clause.keeping(middle, cells // len(self._clauses), sample)
                low, high = (middle, high) if fits(system) else (low, middle - 1)
            counts.append(low)
        return counts

    def keeping(
        self, counts: Sequence[int], cells: int, samples: Sequence[Sample] = ()
    ) -> list[SmallSystem]:
        """The clauses' systems on so many groups each. The rest is averaged, over `samples` too."""
        sample, cells = self._sample(samples), max(cells // len(counts), _FEW_CELLS)
        pairs = zip(self._clauses, counts, strict=True)
        return [clause.keeping(count, cells, sample) for clause, count in pairs]

    @property
    def features(self) -> list[Node]:
        """The whole cost's distance, what bears most on it, and the sums downstream of that."""
        ranked = self._whole.coordinates(_MOST_FEATURES)[:_MOST_FEATURES]
        sums = self.dynamics.downstream([x for x in ranked if x in self.dynamics.changed])
        return list(dict.fromkeys([*ranked, *sums]))

    def leaves_out_little(self, counts: Sequence[int]) -> bool:
        """Whether only weak influences are left out, if so many groups are kept by clause."""
        left = (list(c.ranked.values())[k:] for c, k in zip(self._clauses, counts, strict=True))
        return max(chain.from_iterable(left), default=0) < _WEAK

    def costliest(self, count: int) -> Floats:
        """The states from which most is still to be earned, of those that a path might visit."""
        system = reflected(joined(self.finest[0]))
        logs = np.where(system.is_credible, log_values(system, self.task)[:, 0], -np.inf)
        return system.sample.states[
            np.argsort(-logs, kind="stable")[: min(count, np.isfinite(logs).sum())]
        ]


class _Clause:
    """The small systems of one term of the cost. Those that are joined need different seeds."""

    def __init__(self, owner: Projections, way: Cause, seed: int) -> None:
        self._owner, self._dynamics, self._seed = owner, owner.dynamics, seed
        self._task = task = owner.task._replace(cost=way.cost)
        rules, graph = self._dynamics.rules, self._dynamics.graph
        self._roots, self._is_cause = way.roots, bool(way.through)
        self._variables = bits(cone_of_influence(rules, graph, way.roots, way.through))
        self.distance = self.nearest = distance(graph, way.cost, task.start)
        if way.through:  # while the cost is lacking, so may be its cause
            lack = graph.apply(Op.MAX, distance(graph, way.condition, task.start), FALSE)
            lack = graph.where(graph.apply(Op.LT, FALSE, self.distance), lack)
            self.nearest = graph.apply(Op.ADD, self.distance, lack)

    @cached_property
    def _symmetric(self) -> list[Group]:
        owner, task = self._owner, self._task
        nodes = [task.cost, self.nearest, *owner.stops]
        state = np.multiply(task.start, owner.is_cycle)
        return owner.probes.symmetric_groups(self._variables, nodes, state.tolist())

    @cached_property
    def ranked(self) -> dict[Group, float]:
        """The groups of variables with their influence, from the greatest down."""
        graph, probes = self._dynamics.graph, self._owner.probes
        summed = filter(set(self._variables).issuperset, summed_groups(self._dynamics, self._roots))
        read = graph.reads(self._roots)
        direct = tuple(i for i in self._variables if graph.variables[i] in read)
        groups = list(
            dict.fromkeys([*summed, *like_groups(self._dynamics, direct), *self._symmetric])
        )
        return probes.ranked(groups, direct)

    def coordinates(self, count: int) -> list[Node]:
        """The distance, the user's guesses, and the coordinates of so many groups."""
        counts = map(self._owner.probes.counts, list(self.ranked)[:count])
        return [self.nearest, self.distance, *self._owner.guesses, *chain.from_iterable(counts)]

    def finest(self, cells: int) -> SmallSystem:
        """The system that leaves out no variable that has a bearing, though perhaps some cells."""
        dynamics, task, owner = self._dynamics, self._task, self._owner
        coordinates = [dynamics.graph.variables[i] for i in self._variables]
        low, high = dynamics.rules.limits[:, self._variables]
        if len(low) > 1 and np.log(high - low + 1).sum() > math.log(_FEW_STATES):
            coordinates = [x for group in self._symmetric for x in owner.probes.counts(group)]
        spread = [self.nearest] if self._is_cause else _spread(dynamics, task)
        if dynamics.changed.issubset(dynamics.graph.variables[i] for i in self._variables):
            return explore(dynamics, task, coordinates, cells, None, spread, self._seed)
        return self._partial(coordinates, cells, None, spread)

    def keeping(self, count: int, cells: int, sample: Sample) -> SmallSystem:
        """The system on the distance and so many groups, averaged over `sample`."""
        return self._partial(self.coordinates(count), cells, sample, ())

    def _partial(
        self, coordinates: Sequence[Node], cells: int, sample: Sample | None, spread: Sequence[Node]
    ) -> SmallSystem:
        """A system that cannot see when the whole state is back at the start.

        A cycle then ends in the start's cell, at one over the time that usual cycles spend there.
        """
        dynamics, owner, graph = self._dynamics, self._owner, self._dynamics.graph
        task = self._task._replace(stop=graph.join(Op.OR, owner.stops))
        system = explore(dynamics, task, coordinates, cells, sample, spread, self._seed)
        if not owner.is_cycle:
            return system
        [key], [start] = system.key_nodes.tolist(), system.starts
        states, log_times = owner.usual
        is_there = Program(graph, [key])([key], states)[0] == system.keys[start]
        return system._replace(
            source=np.append(system.source, start),
            target=np.append(system.target, start),
            rate=np.append(system.rate, 1 / np.exp(log_times)[is_there | ~is_there.any()].sum()),
            lost=np.vstack([system.lost, [True, True]]),
            continuous=True,
        )
