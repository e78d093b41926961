"""The one form of a model, whether it was written in Python or in the PRISM language.

An action moves several parts at once. Each part takes one branch of one of its enabled commands,
and the rates of those branches multiply. In discrete time they are then divided by their sum over
all actions, which is how PRISM picks evenly among the enabled commands.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarely._jit import Floats, Ints
from rarely.models.language._graph import FALSE, TRUE, Graph, Node
from rarely.models.language._machine import Op
from rarely.models.language._program import evaluate

UNBOUNDED = (-(2**31), 2**31 - 1)  # as in PRISM
_ROUNDING = 1e-5  # by which probabilities may miss 1, as in PRISM


class Variable(NamedTuple):
    name: str
    low: int
    high: int
    start: int
    boolean: bool = False


class Branch(NamedTuple):
    rule: str  # how errors name it
    guard: Node
    rate: Node
    update: Mapping[Node, Node]  # from variables to their new values


class Command(NamedTuple):
    rule: str
    guard: Node
    branches: Sequence[Branch]


class Action(NamedTuple):
    name: str
    parts: Sequence[Sequence[Command]]


class Reward(NamedTuple):
    action: str | None  # None for a reward on states
    value: Node


class Move(NamedTuple):
    """A branch as the kernels take it: its rate is 0 where disabled, and NaN where it is wrong."""

    rate: Node
    update: Mapping[Node, Node]
    guard: Node  # that it is enabled, with a rate other than 0


@dataclass(frozen=True)
class Rules:
    continuous: bool
    variables: Sequence[Variable]
    actions: Sequence[Action]
    rewards: Sequence[tuple[str, Sequence[Reward]]] = ()

    @property
    def start(self) -> list[int]:
        return [variable.start for variable in self.variables]

    @property
    def limits(self) -> Floats:
        """A row of the variables' least values, and one of their greatest."""
        return np.array([(v.low, v.high) for v in self.variables], float).reshape(-1, 2).T.copy()

    @property
    def commands(self) -> list[Command]:
        return [command for _, parts in self.actions for part in parts for command in part]

    @property
    def expressions(self) -> list[Node]:
        """All guards, rates and new values."""
        nodes = []
        for command in self.commands:
            nodes.append(command.guard)
            for branch in command.branches:
                nodes += [branch.guard, branch.rate, *branch.update.values()]
        return nodes

    def moves(self, graph: Graph) -> list[list[list[Move]]]:
        """The moves of each part of each action."""
        is_alone = len(self.commands) == 1
        return [
            [
                [m for command in part for m in self._moves(graph, command, is_alone)]
                for part in parts
            ]
            for _, parts in self.actions
        ]

    def _moves(self, graph: Graph, command: Command, is_alone: bool) -> Iterator[Move]:
        wrong = graph.number(math.nan)
        total = TRUE
        if not self.continuous:
            rates = (graph.where(branch.guard, branch.rate) for branch in command.branches)
            total = graph.join(Op.ADD, rates)
            miss = graph.magnitude(graph.apply(Op.SUB, total, TRUE))
            is_right = graph.apply(Op.LE, miss, graph.number(_ROUNDING))
            total = graph.where(is_right, total, wrong)
            if is_alone:  # a step is scaled anyway, and this way a move touches fewer rates
                total = TRUE
                yield Move(
                    graph.where(command.guard, graph.where(is_right, FALSE, wrong)), {}, TRUE
                )
        for _, guard, rate, update in command.branches:
            guard = graph.apply(Op.AND, command.guard, guard)
            enabled = graph.apply(Op.AND, guard, graph.apply(Op.NE, rate, FALSE))
            rate = graph.apply(Op.DIV, rate, total)
            rate = graph.where(graph.apply(Op.LE, FALSE, rate), rate, wrong)
            rate = graph.where(guard, rate)
            if rate != FALSE:
                yield Move(rate, {old: new for old, new in update.items() if old != new}, enabled)

    def action_rates(self, graph: Graph) -> list[Node]:
        """The total rate of each action; in discrete time, the number of ways to take it."""
        return [
            graph.join(Op.JOINT, (graph.join(Op.ADD, (m.rate for m in part)) for part in parts))
            for parts in self.moves(graph)
        ]

    def deadlock(self, graph: Graph) -> Node:
        return graph.apply(Op.EQ, graph.join(Op.ADD, self.action_rates(graph)), FALSE)

    def cost(self, graph: Graph, rewards: Sequence[Reward]) -> Node:
        """What a state earns on average in a unit of time, from itself and from its actions."""
        terms = [value for action, value in rewards if action is None]
        if len(terms) < len(rewards):
            rates = self.action_rates(graph)
            flow = graph.join(
                Op.ADD,
                (
                    graph.apply(Op.JOINT, rate, value)
                    for action, rate in zip(self.actions, rates, strict=True)
                    for name, value in rewards
                    if name == action.name
                ),
            )
            ways = TRUE if self.continuous else graph.join(Op.ADD, rates)
            terms.append(graph.apply(Op.DIV, flow, graph.where(ways, ways, TRUE)))
        return graph.join(Op.ADD, terms)

    def show(self, state: Sequence[float]) -> str:
        pairs = zip(self.variables, state, strict=True)
        return (
            "(" + ", ".join(f"{v.name}={bool(x) if v.boolean else int(x)}" for v, x in pairs) + ")"
        )

    def fault(self, graph: Graph, state: Sequence[float]) -> ValueError:
        """What is wrong with the rules in `state`, where a kernel has found that something is."""
        nodes = self.expressions
        value = dict(zip(nodes, evaluate(graph, nodes, state), strict=True))
        for _, parts in self.actions:
            enabled = [[command for command in part if value[command.guard]] for part in parts]
            for command in (command for part in enabled for command in part if all(enabled)):
                if complaint := self._complaint(graph, command, value):
                    return ValueError(f"{complaint}, in the state {self.show(state)}")
        return ValueError(f"the rates pass the range of a float in the state {self.show(state)}")

    def _complaint(self, graph: Graph, command: Command, value: Mapping[Node, float]) -> str:
        branches = [branch for branch in command.branches if value[branch.guard]]
        for rule, _, rate, update in branches:
            if not 0 <= value[rate] < math.inf:
                kind = "rate" if self.continuous else "probability"
                return f"{rule} has a {kind} of {value[rate]:g}"
            for old, new in update.items() if value[rate] else ():
                name, low, high, *_ = self.variables[graph.variables.index(old)]
                if not low <= value[new] <= high:
                    return (
                        f"{rule} sets {name} to {value[new]:.15g}, outside its range {low}..{high}"
                    )
                if value[new] % 1:
                    return f"{rule} sets {name} to {value[new]:.15g}, which is no whole number"
        total = sum(value[branch.rate] for branch in branches)
        if not self.continuous and abs(total - 1) > _ROUNDING:
            rules = ", ".join(dict.fromkeys(branch.rule for branch in branches))
            return f"the probabilities of {rules} sum to {total:.10g} and not to 1"
        return ""


def offsets(runs: Iterable[Sized]) -> Ints:
    """Where each run begins when they are laid end to end, and where the last one ends."""
    return np.cumsum([0, *map(len, runs)], dtype=np.int64)
