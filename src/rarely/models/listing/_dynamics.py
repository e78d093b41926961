"""A model's moves, made ready for many programs: with what their guards tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rarely.models.language import TRUE, Graph, Move, Node, Op, Rules, supports

_FEW_VALUES = 8  # up to which a guard is tried on each value of a variable


class Step(NamedTuple):
    """A move: its rate, and each changed variable's old and new value, as constants if known."""

    rate: Node
    changes: dict[Node, tuple[Node, Node]]


class Dynamics:
    """The steps of each part of each action."""

    def __init__(self, rules: Rules, graph: Graph) -> None:
        self.rules, self.graph = rules, graph
        actions = rules.moves(graph)
        moves = [move for parts in actions for part in parts for move in part]
        self.changed = {variable for move in moves for variable in move.update}
        self._masks = supports(graph, [*rules.expressions, *(move.guard for move in moves)])
        self._variables = dict(zip(graph.variables, rules.variables, strict=True))
        self.actions = [[list(map(self._step, part)) for part in parts] for parts in actions]
        #: What the rates are divided by: in discrete time, their sum.
        self.norm = TRUE if rules.continuous else graph.join(Op.ADD, map(self.rate, self.actions))

    def rate(self, parts: Sequence[Sequence[Step]]) -> Node:
        """The total rate of parts that move together."""
        graph = self.graph
        return graph.join(Op.JOINT, (graph.join(Op.ADD, (x.rate for x in part)) for part in parts))

    def downstream(self, variables: Sequence[Node]) -> list[Node]:
        """The sum of each variable with those that its units can pass to, as in a tandem."""
        graph, passes = self.graph, np.eye(len(variables))
        for _, changes in (step for parts in self.actions for part in parts for step in part):
            ops = np.array([graph.ops[changes.get(x, (x, x))[1]] for x in variables])
            passes[np.ix_(ops == Op.SUB, ops == Op.ADD)] = 1
        reaches = np.linalg.matrix_power(passes, len(variables)) > 0
        return [graph.join(Op.ADD, compress(variables, row)) for row in reaches]

    def _step(self, move: Move) -> Step:
        graph, changes, guard = self.graph, {}, move.guard
        for variable, new in move.update.items():
            _, low, high, *_ = self._variables[variable]
            old = variable
            if high - low < _FEW_VALUES:
                trials = [{variable: graph.number(x)} for x in range(low, high + 1)]
                others = _Unread(self._masks, self._masks[variable])
                allowed = [x for x in graph.after([guard, new], trials, others) if x.get(guard, 1)]
                if len(allowed) == 1:
                    old = allowed[0][variable]
                    new = known if (known := allowed[0].get(new)) in graph.values else new
            changes[variable] = old, new
        return Step(move.rate, changes)


@dataclass
class _Unread:
    """The nodes that do not read some variables, as a container."""

    masks: dict[Node, int]
    variables: int

    def __contains__(self, node: Any) -> bool:
        return not self.masks[node] & self.variables
