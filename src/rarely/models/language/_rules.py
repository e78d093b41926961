"""Guarded commands: the one form of a model, whether it was written in Python or read from a file.

They mean what they do in PRISM (Kwiatkowska, Norman and Parker, CAV 2011).

An action moves several parts at once. Each part takes one branch of one of its enabled commands,
and the rates of those branches multiply. In discrete time they are then divided by their sum over
all actions, which is how PRISM picks evenly among the enabled commands.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from rarely._jit import Floats, Ints
from rarely.models.language._delays import Delay
from rarely.models.language._graph import FALSE, TRUE, Graph, Node
from rarely.models.language._machine import Op
from rarely.models.language._program import evaluate

UNBOUNDED = (-(2**31), 2**31 - 1)  # as in PRISM
_UNDEFINED = "hinges on NaN, as from 0/0 or mod(x, 0)"
_ROUNDING = 1e-5  # by which probabilities may miss 1, as in PRISM


class Variable(NamedTuple):
    """A whole number from `low` to `high`, or a boolean as 0 or 1."""

    name: str
    low: int
    high: int
    start: int
    boolean: bool = False


class Branch(NamedTuple):
    """One outcome of a command."""

    rule: str  # how errors name it
    guard: Node
    rate: Node
    update: Mapping[Node, Node]  # from variables to their new values
    place: Any = None  # its own name: the key of an event, or where it stands in a file


class Command(NamedTuple):
    """Branches under one guard. In discrete time their probabilities sum to 1.

    One with a `delay` is a *clock*. It has one branch, whose guard and rate are 1.
    """

    rule: str
    guard: Node
    branches: Sequence[Branch]
    delay: Delay | None = None
    earns: Node = FALSE  # by a clock, each time that it fires


class Action(NamedTuple):
    """Synchronised commands, with a part for each module."""

    name: str
    parts: Sequence[Sequence[Command]]

    @property
    def commands(self) -> list[Command]:
        return list(chain(*self.parts))


class Reward(NamedTuple):
    """What an action earns each time, or a state in a unit of time."""

    action: str | None  # or the rule of an event; None for a reward on states
    value: Node


class Move(NamedTuple):
    """A branch as the kernels take it: its rate is 0 where disabled, and NaN where it is wrong."""

    rate: Node
    update: Mapping[Node, Node]
    guard: Node  # that it is enabled, with a rate other than 0
    place: Any = None  # of its branch


@dataclass(frozen=True)
class Rules:
    """A model, whose expressions are nodes of a `Graph`."""

    continuous: bool
    variables: Sequence[Variable]
    actions: Sequence[Action]
    rewards: Sequence[tuple[str, Sequence[Reward]]] = ()
    # A time just after a periodic clock has fired, and the period of all such clocks.
    period: tuple[float, float] = (0, 0)
    paid: Sequence[Reward] = ()  # the rewards of actions and events that a question asks about

    @property
    def start(self) -> list[int]:
        return [variable.start for variable in self.variables]

    @property
    def limits(self) -> Floats:
        """A row of the variables' least values, and one of their greatest."""
        return np.array([(v.low, v.high) for v in self.variables], float).reshape(-1, 2).T.copy()

    @property
    def commands(self) -> list[Command]:
        return [command for action in self.actions for command in action.commands]

    @property
    def clocks(self) -> list[Any]:
        """The commands with a delay, in the order in which they fire if due at once."""
        return [command for command in self.commands if command.delay]

    @property
    def expressions(self) -> list[Node]:
        """All guards, rates and new values."""
        nodes = []
        for command in self.commands:
            nodes.append(command.guard)
            for _, guard, rate, update, _ in command.branches:
                nodes += [guard, rate, *update.values()]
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

    def halted(self, graph: Graph, condition: Node) -> "Rules":
        """The rules under which nothing happens where `condition` holds."""
        unless = partial(graph.apply, Op.AND, graph.negation(condition))
        return self.mapped(lambda command: command._replace(guard=unless(command.guard)))

    def mapped(self, change: Callable[[Command], Command]) -> "Rules":
        """The rules with this change to each command."""
        actions = [Action(a, [list(map(change, x)) for x in parts]) for a, parts in self.actions]
        return replace(self, actions=actions)

    def earning(self, rewards: Sequence[Reward]) -> "Rules":
        """The rules whose clocks earn their part of `rewards`, which `cost` leaves out."""
        values = dict(rewards)
        rules = replace(self, paid=[reward for reward in rewards if reward.action is not None])
        return rules.mapped(lambda c: c._replace(earns=values.get(c.rule, FALSE)) if c.delay else c)

    def flagged(self, graph: Graph, flag: Node, if_changed: bool = False) -> "Rules":
        """The rules with one more variable, which every action sets; or only if it changes any."""

        def setting(command: Command) -> Command:
            branches = []
            for branch in command.branches:
                changes = (graph.apply(Op.NE, *change) for change in branch.update.items())
                value = graph.join(Op.OR, [flag, *changes]) if if_changed else TRUE
                branches.append(branch._replace(update={**branch.update, flag: value}))
            return command._replace(branches=branches)

        actions = [Action(a, [list(map(setting, one)), *rest]) for a, (one, *rest) in self.actions]
        variables = [*self.variables, Variable("moved", 0, 1, 0, boolean=True)]
        return replace(self, variables=variables, actions=actions)

    def _moves(self, graph: Graph, command: Command, is_alone: bool) -> Iterator[Move]:
        """The moves of a command, which may be the only one of the model."""
        wrong = graph.number(math.nan)
        total = TRUE
        if not self.continuous:
            total = graph.sum(graph.where(branch.guard, branch.rate) for branch in command.branches)
            miss = graph.magnitude(graph.apply(Op.SUB, total, TRUE))
            is_right = graph.apply(Op.LE, miss, graph.number(_ROUNDING))
            total = graph.where(is_right, total, wrong)
            if is_alone:  # a step is scaled anyway, and this way a move touches fewer rates
                total = TRUE
                yield Move(
                    graph.where(command.guard, graph.where(is_right, FALSE, wrong)), {}, TRUE
                )
        for _, guard, rate, update, place in command.branches:
            guard = graph.apply(Op.AND, command.guard, guard)
            enabled = graph.apply(Op.AND, guard, graph.apply(Op.NE, rate, FALSE))
            rate = graph.apply(Op.DIV, rate, total)
            rate = graph.where(graph.apply(Op.LE, FALSE, rate), rate, wrong)
            rate = graph.where(guard, rate)
            if rate != FALSE:
                yield Move(
                    rate, {old: new for old, new in update.items() if old != new}, enabled, place
                )

    def _action_rates(self, graph: Graph) -> dict[str, Node]:
        """The total rate of each action; in discrete time, the number of ways to take it."""
        return {
            name: graph.join(Op.JOINT, (graph.sum(move.rate for move in part) for part in parts))
            for (name, _), parts in zip(self.actions, self.moves(graph), strict=True)
        }

    def deadlock(self, graph: Graph) -> Node:
        """The condition that no action can be taken."""
        return graph.apply(Op.EQ, graph.sum(self._action_rates(graph).values()), FALSE)

    def at_rest(self, graph: Graph) -> Node:
        """The condition that no action can change the state."""
        changes = (
            graph.apply(Op.AND, move.guard, graph.apply(Op.NE, *change))
            for move in chain(*chain(*self.moves(graph)))
            for change in move.update.items()
        )
        return graph.apply(Op.OR, self.deadlock(graph), graph.negation(graph.join(Op.OR, changes)))

    def cost(self, graph: Graph, rewards: Sequence[Reward]) -> Node:
        """What a state earns on average in a unit of time, from itself and from its actions."""
        terms = [value for action, value in rewards if action is None]
        if len(terms) < len(rewards):
            rates = self._action_rates(graph)
            ways = TRUE if self.continuous else graph.sum(rates.values())
            paid = dict(rewards)
            events = (b for c in self.commands if not c.delay for b in c.branches)
            rates |= {b.rule: graph.where(b.guard, b.rate) for b in events if b.rule in paid}
            flow = graph.sum(graph.apply(Op.JOINT, rates[a], x) for a, x in rewards if a in rates)
            terms.append(graph.apply(Op.DIV, flow, graph.where(ways, ways, TRUE)))
        return graph.sum(terms)

    def show(self, state: Sequence[float]) -> str:
        """A state as messages give it."""
        pairs = zip(self.variables, state, strict=True)
        values = ", ".join(
            f"{v.name}={bool(x) if v.boolean else int(x)}" for v, x in pairs if v.name
        )
        return f"({values})"

    def fault(self, graph: Graph, state: Sequence[float]) -> ValueError:
        """What is wrong with the rules in `state`, where a kernel has found that something is."""
        nodes = self.expressions
        value = dict(zip(nodes, evaluate(graph, nodes, state), strict=True))
        for _, parts in self.actions:
            enabled = [[command for command in part if value[command.guard]] for part in parts]
            for command in chain(*enabled) if all(enabled) else ():
                for complaint in self._complaints(graph, command, value):
                    return ValueError(f"{complaint}, in the state {self.show(state)}")
        return ValueError(f"the rates pass the range of a float in the state {self.show(state)}")

    def _complaints(
        self, graph: Graph, command: Command, value: dict[Node, float]
    ) -> Iterator[str]:
        """What is wrong with an enabled command, whose expressions have these values."""
        branches = [branch for branch in command.branches if value[branch.guard]]
        for rule, guard, rate, update, _ in branches:
            if math.isnan(value[command.guard if guard == TRUE else guard]):
                yield f"the guard of {rule} {_UNDEFINED}"
            if not 0 <= value[rate] < math.inf:
                kind = "rate" if self.continuous else "probability"
                yield f"{rule} has a {kind} of {value[rate]:g}"
            for old, new in update.items() if value[rate] or command.delay else ():
                name, low, high, *_ = self.variables[graph.variables.index(old)]
                setting = f"{rule} sets {name} to {value[new]:.15g}"
                if not low <= value[new] <= high:
                    yield f"{setting}, outside its range {low}..{high}"
                if value[new] % 1:
                    yield f"{setting}, which is no whole number"
        total = sum(value[branch.rate] for branch in branches)
        if not self.continuous and abs(total - 1) > _ROUNDING:
            rules = ", ".join(dict.fromkeys(branch.rule for branch in branches))
            yield f"the probabilities of {rules} sum to {total:.10g} and not to 1"


def undefined(state: object) -> ValueError:
    """The error of a question whose own expressions are NaN in `state`."""
    return ValueError(f"a target, a label or a reward {_UNDEFINED}, in the state {state}")


def offsets(runs: Iterable[Sized]) -> Ints:
    """Where each run begins when they are laid end to end, and where the last one ends."""
    return np.cumsum([0, *map(len, runs)], dtype=np.int64)
