"""Expressions as a directed acyclic graph, with hash consing and constant folding.

Equal subexpressions are one numbered node. Every value is a float, with 0 and 1 for false and true.
A node's operands have lower numbers than it has, so no walk over the graph needs recursion.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from rarely.models.language._machine import CONDITIONS, Op, fold

Node: TypeAlias = int
FALSE, TRUE = 0, 1  # the nodes of the numbers 0 and 1

_NEUTRAL = {Op.ADD: FALSE, Op.MUL: TRUE, Op.JOINT: TRUE, Op.AND: TRUE, Op.OR: FALSE}
_DECISIVE = {Op.AND: FALSE, Op.OR: TRUE}
_MAYBE_FRACTIONS = (Op.CONSTANT, Op.DIV, Op.POW, Op.LOG, Op.EXP, Op.LOOKUP)
_Item = TypeVar("_Item")


def in_pairs(combine: Callable[[_Item, _Item], _Item], items: Sequence[_Item]) -> _Item:
    """All `items` combined as a balanced tree, so that a change in one touches few others."""
    while len(items) > 1:
        pairs = list(map(combine, items[::2], items[1::2]))
        items = [*pairs, *items[2 * len(pairs) :]]
    return items[0]


def _reachable(starts: Iterable[Node], successors: Callable[[Node], Sequence[Node]]) -> list[Node]:
    """The nodes that a depth-first search finds, in its order."""
    found: dict[Node, None] = {}
    pending = list(starts)
    while pending:
        node = pending.pop()
        if node not in found:
            found[node] = None
            pending += reversed(successors(node))
    return list(found)


class Graph:
    """The expressions of one model."""

    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.operands: list[tuple[Node, ...]] = []
        self.values: dict[Node, float] = {}  # of the constants
        self.variables: list[Node] = []
        self.table = np.zeros(1)  # what Op.LOOKUP reads
        self.whole: set[Node] = set()  # the nodes that are sure to be whole numbers
        self._known: dict[object, Node] = {}
        self._lengths: dict[Node, int] = {}  # of the nests that `extend` has made
        self.number(0.0)
        self.number(1.0)

    def branch(self) -> "Graph":
        """A copy to add to, so that a question leaves the model as it was."""
        other = copy(self)
        for name, part in vars(self).items():
            if part is not self.table:  # which is large, and never changes
                setattr(other, name, copy(part))
        return other

    def _add(self, key: object, op: Op, *operands: Node) -> Node:
        """The node that is known by `key`, made if it is new."""
        node = self._known.setdefault(key, len(self.ops))
        if node == len(self.ops):
            self.ops.append(op)
            self.operands.append(operands)
            inherits = op not in _MAYBE_FRACTIONS and self.whole.issuperset(operands)
            if inherits or op == Op.FLOOR or op in CONDITIONS:
                self.whole.add(node)
        return node

    def number(self, value: float) -> Node:
        """The node of a constant."""
        node = self._add(float(value), Op.CONSTANT)
        if self.values.setdefault(node, float(value)).is_integer():
            self.whole.add(node)
        return node

    def variable(self) -> Node:
        """The node of a new variable."""
        self.variables.append(self._add(str(len(self.variables)), Op.VARIABLE))
        return self.variables[-1]

    def apply(self, op: Op, *operands: Node) -> Node:
        """The node of `op` on `operands`, simplified where some are constant."""
        values = self.values
        first = operands[0]
        last = operands[-1]
        if op == Op.WHERE:
            if operands[1] == last or not math.isnan(values.get(first, math.nan)):
                return last if first == FALSE else operands[1]
        elif first in values and last in values and op != Op.LOOKUP:
            return self.number(fold(op.value, values[first], values[last]))
        elif op in _NEUTRAL:
            if _NEUTRAL[op] in operands:
                return last if first == _NEUTRAL[op] else first
            if _DECISIVE.get(op) in operands:
                return _DECISIVE[op]
        elif (op, last) in ((Op.SUB, FALSE), (Op.DIV, TRUE)):
            return first
        return self._add((op, *operands), op, *operands)

    def adopter(self, other: "Graph") -> Callable[[Sequence[Node]], list[Node]]:
        """A function from nodes of another graph with the same variables to the same ones here."""
        own = dict(zip(other.variables, self.variables, strict=False))
        own |= {x: self.number(value) for x, value in other.values.items()}

        def adopt(nodes: Sequence[Node]) -> list[Node]:
            for x in other.below(nodes, own):
                if x not in own:
                    own[x] = self.apply(other.ops[x], *map(own.__getitem__, other.operands[x]))
            return [own[node] for node in nodes]

        return adopt

    def where(self, condition: Node, then: Node, otherwise: Node = FALSE) -> Node:
        """`condition ? then : otherwise`."""
        return self.apply(Op.WHERE, condition, then, otherwise)

    def negation(self, node: Node) -> Node:
        """Not `node`."""
        return self.operands[node][0] if self.ops[node] == Op.NOT else self.apply(Op.NOT, node)

    def minus(self, node: Node) -> Node:
        """0 − `node`."""
        return self.apply(Op.SUB, FALSE, node)

    def magnitude(self, node: Node) -> Node:
        """|`node`|."""
        return self.apply(Op.MAX, node, self.minus(node))

    def join(self, op: Op, nodes: Iterable[Node]) -> Node:
        """`op` over all `nodes`."""
        return in_pairs(partial(self.apply, op), list(nodes) or [_NEUTRAL[op]])

    def sum(self, nodes: Iterable[Node]) -> Node:
        return self.join(Op.ADD, nodes)

    def extend(self, op: Op, nest: Node, term: Node) -> Node:
        """`op` on both, grouped as a binary counter carries, so that long sums stay shallow."""
        length = 1
        # Sums of other than whole numbers would round differently.
        while self.ops[nest] == op and op in _NEUTRAL and {nest, term} <= self.whole:
            rest, last = self.operands[nest]
            if self._lengths.get(last, 1) != length:
                break
            nest = rest
            term = self.apply(op, last, term)
            length *= 2
            self._lengths[term] = length
        return self.apply(op, nest, term)

    def at(self, state: Sequence[float]) -> Node:
        """The condition of being in `state`: the count of variables that differ from it is 0."""
        values = zip(self.variables, map(self.number, state), strict=True)
        differing = self.sum(self.apply(Op.NE, *pair) for pair in values)
        return self.apply(Op.EQ, differing, FALSE)

    def below(self, roots: Iterable[Node], leaves: Container[Node] = ()) -> list[Node]:
        """The `roots` and all that they are computed from, down to `leaves`; operands first."""
        return sorted(_reachable(roots, lambda node: () if node in leaves else self.operands[node]))

    def reads(self, roots: Iterable[Node]) -> set[Node]:
        """The variables that `roots` depend on."""
        return {node for node in self.below(roots) if self.ops[node] == Op.VARIABLE}

    def terms(self, op: Op, root: Node) -> list[Node]:
        """The different operands of a nest of `op`, such as a, b and c of a & (b & c)."""
        found = _reachable([root], lambda node: self.operands[node] if self.ops[node] == op else ())
        return [node for node in found if self.ops[node] != op]

    def after(
        self,
        roots: Sequence[Node],
        updates: Iterable[Mapping[Node, Node]],
        leaves: Container[Node] = (),
    ) -> list[dict[Node, Node]]:
        """For each update of variables or `leaves`, what the nodes below `roots` become.

        Nodes that stay as they are have no entry.
        """
        users = defaultdict(list)
        for node in self.below(roots, leaves):
            for operand in () if node in leaves else self.operands[node]:
                users[operand].append(node)
        changes = [dict(update) for update in updates]
        for new in changes:
            for node in sorted(_reachable(new, users.__getitem__)):
                if node not in new:
                    operands = self.operands[node]
                    new[node] = self.apply(self.ops[node], *map(new.get, operands, operands))
        return changes
