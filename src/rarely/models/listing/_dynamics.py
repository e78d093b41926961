"""A model's moves, made ready for many programs: with the old values that their guards imply."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rarely.models.language import TRUE, Graph, Move, Node, Op, Rules, supports

FEW_VALUES = 8  # of a variable, up to which they are taken one by one


class Step(NamedTuple):
    """A move: its rate, and each changed variable's old and new value, as constants if known."""

    rate: Node
    changes: dict[Node, tuple[Node, Node]]
    place: Any  # of its branch


class Dynamics:
    """The steps of each part of each action."""

    is_fresh = TRUE  # where the future depends on the state alone
    longest_atom = 0.0  # the greatest mean of a delay that can be due at a given time

    def __init__(self, rules: Rules, graph: Graph) -> None:
        self.graph = graph
        actions = rules.moves(graph)
        moves = [move for parts in actions for part in parts for move in part]
        self.changed = {variable for move in moves for variable in move.update}
        self._masks = supports(graph, [*rules.expressions, *(move.guard for move in moves)])
        self._variables = dict(zip(graph.variables, rules.variables, strict=True))
        setters = defaultdict(list)
        for move in moves:
            for variable in move.update:
                setters[variable].append(move)
        for variable, own in setters.items():
            self._narrow(variable, own)
        self.rules = replace(rules, variables=list(self._variables.values()))
        self.actions = [[list(map(self._step, part)) for part in parts] for parts in actions]
        #: What the rates are divided by: in discrete time, their sum.
        self.norm = TRUE if rules.continuous else graph.sum(map(self.rate, self.actions))

    def rate(self, parts: Sequence[Sequence[Step]]) -> Node:
        """The total rate of parts that move together."""
        graph = self.graph
        return graph.join(Op.JOINT, (graph.sum(x.rate for x in part) for part in parts))

    def outputs(self, task: Any) -> list[Node]:
        """What a path reads: the cost that it earns, its stop, and last the small systems' cost."""
        return [task.cost, task.stop, task.cost]

    def downstream(self, variables: Sequence[Node]) -> list[Node]:
        """The sum of each variable with those that its units can pass to, as in a tandem."""
        passes = np.eye(len(variables))
        for _, changes, _ in (step for parts in self.actions for part in parts for step in part):
            ops = np.array([self.graph.ops[changes.get(x, (x, x))[1]] for x in variables])
            passes += np.outer(ops == Op.SUB, ops == Op.ADD)
        reaches = np.linalg.matrix_power(passes, len(variables))
        return [self.graph.sum(compress(variables, row)) for row in reaches]

    def _outcomes(
        self, move: Move, variable: Node, values: Iterable[int]
    ) -> list[dict[Node, Node]]:
        """What `move`'s guard and new value become, for those of these values that it may allow."""
        trials = [{variable: self.graph.number(x)} for x in values]
        roots = [move.guard, move.update[variable]]
        results = self.graph.after(roots, trials, _Unread(self._masks, variable))
        return [result for result in results if result.get(move.guard, TRUE)]

    def _narrow(self, variable: Node, moves: list[Move]) -> None:
        """Give a variable its true range if its `moves` keep it to few values, like a flag."""
        declared = self._variables[variable]
        if declared.high - declared.low < FEW_VALUES:
            return
        values = [declared.start]
        for value in values:
            for move in moves:
                node = move.update[variable]
                for result in self._outcomes(move, variable, [value]):
                    new = self.graph.values.get(result.get(node, node), 0.5)  # or no constant
                    is_allowed = new.is_integer() and declared.low <= new <= declared.high
                    if not is_allowed or np.ptp([*values, new]) >= FEW_VALUES:
                        return
                    values += [int(new)] * (new not in values)
        self._variables[variable] = declared._replace(low=min(values), high=max(values))

    def _step(self, move: Move) -> Step:
        """`move`, with constants for each variable of which its guard allows only one value."""
        graph = self.graph
        changes = {}
        for variable, new in move.update.items():
            changes[variable] = variable, new
            _, low, high, *_ = self._variables[variable]
            if high - low < FEW_VALUES:
                allowed = self._outcomes(move, variable, range(low, high + 1))
                if len(allowed) == 1:
                    known = allowed[0].get(new)
                    changes[variable] = (
                        allowed[0][variable],
                        known if known in graph.values else new,
                    )
        return Step(move.rate, changes, move.place)


@dataclass
class _Unread:
    """The nodes that do not read a variable, at which a walk over a large guard can stop."""

    masks: dict[Node, int]
    variable: Node

    def __contains__(self, node: Any) -> bool:
        return not self.masks[node] & self.masks[self.variable]
