"""A Markov stand-in for a model with clocks, by the method of phases (Cox, 1955).

A clock's ages are cut into phases, and a new variable tells which it is in. The stand-in leaves a
phase at a constant rate, and fires there as often as the law does. Its small systems then know
what an old clock is worth. Paths follow the true laws, so this costs time and never adds a bias.

Many clocks of one law share a variable for the oldest, and the others are taken to be younger. Many
that run from the start share the phases of the mission's own time.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from rarely._jit import Floats, Ints
from rarely.models.language import (
    FALSE,
    TRUE,
    Action,
    Branch,
    Command,
    Delay,
    Graph,
    Node,
    Op,
    Rules,
    Variable,
    evaluate,
)
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._task import Reward, Task

_FEW = 4  # clocks of one law, up to which each has a variable of its own
_FEW_LIVES = 2  # the same for those that age together from the start of a mission
_EPOCHS = np.r_[0, 4.0 ** np.arange(-9, 0), 0.5, 0.75, 1]  # of a mission; infant mortality is early
_LEVELS = np.arange(0, 100, 0.7)  # of the cumulative hazard: each phase halves a heavy tail
_EVEN = 3  # the level up to which the coarsest phases keep to those steps; then they grow
_BODY = 3.5  # the level by which a light-tailed law has all but ended
_HEAVY = 1.2  # times the mean: a mean residual life that an exponential tail would not show
_REFINEMENT = 4  # of the phases, since the error of an Erlang law falls only as one over them
_LOOKS = 4  # in that time, at which a path's change of measure is renewed
_PAST = 1 + 1e-6  # times an edge, so that clocks which are due on it are still in their phase
_MIDDLES = np.arange(0.5, 8) / 8  # of a phase, for the mean time in it
_AT_ONCE = 30  # times the other rates, for a delay of zero


class Phases(Dynamics):
    """The stand-in's moves. Its last action holds those that are no rates of the model.

    Attributes:
        task: The task on the stand-in, where what clocks earn is a running cost.
        is_fresh: The condition that no clock has aged, so that the model regenerates.
        edges: By variable of phases, the ages between them. The first is the mission's time.
        strides: Likewise, how many phases may pass under one change of measure.
        rows: By clock, its variable among those; its move if it is the oldest there, and if not.
    """

    def __init__(self, rules: Rules, graph: Graph, task: Task, count: int = 1) -> None:
        """The body of a law gets `count` phases. With one, a light tail is exponential."""
        self._given = rules, graph, task
        self.count = count
        self.graph = graph = graph.branch()
        self.clocks = clocks = rules.clocks
        atoms = [c.delay.mean for c in clocks if not c.delay.law or c.delay.law.discrete]
        self.longest_atom = max(atoms, default=0)
        self.edges: list[Floats] = []
        self.strides: list[int] = []
        self.rows = np.zeros((len(clocks), 3), int)
        self._hidden: list[Variable] = []
        self._timed: list[Command] = []
        self._advances: list[Command] = []
        self._resets: dict[Node, Node] = {}  # by variable of phases, whether any of its clocks runs
        plain = [command for command in rules.commands if not command.delay]
        guards = [clock.guard for clock in clocks]
        initial = np.flatnonzero(evaluate(graph, guards, rules.start))
        self._add_clocks(initial, plain, task.end)

        # With a clock that always runs, the model regenerates only where all have just started.
        self.is_fresh = graph.negation(graph.join(Op.OR, guards))
        aged = None
        if task.end == math.inf and task.reward != Reward.HIT and 0 < len(initial) <= _FEW:
            aged = self._variable(1, any(clocks[j].delay.head_start for j in initial))
            self.is_fresh = graph.negation(aged)
        timed = [self._extended(command, aged) for command in self._timed]
        actions = [
            Action("", [[self._extended(command, aged) for command in plain]]),
            Action("timed", [timed + self._advances]),
        ]
        rules = replace(rules, variables=[*rules.variables, *self._hidden], actions=actions)
        flows = (graph.where(c.guard, c.branches[0].rate) for c in timed)
        earned = (
            graph.apply(Op.JOINT, x, c.earns) for x, c in zip(flows, timed, strict=True) if c.earns
        )
        self._running_cost = task.cost
        self.task = task._replace(start=rules.start, cost=graph.sum([task.cost, *earned]))
        super().__init__(rules, graph)

    def finer(self, task: Task) -> tuple["Phases", Task]:
        """The stand-in with more phases, and one of this one's tasks on it."""
        other = Phases(*self._given, _REFINEMENT * self.count)
        cost, stop = other.graph.adopter(self.graph)([task.cost, task.stop])
        cost = other.task.cost if task.cost == self.task.cost else cost
        return other, task._replace(cost=cost, stop=stop)

    def outputs(self, task: Task) -> list[Node]:
        """Before the last come the clocks' guards, and then what they earn."""
        graph = self.graph
        is_paid = task.reward == Reward.RUNNING and task.cost == self.task.cost
        earnings = [graph.where(c.guard, c.earns * is_paid) for c in self.clocks]
        least = graph.join(
            Op.MIN, earnings
        )  # which is reported in place of the cost if it is wrong
        cost = self._running_cost if is_paid else task.cost
        cost = graph.where(graph.apply(Op.LT, least, FALSE), least, cost)
        return [cost, task.stop, *(clock.guard for clock in self.clocks), *earnings, task.cost]

    def _add_clocks(self, initial: Ints, plain: list[Command], end: float) -> None:
        """The phases and moves of each law's clocks, of which the `initial` run from the start."""
        graph = self.graph
        lives = {j for j in initial if self.clocks[j].delay.law}
        if len(lives) <= (_FEW_LIVES if end < math.inf else _FEW):
            lives = set()
        by_law = defaultdict(list)
        for j, clock in enumerate(self.clocks):
            by_law[clock.delay].append(j)
        epochs = np.array([0, math.inf])
        if lives and end < math.inf:
            epochs = _PAST * end * _EPOCHS
        epoch = self._phase(TRUE, epochs, 1 / np.diff(epochs))
        for delay, members in by_law.items():
            if not delay.age(_BODY):
                rates = [graph.where(c.guard, c.branches[0].rate) for c in plain]
                rates.append(graph.number(sum(1 / x.mean for x in by_law if x.mean) or 1))
                self._fire(members, graph.apply(Op.MUL, graph.number(_AT_ONCE), graph.sum(rates)))
            elif lives.intersection(members):
                # Those that have fired are taken to have forgotten when, as all have in the end.
                fired = np.maximum(-np.expm1(-delay.hazard(epochs)), end == math.inf)
                hazards = np.diff(fired) / np.diff(epochs) + fired[:-1] / delay.mean
                self._fire(members, self._lookup(hazards, epoch))
            else:
                for group in [members] if len(members) > _FEW else [[j] for j in members]:
                    self._coxian(group, delay, end)

    def _variable(self, high: int, start: int = 0) -> Node:
        """A new variable. It has no name, so messages leave it out."""
        self._hidden.append(Variable("", 0, high, start))
        return self.graph.variable()

    def _lookup(self, values: Floats, phase: Node) -> Node:
        """The expression of `values[phase]`."""
        graph = self.graph
        if values[0] and not np.ptp(values):  # a constant 0 would drop the move
            return graph.number(values[0])
        place = graph.apply(Op.ADD, phase, graph.number(len(graph.table)))
        graph.table = np.append(graph.table, values)
        return graph.apply(Op.LOOKUP, place)

    def _phase(self, runs: Node, edges: Floats, rates: Floats, stride: int = 1) -> Node:
        """A variable for the phases between `edges`, which advances at `rates` while `runs`."""
        graph = self.graph
        phase = self._variable(len(rates) - 1)
        self.edges.append(edges[1:-1])
        self.strides.append(stride)
        rate = self._lookup(np.append(rates[:-1], 0), phase)
        branch = Branch("", TRUE, rate, {phase: graph.apply(Op.ADD, phase, TRUE)})
        self._advances.append(Command("", runs if len(rates) > 1 else FALSE, [branch]))
        return phase

    def _fire(self, members: list[int], rate: Node, restart: Any = ()) -> None:
        """Add a move for each of these clocks. A clock's first move is that of the oldest."""
        for j in members:
            rule, _, _, update, place = self.clocks[j].branches[0]
            branch = Branch(rule, TRUE, rate, update | dict(restart), place)
            self.rows[j, 1 + (self.rows[j, 0] > 0 and not restart) :] = len(self._timed)
            self._timed.append(self.clocks[j]._replace(branches=[branch]))

    def _coxian(self, members: list[int], delay: Delay, end: float) -> None:
        """Phases for the oldest of some clocks, with the law's chances and mean times."""
        graph = self.graph
        edges, stride = _edges(delay, end, self.count)
        edges = edges * (_PAST if delay.law else 1)
        hazards = np.append(0, delay.hazard(edges[1:]))
        inside = delay.hazard(edges[:-1, None] + np.outer(np.diff(edges), _MIDDLES))
        stays = np.diff(edges) * np.exp(hazards[:-1, None] - inside).mean(axis=1)
        guards = [self.clocks[j].guard for j in members]
        runs = graph.join(Op.OR, guards)
        self.rows[members, 0] = len(self.edges)
        phase = self._phase(runs, edges, np.exp(-np.diff(hazards)) / stays, stride)
        self._resets[phase] = runs
        rate = self._lookup(-np.expm1(-np.diff(hazards)) / stays, phase)
        if len(members) == 1:
            return self._fire(members, rate, {phase: FALSE})
        # The others' ages are spread below the oldest's. So is the next oldest, in a light tail.
        share = graph.apply(Op.DIV, TRUE, graph.apply(Op.MAX, graph.sum(guards), TRUE))
        rest = graph.apply(Op.SUB, TRUE, share)
        younger = graph.apply(Op.ADD, graph.apply(Op.MUL, phase, rest), graph.number(0.5))
        younger = graph.apply(Op.FLOOR, younger) if len(stays) == self.count else FALSE
        self._fire(members, graph.apply(Op.MUL, rate, share), {phase: younger})
        rates = -np.expm1(-hazards[1:]) / np.cumsum(np.exp(-hazards[:-1]) * stays)
        return self._fire(members, graph.apply(Op.MUL, self._lookup(rates, phase), rest))

    def _extended(self, command: Command, aged: Node | None) -> Command:
        """`command`, which also resets the phases of the clocks that it drops, and sets `aged`."""
        graph = self.graph
        [branch] = command.branches
        update = dict(branch.update)
        others = [clock.guard for clock in self.clocks if aged and clock.rule != command.rule]
        [after] = graph.after([*self._resets.values(), *others], [update])
        for phase, runs in self._resets.items():
            if runs in after:
                update[phase] = graph.where(after[runs], update.get(phase, phase))
        if aged:
            update[aged] = graph.join(
                Op.OR, (graph.apply(Op.AND, x, after.get(x, x)) for x in others)
            )
        return command._replace(branches=[branch._replace(update=update)])


def _edges(delay: Delay, end: float, count: int) -> tuple[Floats, int]:
    """The ages at which phases begin and end, and how many may pass under one change of measure."""
    if delay.law and delay.hazard(end) < 1:  # it mostly outlives the mission
        return end * np.union1d(_EPOCHS, np.linspace(0, 1, count + 1)), 1
    body = np.linspace(0, delay.age(_BODY), count + 1)
    if np.diff(delay.age(_LEVELS[1:])).max() > _HEAVY * _LEVELS[1] * delay.mean:
        even = _EVEN * count
        levels = even * np.sinh(_LEVELS[even * np.arcsinh(_LEVELS[-1] / even) > _LEVELS] / even)
        return np.union1d(body[:-1], delay.age(levels[1:])), 1
    return body, math.ceil(count / _LOOKS)
