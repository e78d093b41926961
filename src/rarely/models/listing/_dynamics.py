"""A model's moves, made ready for many programs: balanced, and with what their guards tell."""

from collections.abc import Sequence
from typing import NamedTuple

from rarely.models.language._analysis import balanced, supports
from rarely.models.language._graph import TRUE, Graph, Node
from rarely.models.language._machine import Op
from rarely.models.language._rules import Move, Rules

_FEW_VALUES = 8  # up to which a guard is tried on each value of a variable


class Step(NamedTuple):
    """A move: its rate, and each changed variable's old and new value, as constants if known."""

    rate: Node
    changes: dict[Node, tuple[Node, Node]]


class Dynamics:
    """The steps of each part of each action."""

    def __init__(self, rules: Rules, graph: Graph, nodes: Sequence[Node]) -> None:
        """`nodes` are further expressions, whose balanced equals are kept in `self.equal`."""
        self.rules, self.graph = rules, graph
        actions = rules.moves(graph)
        moves = [move for parts in actions for part in parts for move in part]
        own = [x for move in moves for x in (move.rate, move.guard, *move.update.values())]
        self.equal = balanced(graph, [*own, *nodes])
        self.expressions = [self.equal[node] for node in own]
        self.changed = {variable for move in moves for variable in move.update}
        self._masks = supports(graph, self.expressions)
        self._variables = dict(zip(graph.variables, rules.variables, strict=True))
        self.actions = [[list(map(self._step, part)) for part in parts] for parts in actions]
        #: What the rates are divided by: in discrete time, their sum.
        self.norm = TRUE if rules.continuous else graph.join(Op.ADD, map(self.rate, self.actions))

    def rate(self, parts: Sequence[Sequence[Step]]) -> Node:
        """The total rate of parts that move together."""
        graph = self.graph
        return graph.join(Op.JOINT, (graph.join(Op.ADD, (x.rate for x in part)) for part in parts))

    def _step(self, move: Move) -> Step:
        graph, changes, guard = self.graph, {}, self.equal[move.guard]
        for variable, new in move.update.items():
            _, low, high, *_ = self._variables[variable]
            old, new = variable, self.equal[new]
            if high - low < _FEW_VALUES:
                trials = [{variable: graph.number(x)} for x in range(low, high + 1)]
                others = _Unread(self._masks, self._masks[variable])
                allowed = [x for x in graph.after([guard, new], trials, others) if x.get(guard, 1)]
                if len(allowed) == 1:
                    old = allowed[0][variable]
                    new = known if (known := allowed[0].get(new)) in graph.values else new
            changes[variable] = old, new
        return Step(self.equal[move.rate], changes)


class _Unread(NamedTuple):
    """The nodes that do not read some variables, as a container."""

    masks: dict[Node, int]
    variables: int

    def __contains__(self, node: object) -> bool:
        return not self.masks[node] & self.variables  # type: ignore[index]
