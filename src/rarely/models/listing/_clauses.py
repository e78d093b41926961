"""A cost as a sum of clauses, and how far a condition is from holding.

Both only steer, so a poor split or distance costs time and never the truth of an estimate.
"""

import math
from collections.abc import Sequence
from itertools import product

from rarely.models.language import CONDITIONS, FALSE, TRUE, Graph, Node, Op, evaluate

_MOST_CLAUSES = 128  # beyond that, neighbours are merged
_MOST_PRODUCTS = 16  # of "and" multiplied out over "or"
_DEEPEST = 12  # of the recursion; a nest of one operator is one level
_MOST_WHOLE_LEVELS = 5000  # of a distance that counts; any other is cut into fewer
_LEVELS = 64
_OPPOSITE = {Op.LT: Op.LE, Op.LE: Op.LT, Op.EQ: Op.NE, Op.NE: Op.EQ}


def clauses(graph: Graph, cost: Node) -> list[Node]:
    """Terms that add up to `cost`; for a condition, some of which any will make it true."""
    op = Op.OR if graph.ops[cost] in CONDITIONS else Op.ADD
    found = _alternatives(graph, cost, _DEEPEST) if op == Op.OR else graph.terms(op, cost)
    found = list(dict.fromkeys(found))
    size = math.ceil(len(found) / _MOST_CLAUSES)
    return [graph.join(op, found[i : i + size]) for i in range(0, len(found), size)]


def _alternatives(graph: Graph, node: Node, depth: int) -> list[Node]:
    op, terms = _logic(graph, node)
    if op not in (Op.AND, Op.OR) or not depth:
        return [node]
    sides = [_alternatives(graph, term, depth - 1) for term in terms]
    if op == Op.OR:
        return [clause for side in sides for clause in side]
    if math.prod(map(len, sides)) > max(_MOST_PRODUCTS, *map(len, sides)):
        return [node]
    return [graph.join(Op.AND, parts) for parts in product(*sides)]


def _condition(graph: Graph, node: Node) -> Node:
    """The condition that `node` counts as 0 or 1; FALSE if it is another number."""
    if graph.ops[node] == Op.WHERE and graph.operands[node][1:] == (TRUE, FALSE):
        return graph.operands[node][0]
    return node if graph.ops[node] in CONDITIONS else FALSE


def _logic(graph: Graph, node: Node) -> tuple[Op, Sequence[Node]]:
    """`node` > 0 as "and" or "or" of conditions, or else as a comparison of two numbers."""
    holds = True
    while graph.ops[node] == Op.NOT:
        node, holds = graph.operands[node][0], not holds
    op, operands = graph.ops[node], graph.operands[node]
    if op in (Op.AND, Op.OR):
        terms = graph.terms(op, node)
        if holds:
            return op, terms
        return Op.AND if op == Op.OR else Op.OR, list(map(graph.negation, terms))
    if holds and (op in (Op.MUL, Op.JOINT) or (op == Op.WHERE and operands[2] == FALSE)):
        return Op.AND, operands[:2]
    if op not in _OPPOSITE:
        op, operands = Op.LT, (FALSE, node)
    if not holds:
        op, operands = _OPPOSITE[op], operands[::-1]
    if (op, operands[0]) in ((Op.LT, FALSE), (Op.LE, TRUE)):  # a count of conditions, above 0
        counted = [_condition(graph, x) for x in graph.terms(Op.ADD, operands[1])]
        if all(counted):
            return Op.OR, counted
    for side in (0, 1) if op in (Op.LT, Op.LE) else ():
        if (inner := graph.ops[operands[side]]) in (Op.MIN, Op.MAX):
            terms = graph.terms(inner, operands[side])
            pairs = [(operands[0], x) if side else (x, operands[1]) for x in terms]
            either = (inner == Op.MAX) == bool(side)
            return Op.OR if either else Op.AND, [graph.apply(op, *pair) for pair in pairs]
    return op, operands


def distance(graph: Graph, node: Node, start: Sequence[float], depth: int = _DEEPEST) -> Node:
    """A whole number that is at most 0 where `node` > 0, and grows with what is lacking."""
    op, terms = _logic(graph, node)
    if op in (Op.AND, Op.OR):
        if not depth:
            return graph.apply(Op.LE, node, FALSE)
        parts = [distance(graph, term, start, depth - 1) for term in terms]
        if op == Op.OR:
            return graph.join(Op.MIN, parts)
        lack = graph.join(Op.ADD, (graph.apply(Op.MAX, part, FALSE) for part in parts))
        return graph.apply(Op.ADD, lack, graph.apply(Op.MIN, graph.join(Op.MAX, parts), FALSE))
    gap = graph.apply(Op.SUB, *terms)
    if op in (Op.EQ, Op.NE):
        gap = graph.magnitude(gap)
        gap = gap if op == Op.EQ else graph.apply(Op.SUB, FALSE, gap)
    if op in (Op.LE, Op.EQ):
        return graph.apply(Op.SUB, FALSE, levels(graph, graph.apply(Op.SUB, FALSE, gap), start))
    return graph.apply(Op.ADD, levels(graph, gap, start), TRUE)


def levels(graph: Graph, node: Node, start: Sequence[float]) -> Node:
    """`node` rounded down to levels, of which not too many lie between its start and 0."""
    size = abs(evaluate(graph, [node], start)[0])
    if size <= _MOST_WHOLE_LEVELS and node in graph.whole:
        return node
    unit = size / _LEVELS if 0 < size < math.inf else 1.0
    level = graph.apply(Op.FLOOR, graph.apply(Op.DIV, node, graph.number(unit)))
    level = graph.apply(Op.MAX, level, graph.number(-_MOST_WHOLE_LEVELS))
    return graph.apply(Op.MIN, level, graph.number(_MOST_WHOLE_LEVELS))
