"""A model's moves, merged into events by their effect on a few expressions.

The failures of 2,000 parts all add 1 to the number that are down, so whoever watches that number
sees one event. An event is a sum-product tree over its moves: sums for alternatives, and products
for modules that move together. Its rate is the root's value, and a move is drawn by a descent.

Modules that move together can have exponentially many effects. Then only like modules are merged,
and the action remains a product of such *blocks*, each with events of its own.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from rarely._jit import Floats, Ints, internal, uniform
from rarely.models.language import (
    FALSE,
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

_LEAF, _SUM, _PRODUCT = range(3)
_MOST_PAIRS = 300  # of effects, in one convolution

Effect: TypeAlias = tuple[tuple[Node, Node], ...]  # what is added to each of some sums


class EventTable(NamedTuple):
    """Events as kernels take them. Event 0 holds the moves that change nothing."""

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
    effects_of: Ints  # by event, where its rows of `effects` begin
    effects: Ints  # rows of (tracked expression that changes, register of its value afterwards)


class _Choice(NamedTuple):
    """A subtree: its row, and the node of its rate."""

    row: int
    rate: Node


class _Ways(NamedTuple):
    """The moves of one effect."""

    moving: _Choice
    idle: _Choice  # in the states where they change nothing


_NONE = _Choice(0, FALSE)
_Block: TypeAlias = dict[Effect, _Ways]


class Events:
    """The program that gives each event's rate, and what `watched` and `tracked` become by it.

    Every event has an entry for each watched expression, but only for the tracked ones that it
    changes. The program also gives the further `outputs`. If `marginal`, the blocks of an action
    are taken to move one at a time, each as often as it does.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        graph: Graph,
        watched: Sequence[Node],
        tracked: Sequence[Node],
        outputs: Sequence[Node],
        marginal: bool = False,
    ) -> None:
        self._graph = graph
        self._tree: list[tuple[int, int, int, Node]] = [(_LEAF, 0, 0, FALSE)]
        self._changes: list[tuple[Node, Node]] = []
        sums, self._terms = _separable_sums(graph, [*watched, *tracked])
        actions = [
            self._blocks([self._any(list(map(self._move, part))) for part in parts])
            for parts in dynamics.actions
        ]
        joint = [blocks for blocks in actions if len(blocks) > 1]
        plain = [blocks[0] for blocks in actions if len(blocks) == 1]
        self.has_products = bool(joint)
        if marginal:
            plain, joint = plain + list(map(self._marginal, joint)), []
        actions = [[self._any(plain)], *joint]
        blocks = [self._events(block) for action in actions for block in action]
        effects, roots = zip(*(event for block in blocks for event in block), strict=True)
        updates = [{x: graph.apply(Op.ADD, x, delta) for x, delta in e} for e in effects]
        ahead = graph.after([*watched, *tracked], updates, sums)
        seen = [new.get(node, node) for new in ahead for node in watched]
        index = {node: i for i, node in enumerate(tracked)}
        changed = [sorted(index.keys() & new.keys()) for new in ahead]
        after = [new[node] for new, nodes in zip(ahead, changed, strict=True) for node in nodes]
        *branches, rates = zip(*self._tree, strict=True)
        variables, values = np.reshape(self._changes, (-1, 2)).T.tolist()
        wanted = [*rates, *values, *seen, *tracked, *after, *outputs]
        self.program = Program(graph, graph.below(wanted))
        places = self.program.places
        which = np.array([index[node] for nodes in changed for node in nodes], np.int64)
        self.table = EventTable(
            offsets(actions),
            offsets(blocks),
            places(root.rate for root in roots),
            np.array([root.row for root in roots]),
            np.column_stack([*branches, places(rates)]),
            places(variables),
            places(values),
            dynamics.rules.limits,
            places(seen).reshape(len(roots), -1),
            places(tracked),
            offsets(changed),
            np.column_stack([which, places(after)]),
        )
        self.outputs = places(outputs)

    def _add(self, kind: int, left: int, right: int, rate: Node) -> _Choice:
        self._tree.append((kind, left, right, rate))
        return _Choice(len(self._tree) - 1, rate)

    def _sum(self, a: _Choice, b: _Choice) -> _Choice:
        if a.rate and b.rate:
            return self._add(_SUM, a.row, b.row, self._graph.apply(Op.ADD, a.rate, b.rate))
        return a if a.rate else b

    def _product(self, a: _Choice, b: _Choice) -> _Choice:
        if a.rate and b.rate:
            return self._add(_PRODUCT, a.row, b.row, self._graph.apply(Op.JOINT, a.rate, b.rate))
        return _NONE

    def _move(self, move: Step) -> _Block:
        graph, (rate, changes) = self._graph, move
        deltas, unchanged = [], []
        for variable, (old, new) in changes.items():
            step = _difference(graph, new, old)
            unchanged.append(graph.apply(Op.EQ, step, FALSE))
            for total, factor, term in self._terms.get(variable, ()):
                before, after = graph.after([term], [{variable: old}, {variable: new}])
                change = _difference(graph, after[term], before[term])
                deltas.append((total, graph.apply(Op.MUL, graph.number(factor), change)))
        same, first = graph.join(Op.AND, unchanged), len(self._changes)
        self._changes += [(variable, new) for variable, (_, new) in changes.items()]
        moving = self._add(_LEAF, first, len(self._changes), graph.where(same, FALSE, rate))
        idle = self._add(_LEAF, 0, 0, graph.where(same, rate))
        return {self._effect(deltas): _Ways(moving, idle)}

    def _effect(self, deltas: Sequence[tuple[Node, Node]]) -> Effect:
        totals: dict[Node, Node] = {}
        for total, delta in deltas:
            totals[total] = self._graph.apply(Op.ADD, totals.get(total, FALSE), delta)
        return tuple(sorted(pair for pair in totals.items() if pair[1] != FALSE))

    def _total(self, choices: Iterable[_Choice]) -> _Choice:
        return in_pairs(self._sum, [_NONE, *choices])

    def _events(self, block: _Block) -> list[tuple[Effect, _Choice]]:
        """The idle event, and then the others."""
        moving = [(effect, ways.moving) for effect, ways in block.items() if ways.moving.rate]
        return [((), self._total(ways.idle for ways in block.values())), *moving]

    def _any(self, alternatives: Iterable[_Block]) -> _Block:
        """The ways of each effect, if one of the `alternatives` is taken."""
        found: dict[Effect, list[_Ways]] = {}
        for alternative in alternatives:
            for effect, ways in alternative.items():
                found.setdefault(effect, []).append(ways)
        return {e: _Ways(*map(self._total, zip(*ways, strict=True))) for e, ways in found.items()}

    def _blocks(self, parts: list[_Block]) -> list[_Block]:
        """One block if that has few effects; or else merged only where that adds none."""
        if math.prod(map(len, parts)) <= _MOST_PAIRS:
            return [in_pairs(self._together, parts)]
        blocks, pending = [], deque(parts)
        while pending:
            block = pending.popleft()
            for other in pending:
                if len(block) * len(other) <= _MOST_PAIRS:
                    effects = {self._effect(a + b) for a, b in product(block, other)}
                    if len(effects) < len(block) + len(other):
                        pending.remove(other)
                        pending.append(self._together(block, other))
                        break
            else:
                blocks.append(block)
        return blocks

    def _together(self, a: _Block, b: _Block) -> _Block:
        """The ways of each effect, if both parts move at once: a convolution."""
        pairs = []
        for (first, x), (second, y) in product(a.items(), b.items()):
            led_by_x = self._product(x.moving, self._sum(y.moving, y.idle))
            moving = self._sum(led_by_x, self._product(x.idle, y.moving))
            idle = self._product(x.idle, y.idle)
            pairs.append({self._effect(first + second): _Ways(moving, idle)})
        return self._any(pairs)

    def _marginal(self, blocks: Sequence[_Block]) -> _Block:
        graph, events = self._graph, list(map(self._events, blocks))
        totals = [self._total(choice for _, choice in own).rate for own in events]
        idle = in_pairs(self._product, [own[0][1] for own in events])
        alternatives: list[_Block] = [{(): _Ways(_NONE, idle)}]
        for own, total in zip(events, totals, strict=True):
            others = self._add(
                _LEAF, 0, 0, graph.apply(Op.DIV, graph.join(Op.JOINT, totals), total)
            )
            alternatives += [{e: _Ways(self._product(x, others), _NONE)} for e, x in own[1:]]
        return self._any(alternatives)


def _difference(graph: Graph, new: Node, old: Node) -> Node:
    """`new` − `old`, which is a constant for x + 1 and x."""
    op, operands = graph.ops[new], graph.operands[new]
    if op in (Op.ADD, Op.SUB) and operands[0] == old:
        return graph.apply(op, FALSE, operands[1])
    return graph.apply(Op.SUB, new, old)


def _separable_sums(
    graph: Graph, roots: Sequence[Node]
) -> tuple[set[Node], dict[Node, list[tuple[Node, float, Node]]]]:
    """The largest sums f(x) + g(y) + ... that `roots` are computed from; a lone variable is one.

    Also, by variable, each (sum, factor, term) that reads it.
    """
    masks = supports(graph, roots)
    separable: set[Node] = set()
    for node in graph.below(roots):
        op, operands = graph.ops[node], graph.operands[node]
        scales = op == Op.MUL and not graph.values.keys().isdisjoint(operands)
        is_linear = op in (Op.ADD, Op.SUB) or scales
        if masks[node].bit_count() <= 1 or (is_linear and separable.issuperset(operands)):
            separable.add(node)
    sums = {node for node in separable if masks[node].bit_count() > 1} | set(graph.variables)
    sums.intersection_update(graph.below(roots, sums))
    terms: dict[Node, list[tuple[Node, float, Node]]] = {}
    for total in sorted(sums):
        for factor, term in _linear_terms(graph, total):
            variable = graph.variables[masks[term].bit_length() - 1]
            terms.setdefault(variable, []).append((total, factor, term))
    return sums, terms


def _linear_terms(graph: Graph, root: Node) -> Iterator[tuple[float, Node]]:
    """`root` as (factor, term), less its constants."""
    pending = [(1.0, root)]
    while pending:
        factor, node = pending.pop()
        op, operands = graph.ops[node], graph.operands[node]
        constants = [graph.values[x] for x in operands if x in graph.values]
        if op in (Op.ADD, Op.SUB):
            pending += [(factor, operands[0]), (factor if op == Op.ADD else -factor, operands[1])]
        elif op == Op.MUL and constants:
            pending += [(factor * constants[0], x) for x in operands]
        elif op != Op.CONSTANT:
            yield factor, node


@internal
def random(bits: Ints) -> float:
    """A number in [0, 1) from the stream whose state is `bits`."""
    (bits[0], bits[1], bits[2], bits[3]), u = uniform((bits[0], bits[1], bits[2], bits[3]))
    return u


@internal
def fire(
    table: EventTable, machine: Machine, pending: int, state: Floats, work: Ints, bits: Ints
) -> int:
    """Draw a move of each of the first `pending` roots in `work`, and make them all at once.

    That changes `state` and the machine's variables. Gives the number of changes, or -1 if a
    variable would leave its range.
    """
    tree, r, count = table.tree, machine.r, 0  # the far end of `work` gets the changed variables
    while pending:
        pending -= 1
        row = work[pending]
        kind, left, right = tree[row, 0], tree[row, 1], tree[row, 2]
        if kind == _LEAF:
            for change in range(left, right):
                v, value = table.changed[change], r[table.values[change]]
                if not (table.limits[0, v] <= value <= table.limits[1, v]) or value != int(value):
                    return -1
                count += 1
                state[v], work[-count] = value, v
        elif kind == _SUM:
            work[pending] = left if random(bits) * r[tree[row, 3]] < r[tree[left, 3]] else right
            pending += 1
        else:
            work[pending], work[pending + 1] = left, right
            pending += 2
    for k in range(count):
        assign(machine, work[-1 - k], state[work[-1 - k]])
    return count
