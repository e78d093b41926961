"""A model's moves, merged into events by their effect on a few expressions.

The failures of 2,000 parts all add 1 to the number that are down, so whoever watches that number
sees one event. An event is a sum-product tree over its moves: sums for alternatives, and products
for modules that move together. Its rate is the root's value, and a move is drawn by a descent.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from rarely._jit import Floats, Ints, inlined, uniform
from rarely.models.language._analysis import balanced, supports
from rarely.models.language._graph import FALSE, Graph, Node, in_pairs
from rarely.models.language._machine import Machine, Op, assign
from rarely.models.language._program import Program
from rarely.models.language._rules import Move, Rules, offsets

_LEAF, _SUM, _PRODUCT = range(3)
_FEW_VALUES = 8  # up to which a guard is tried on each value of a variable
# Modules that move together have exponentially many effects. Those of the most moves are merged.
_MOST_PAIRS, _MOST_EFFECTS = 64**2, 512

#: What is added to each of some sums; None for the merged effects, which are not foreseen.
Effect: TypeAlias = tuple[tuple[Node, Node], ...] | None


class Dynamics:
    """A model's moves, with what the guards tell of the variables that each one changes."""

    def __init__(self, rules: Rules, graph: Graph, nodes: Sequence[Node]) -> None:
        """`nodes` are further expressions, whose equals in `graph` are kept as `self.equal`."""
        self.rules, self.graph = rules, graph
        actions = rules.moves(graph)
        moves = [move for parts in actions for part in parts for move in part]
        own = [x for move in moves for x in (move.rate, move.guard, *move.update.values())]
        self.equal = balanced(graph, [*own, *nodes])
        self.expressions = [self.equal[node] for node in own]
        self._masks = supports(graph, [move.guard for move in moves])
        self._variables = dict(zip(graph.variables, rules.variables, strict=True))
        self.actions = [[list(map(self._settled, part)) for part in parts] for parts in actions]

    def _settled(self, move: Move) -> tuple[Node, dict[Node, tuple[Node, Node]]]:
        """A move's rate, and each changed variable's old and new value, as constants if known."""
        graph, changes = self.graph, {}
        conditions = graph.terms(Op.AND, move.guard)
        for variable, new in move.update.items():
            _, low, high, *_ = self._variables[variable]
            old, new = variable, self.equal[new]
            if high - low < _FEW_VALUES:
                own = [x for x in conditions if self._masks[x] == self._masks[variable]]
                holds = graph.join(Op.AND, own)
                trials = [{variable: graph.number(x)} for x in range(low, high + 1)]
                allowed = [x for x in graph.after([holds, new], trials) if x.get(holds, holds)]
                if len(allowed) == 1:
                    old, new = allowed[0][variable], allowed[0].get(new, new)
            changes[variable] = old, new
        return self.equal[move.rate], changes


class EventTable(NamedTuple):
    """Events as kernels take them. Event 0 holds the moves that change nothing."""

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
    order: int  # the least number of modules that must move for it


_NONE = _Choice(0, FALSE)


class Events:
    """The program that gives each event's rate, and what `watched` and `tracked` become by it.

    Every event has an entry for each watched expression, but only for the tracked ones that it
    changes. The program also gives the further `outputs`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        graph: Graph,
        watched: Sequence[Node],
        tracked: Sequence[Node],
        outputs: Sequence[Node],
    ) -> None:
        self._graph = graph
        self._tree: list[tuple[int, int, int, Node]] = [(_LEAF, 0, 0, FALSE)]
        self._changes: list[tuple[Node, Node]] = []
        sums, self._terms = _separable_sums(graph, [*watched, *tracked])
        actions = [
            in_pairs(self._together, [self._any(list(map(self._move, part))) for part in parts])
            for parts in dynamics.actions
        ]
        ways = self._any(actions)
        idle = in_pairs(self._sum, [_NONE, *(way.idle for way in ways.values())])
        effects = [(), *(effect for effect, way in ways.items() if way.moving.rate)]
        roots = [idle, *(ways[effect].moving for effect in effects[1:])]
        updates = [{x: graph.apply(Op.ADD, x, delta) for x, delta in e or ()} for e in effects]
        ahead = graph.after([*watched, *tracked], updates, sums)
        unknown = graph.number(math.nan)
        seen = [
            unknown if effect is None else new.get(node, node)
            for effect, new in zip(effects, ahead, strict=True)
            for node in watched
        ]
        index = {node: i for i, node in enumerate(tracked)}
        changed = [sorted(index.keys() & new.keys()) for new in ahead]
        after = [new[node] for new, nodes in zip(ahead, changed, strict=True) for node in nodes]
        *branches, rates = zip(*self._tree, strict=True)
        variables, values = np.reshape(self._changes, (-1, 2)).T.tolist()
        wanted = [*rates, *values, *seen, *tracked, *after, *outputs]
        self.program = Program(graph, graph.below(wanted))
        places = self.program.places
        which = np.array([index[node] for nodes in changed for node in nodes], np.uint32)
        self.table = EventTable(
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

    def _move(self, move: tuple[Node, Mapping[Node, tuple[Node, Node]]]) -> dict[Effect, _Ways]:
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
        return {self._effect(deltas): _Ways(moving, idle, bool(deltas))}

    def _effect(self, deltas: Sequence[tuple[Node, Node]]) -> Effect:
        totals: dict[Node, Node] = {}
        for total, delta in deltas:
            totals[total] = self._graph.apply(Op.ADD, totals.get(total, FALSE), delta)
        return tuple(sorted(pair for pair in totals.items() if pair[1] != FALSE))

    def _any(self, alternatives: Sequence[Mapping[Effect, _Ways]]) -> dict[Effect, _Ways]:
        """The ways of each effect, if one of the `alternatives` is taken."""
        found: dict[Effect, list[_Ways]] = {}
        for alternative in alternatives:
            for effect, ways in alternative.items():
                found.setdefault(effect, []).append(ways)
        merged = {}
        for effect, all_ways in found.items():
            moving, idle, orders = zip(*all_ways, strict=True)
            merged[effect] = _Ways(
                in_pairs(self._sum, moving), in_pairs(self._sum, idle), min(orders)
            )
        return merged

    def _together(self, a: dict[Effect, _Ways], b: dict[Effect, _Ways]) -> dict[Effect, _Ways]:
        """The ways of each effect, if both parts move at once: a convolution."""
        a = self._pruned(a, max(math.isqrt(_MOST_PAIRS), _MOST_PAIRS // (len(b) + 1)))
        b = self._pruned(b, _MOST_PAIRS // (len(a) + 1))
        pairs = []
        for (first, x), (second, y) in product(a.items(), b.items()):
            effect = None if first is None or second is None else self._effect(first + second)
            led_by_x = self._product(x.moving, self._sum(y.moving, y.idle))
            moving = self._sum(led_by_x, self._product(x.idle, y.moving))
            pairs.append({effect: _Ways(moving, self._product(x.idle, y.idle), x.order + y.order)})
        return self._pruned(self._any(pairs), _MOST_EFFECTS)

    def _pruned(self, ways: dict[Effect, _Ways], most: int) -> dict[Effect, _Ways]:
        ranked = sorted(ways, key=lambda effect: ways[effect].order)
        return self._any([{e if i < most else None: ways[e]} for i, e in enumerate(ranked)])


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
    separable = set()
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


@inlined
def random(bits: Ints) -> float:
    """A number in [0, 1) from the stream whose state is `bits`."""
    (bits[0], bits[1], bits[2], bits[3]), u = uniform((bits[0], bits[1], bits[2], bits[3]))
    return u


@inlined
def fire(
    table: EventTable, machine: Machine, event: int, state: Floats, work: Ints, bits: Ints
) -> int:
    """Draw a move of `event`, and make it in `state` and the machine's variables.

    Gives the number of changes, or -1 if a variable would leave its range. `work` is scratch.
    """
    tree, r = table.tree, machine.r
    work[0], pending, count = table.roots[event], 1, 0  # from the far end, the changed variables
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
