"""A model's moves, merged into events by their effect on a few expressions.

The failures of 2,000 parts all add 1 to the number that are down, so whoever watches that number
sees one event. An event is a sum-product tree over its moves: sums for alternatives, and products
for modules that move together. Its rate is the root's value, and a move is drawn by a descent, as
in the logarithmic direct method of stochastic simulation (Gibson and Bruck, 2000).

Modules that move together can have exponentially many effects. Then only like modules are merged,
and the action remains a product of such *blocks*, each with events of its own.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rarely._deadline import pause
from rarely._jit import Floats, Ints, internal
from rarely.models.language import (
    FALSE,
    TRUE,
    Graph,
    Machine,
    Node,
    Op,
    Program,
    assign,
    in_pairs,
    offsets,
    supports,
)
from rarely.models.listing._dynamics import Dynamics, Step
from rarely.models.listing._kernels import random

_LEAF, _SUM, _PRODUCT = range(3)  # the kinds of subtree
_MOST_PAIRS = 300  # of effects in one convolution, since each step works out every event


class EventTable(NamedTuple):
    """Events as kernels take them. A block's first event holds the moves that change nothing."""

    blocks_of: Ints  # by action, where its blocks begin; all plain actions are one block
    events_of: Ints  # by block, where its events begin
    rates: Ints  # by event, a register
    roots: Ints  # by event, a row of `tree`
    tree: Ints  # rows of (kind, left, right, register of the rate); a leaf spans some changes
    changed: Ints  # the variable of each change
    values: Ints  # the register of its new value
    limits: Floats
    watched: Ints  # by event and watched expression, the register of its value afterwards
    tracked: Ints  # the register of each tracked expression
    effects_of: Ints  # by event, where its entries in the next two begin
    affected: Ints  # the index of a tracked expression that changes
    effects: Ints  # the register of its value afterwards
    outputs: Ints  # the registers of further expressions


class _Tree(NamedTuple):
    """Some moves: the row of their subtree, and the node of their rate."""

    row: int
    rate: Node


_EMPTY = _Tree(0, FALSE)
# What a move adds to each of some sums; None if it changes no variable at all.
_Effect: TypeAlias = tuple[tuple[Node, Node], ...] | None
_Block: TypeAlias = dict[_Effect, _Tree]


class Events:
    """The `program` of each event's rate, and of what `watched` and `tracked` become by it.

    Every event has an entry in the `table` for each watched expression, but only for the tracked
    ones that it changes. The program also gives the further `outputs`. If `marginal`, the blocks
    of an action are taken to move one at a time, each as often as it does. Otherwise the `timed`
    moves of a stand-in for clocks are the last events, one each.
    """

    scoring: Any = None  # what a subclass hands to the paths

    def __init__(
        self,
        dynamics: Dynamics,
        watched: list[Node],
        tracked: list[Node],
        outputs: list[Node],
        marginal: bool = False,
    ) -> None:
        self._graph = graph = dynamics.graph.branch()
        self._rows = [(_LEAF, 0, 0, FALSE)]
        self._changed: list[Node] = []
        self._values: list[Node] = []
        sums, self._terms = _separable_sums(graph, watched + tracked)
        merged = list(dynamics.actions)
        [self.timed] = merged.pop() if dynamics.rules.clocks and not marginal else [[]]
        actions = [self._blocks([self._any(map(self._move, x)) for x in parts]) for parts in merged]
        joint = [blocks for blocks in actions if len(blocks) > 1]
        plain = [blocks[0] for blocks in actions if len(blocks) == 1]
        plain += map(self._move, self.timed, count(-1, -1))
        self.has_products = bool(joint)
        if marginal:
            plain += map(self._marginal, joint)
            joint = []
        actions = [[self._any(plain)], *joint]
        blocks = [block for action in actions for block in action]
        roots = [root for block in blocks for root in block.values()]
        updates = [
            {
                total: graph.apply(Op.ADD, total, delta)
                for total, delta in effect or ()
                if total >= 0
            }
            for block in blocks
            for effect in block
        ]
        ahead = graph.after(watched + tracked, updates, sums)
        seen = [new.get(node, node) for new in ahead for node in watched]
        index = {node: i for i, node in enumerate(tracked)}
        affected = [sorted(index.keys() & new) for new in ahead]
        after = [new[node] for new, nodes in zip(ahead, affected, strict=True) for node in nodes]
        further = self._further(actions)
        *branches, rates = zip(*self._rows, strict=True)
        wanted = [*rates, *self._values, *seen, *tracked, *after, *outputs, *further]
        self.program = Program(graph, graph.below(wanted))
        places = self.program.places
        self.table = EventTable(
            offsets(actions),
            offsets(blocks),
            places(root.rate for root in roots),
            np.array([root.row for root in roots]),
            np.column_stack([*branches, places(rates)]),
            places(self._changed),
            places(self._values),
            dynamics.rules.limits,
            places(seen).reshape(len(roots), -1),
            places(tracked),
            offsets(affected),
            np.array([index[node] for nodes in affected for node in nodes], int),
            places(after),
            places(outputs),
        )

    def _further(self, actions: list[list[_Block]]) -> list[Node]:
        """More expressions for the program, which may be made from the tree."""
        return []

    def _add(self, rate: Node, kind: int = _LEAF, left: int = 0, right: int = 0) -> _Tree:
        """A new subtree; by default a leaf that changes nothing."""
        self._rows.append((kind, left, right, rate))
        return _Tree(len(self._rows) - 1, rate)

    def _sum(self, a: _Tree, b: _Tree) -> _Tree:
        """A move of `a` or of `b`."""
        if a.rate and b.rate:
            return self._add(self._graph.apply(Op.ADD, a.rate, b.rate), _SUM, a.row, b.row)
        return a if a.rate else b

    def _product(self, a: _Tree, b: _Tree) -> _Tree:
        """A move of `a` and one of `b` at once."""
        if a.rate and b.rate:
            return self._add(self._graph.apply(Op.JOINT, a.rate, b.rate), _PRODUCT, a.row, b.row)
        return _EMPTY

    def _move(self, move: Step, mark: int = 0) -> _Block:
        """One move, apart in the states where it changes something and where it does not.

        A negative `mark` is an effect of its own, which makes it an event by itself.
        """
        pause()
        graph = self._graph
        first = len(self._changed)
        deltas = [(mark, TRUE)] if mark else []
        unchanged = [FALSE] if mark else []
        for variable, (old, new) in move.changes.items():
            self._changed.append(variable)
            self._values.append(new)
            unchanged.append(graph.apply(Op.EQ, _difference(graph, new, old), FALSE))
            for total, factor, term in self._terms[variable]:
                before, after = graph.after([term], [{variable: old}, {variable: new}])
                change = _difference(graph, after[term], before[term])
                deltas.append((total, graph.apply(Op.MUL, graph.number(factor), change)))
        is_idle = graph.join(Op.AND, unchanged)
        moving = self._add(graph.where(is_idle, FALSE, move.rate), _LEAF, first, len(self._changed))
        return {None: self._add(graph.where(is_idle, move.rate)), self._effect(deltas): moving}

    def _effect(self, *effects: Sequence[tuple[Node, Node]] | None) -> _Effect:
        """The sum of some effects."""
        if all(effect is None for effect in effects):
            return None
        totals: dict[Node, Node] = {}
        for effect in effects:
            for total, delta in effect or ():
                totals[total] = self._graph.apply(Op.ADD, totals.get(total, FALSE), delta)
        return tuple(sorted(pair for pair in totals.items() if pair[1] != FALSE))

    def _any(self, alternatives: Iterable[_Block]) -> _Block:
        """The moves of each effect, if one of the `alternatives` is taken. The idle come first."""
        found: dict[_Effect, list[_Tree]] = {None: [_EMPTY]}
        for alternative in alternatives:
            for effect, tree in alternative.items():
                found.setdefault(effect, [_EMPTY]).append(tree)
        block = {effect: in_pairs(self._sum, trees) for effect, trees in found.items()}
        return {effect: tree for effect, tree in block.items() if tree.rate or effect is None}

    def _together(self, a: _Block, b: _Block) -> _Block:
        """The moves of each effect, if both parts move at once: a convolution."""
        return self._any({self._effect(x, y): self._product(a[x], b[y])} for x in a for y in b)

    def _blocks(self, parts: list[_Block]) -> list[_Block]:
        """One block if that has few effects; or else merged only where that adds none."""
        if math.prod(len(_effects(part)) for part in parts) <= _MOST_PAIRS:
            return [in_pairs(self._together, parts)]
        blocks = []
        while parts:
            block = parts.pop(0)
            for other in parts:
                own, others = map(_effects, (block, other))
                if len(own) * len(others) <= _MOST_PAIRS:
                    joint = {self._effect(*pair) for pair in product(own, others)}
                    if len(joint) < len(own) + len(others):
                        parts.remove(other)
                        parts.append(self._together(block, other))
                        break
            else:
                blocks.append(block)
        return blocks

    def _marginal(self, blocks: Sequence[_Block]) -> _Block:
        """Each block's moves alone, at their rates times the total rate of the other blocks."""
        graph = self._graph
        totals = [graph.sum(tree.rate for tree in block.values()) for block in blocks]
        whole = graph.join(Op.JOINT, totals)
        alternatives: list[_Block] = [{None: in_pairs(self._product, [x[None] for x in blocks])}]
        for block, total in zip(blocks, totals, strict=True):
            others = self._add(graph.apply(Op.DIV, whole, total))
            alternatives.append(
                {x: self._product(block[x], others) for x in block if x is not None}
            )
        return self._any(alternatives)


def _effects(block: _Block) -> set[_Effect]:
    """A block's effects on the sums, to which its idle moves add nothing."""
    return {effect or () for effect, tree in block.items() if tree.rate}


def _difference(graph: Graph, new: Node, old: Node) -> Node:
    """`new` − `old`, which is a constant for x + 1 and x."""
    if graph.ops[new] in (Op.ADD, Op.SUB) and graph.operands[new][0] == old:
        return graph.apply(graph.ops[new], FALSE, graph.operands[new][1])
    return graph.apply(Op.SUB, new, old)


def _separable_sums(
    graph: Graph, roots: Sequence[Node]
) -> tuple[set[Node], dict[Node, list[tuple[Node, float, Node]]]]:
    """The largest sums f(x) + g(y) + ... that `roots` are computed from; a lone variable is one.

    Also, by variable, each (sum, factor, term) that reads it.
    """
    masks = supports(graph, roots)
    linear: dict[Node, list] = {}  # each separable node as (factor, term), less its constants
    for node in graph.below(roots):
        op = graph.ops[node]
        operands = graph.operands[node]
        constants = [graph.values[x] for x in operands if x in graph.values]
        is_linear = op in (Op.ADD, Op.SUB) or (op == Op.MUL and constants)
        if is_linear and all(x in linear for x in operands):
            left, right = (linear[x] for x in operands)
            if op == Op.SUB:
                right = [(-factor, term) for factor, term in right]
            linear[node] = left + right
            if op == Op.MUL:
                linear[node] = [(constants[0] * factor, term) for factor, term in linear[node]]
        elif masks[node].bit_count() <= 1:
            linear[node] = [(1.0, node)] if masks[node] else []
    sums = {node for node in linear if masks[node].bit_count() > 1} | set(graph.variables)
    sums.intersection_update(graph.below(roots, sums))
    terms = defaultdict(list)
    for total in sorted(sums):
        for factor, term in linear[total]:
            terms[graph.variables[masks[term].bit_length() - 1]].append((total, factor, term))
    return sums, terms


@internal
def fire(
    table: EventTable,
    machine: Machine,
    pending: int,
    state: Floats,
    work: Ints,
    bits: Ints,
    fired: Ints,
) -> int:
    """Draw a move of each of the first `pending` roots in `work`, and make them all at once.

    That changes `state` and the machine's variables. Gives the number of changes, or -1 if a
    variable would leave its range. If `fired` has room, it gets the leaves, as in `Scores`.
    """
    tree = table.tree
    r = machine.r
    count = 0  # of the changed variables, which are kept at the far end of `work`
    while pending:
        pending -= 1
        kind, left, right, rate = tree[work[pending]]
        if kind == _LEAF:
            if len(fired):
                fired[2 + fired[1]] = work[pending]
                fired[1] += 1
            for change in range(left, right):
                v = table.changed[change]
                value = r[table.values[change]]
                if not table.limits[0, v] <= value <= table.limits[1, v] or value != int(value):
                    return -1
                state[v] = value
                count += 1
                work[-count] = v
        elif kind == _SUM:
            work[pending] = left if random(bits) * r[rate] < r[tree[left, 3]] else right
            pending += 1
        else:
            work[pending] = left
            work[pending + 1] = right
            pending += 2
    for v in work[len(work) - count :]:
        assign(machine, v, state[v])
    return count


@internal
def load(machine: Machine, state: Floats) -> None:
    """Give the machine's variables the values of `state`."""
    for v, value in enumerate(state):
        assign(machine, v, value)
