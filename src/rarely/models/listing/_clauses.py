"""A cost as a sum of clauses, the causes of a clause, and how far a condition is from holding.

The clauses are those of a disjunctive normal form, and the distance is the branch distance of
search-based testing. A flag that any of twenty queues can set says nothing of how near it is to
being set. Each of its *causes*, the guard of a move that sets it, does, and has few variables
where all of them together have too many.

All this only shapes the importance function, so a poor choice costs time and never adds a bias.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from rarely.models.language import CONDITIONS, FALSE, TRUE, Graph, Node, Op, Rules, evaluate

_MOST_CLAUSES = 128  # each is looked up at every step; beyond that, neighbours are merged
_MOST_PRODUCTS = 16  # of "and" multiplied out over "or", which grows exponentially
_DEEPEST = 12  # of the recursion; a nest of one operator is one level
_MOST_WHOLE_LEVELS = 5000  # of a distance that counts, so that a small system holds them
_LEVELS = 64  # into which any other distance is cut
_DEEPEST_CAUSE = 4  # causes of causes, whose number grows exponentially
_MOST_READ = 3  # variables of a clause, of which the one with most causes is followed
_OPPOSITE = {Op.LT: Op.LE, Op.LE: Op.LT, Op.EQ: Op.NE, Op.NE: Op.EQ}  # with the sides swapped
_JUNCTIONS = {Op.AND: Op.OR, Op.OR: Op.AND}  # each with its dual, by De Morgan's laws


def clauses(graph: Graph, cost: Node) -> list[Node]:
    """Terms that add up to `cost`; for a condition, some of which any will make it true."""
    op = Op.OR if graph.ops[cost] in CONDITIONS else Op.ADD
    found = _alternatives(graph, cost) if op == Op.OR else graph.terms(op, cost)
    found = list(dict.fromkeys(found))
    size = math.ceil(len(found) / _MOST_CLAUSES)
    return [graph.join(op, found[i : i + size]) for i in range(0, len(found), size)]


def _alternatives(graph: Graph, node: Node, depth: int = _DEEPEST) -> list[Node]:
    """The clauses of a disjunctive normal form, as far as they stay few."""
    op, terms = _logic(graph, node)
    if op in _JUNCTIONS and depth:
        sides = [_alternatives(graph, term, depth - 1) for term in terms]
        if op == Op.OR:
            return [clause for side in sides for clause in side]
        if math.prod(map(len, sides)) <= max(_MOST_PRODUCTS, *map(len, sides)):
            return [graph.join(op, parts) for parts in product(*sides)]
    return [node]


def _condition(graph: Graph, node: Node) -> Node:
    """The condition that `node` counts as 0 or 1; FALSE if it is another number."""
    if graph.ops[node] == Op.WHERE and graph.operands[node][1:] == (TRUE, FALSE):
        return graph.operands[node][0]
    return node if graph.ops[node] in CONDITIONS else FALSE


def _logic(graph: Graph, node: Node) -> tuple[Op, Sequence[Node]]:
    """`node` > 0 as "and" or "or" of conditions, or as one comparison."""
    holds = True  # false under an odd number of negations
    while graph.ops[node] == Op.NOT:
        [node] = graph.operands[node]
        holds = not holds
    op = graph.ops[node]
    operands = graph.operands[node]
    if op in _JUNCTIONS:
        terms = graph.terms(op, node)
        return (op, terms) if holds else (_JUNCTIONS[op], list(map(graph.negation, terms)))
    if holds and (op in (Op.MUL, Op.JOINT) or (op == Op.WHERE and operands[2] == FALSE)):
        return Op.AND, operands[:2]
    if op not in _OPPOSITE:
        op = Op.LT
        operands = FALSE, node
    if not holds:
        op = _OPPOSITE[op]
        operands = operands[::-1]
    left, right = operands
    if (op, left) in ((Op.LT, FALSE), (Op.LE, TRUE)):  # a count of conditions, above 0
        counted = [_condition(graph, x) for x in graph.terms(Op.ADD, right)]
        if all(counted):
            return Op.OR, counted
    for side, either in [(left, Op.MIN), (right, Op.MAX)]:  # min(a, b) < c is a < c or b < c
        inner = graph.ops[side]
        if op in (Op.LT, Op.LE) and inner in (Op.MIN, Op.MAX):
            pairs = [(x, right) if side == left else (left, x) for x in graph.terms(inner, side)]
            return Op.OR if inner == either else Op.AND, [graph.apply(op, *x) for x in pairs]
    return op, operands


def distance(graph: Graph, node: Node, start: Sequence[float], depth: int = _DEEPEST) -> Node:
    """A whole number that is at most 0 where `node` > 0, and grows with what is lacking."""
    apply = graph.apply
    op, terms = _logic(graph, node)
    if op in _JUNCTIONS:
        if not depth:
            return apply(Op.LE, node, FALSE)
        parts = [distance(graph, term, start, depth - 1) for term in terms]
        if op == Op.OR:
            return graph.join(Op.MIN, parts)
        lack = graph.sum(apply(Op.MAX, part, FALSE) for part in parts)
        return apply(Op.ADD, lack, apply(Op.MIN, graph.join(Op.MAX, parts), FALSE))
    gap = apply(Op.SUB, *terms)
    if op in (Op.EQ, Op.NE):
        gap = graph.magnitude(gap)
    if op != Op.LT:
        gap = graph.minus(gap)
    level = levels(graph, gap, start)
    # A strict comparison holds where the gap is below 0, and any other where it is not.
    return apply(Op.ADD, level, TRUE) if op in (Op.LT, Op.NE) else graph.minus(level)


def levels(graph: Graph, node: Node, start: Sequence[float]) -> Node:
    """`node` rounded down to levels, of which not too many lie between its start and 0."""
    size = abs(evaluate(graph, [node], start)[0])
    if size <= _MOST_WHOLE_LEVELS and node in graph.whole:
        return node
    unit = size / _LEVELS if 0 < size < math.inf else 1.0
    level = graph.apply(Op.FLOOR, graph.apply(Op.DIV, node, graph.number(unit)))
    level = graph.apply(Op.MAX, level, graph.number(-_MOST_WHOLE_LEVELS))
    return graph.apply(Op.MIN, level, graph.number(_MOST_WHOLE_LEVELS))


class Way(NamedTuple):
    """One way to a cost. Its system follows `roots`, and `through` without their other causes."""

    cost: Node
    roots: tuple[Node, ...] = ()
    condition: Node = TRUE  # at which the way begins
    through: frozenset[Node] = frozenset()


def causes(rules: Rules, graph: Graph, way: Way, condition: Node) -> list[Way]:
    """`way`, once for each cause of `condition`, which may be only that condition itself."""
    best = [Way(way.cost, (*way.roots, condition), condition, way.through)]
    free = sorted(graph.reads([condition]) - way.through)
    if len(way.through) == _DEEPEST_CAUSE or len(free) > (1 if way.through else _MOST_READ):
        return best
    gap = distance(graph, condition, rules.start)
    for variable in free:
        helping = []
        roots = way.roots
        for guard, rate, new in _setters(rules, graph, variable):
            [after] = graph.after([gap], [{variable: new}])
            now, then = evaluate(graph, [gap, after.get(gap, gap)], rules.start)
            if then < now:
                helping += [(clause, rate, new) for clause in clauses(graph, guard)]
            else:  # every way must get past the setbacks
                roots += guard, rate, new
        through = way.through | {variable}
        if graph.reads(clause for clause, *_ in helping) - through:  # or they tell nothing new
            found = []
            for clause, *more in helping:
                longer = way._replace(roots=(*roots, *more), through=through)
                found += causes(rules, graph, longer, clause)
            best = max(found, best, key=len)
    return best


def _setters(rules: Rules, graph: Graph, variable: Node) -> Iterator[tuple[Node, Node, Node]]:
    """The guard, rate and new value of each branch that sets `variable`."""
    is_alone = len(rules.commands) == 1  # then its guard only sums up those of its branches
    for _, parts in rules.actions:
        for part in parts:
            for _, common, branches, *_ in part:
                for _, guard, rate, update, _ in branches:
                    if variable in update:
                        others = (x for x in parts if x is not part)
                        guards = [graph.join(Op.OR, (c.guard for c in x)) for x in others]
                        guards += guard, TRUE if is_alone and guard != TRUE else common
                        yield graph.join(Op.AND, guards), rate, update[variable]
