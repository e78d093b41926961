"""The ways to a condition on one variable, through the guards of the moves that bring it nearer.

A flag that any of twenty queues can set says nothing of how near it is to being set. Each of its
causes does, and has few variables where all of them together have too many.
"""

from collections.abc import Iterator
from typing import NamedTuple

from rarely.models.language import TRUE, Node, Op, evaluate
from rarely.models.listing._clauses import clauses, distance
from rarely.models.listing._dynamics import Dynamics

_DEEPEST = 4  # causes of causes


class Cause(NamedTuple):
    """One way to a cost. Its system follows `roots`, and `through` without their other causes."""

    cost: Node
    roots: tuple[Node, ...]
    condition: Node = TRUE  # at which the way begins
    through: frozenset[Node] = frozenset()


def causes(dynamics: Dynamics, way: Cause, condition: Node) -> list[Cause]:
    """`way`, once for each cause of `condition`, which may be only that condition itself."""
    graph, start = dynamics.graph, dynamics.rules.start
    unchanged = [way._replace(condition=condition, roots=(*way.roots, condition))]
    free = graph.reads([condition]) - way.through
    if len(free) != 1 or len(way.through) == _DEEPEST:
        return unchanged
    [variable], gap = free, distance(graph, condition, start)
    helping, roots = [], [*way.roots]
    for guard, rate, new in _setters(dynamics, variable):
        now, then = evaluate(
            graph, [gap, graph.after([gap], [{variable: new}])[0].get(gap, gap)], start
        )
        if then < now:
            helping += [(clause, rate, new) for clause in clauses(graph, guard)]
        else:  # every way must get past the setbacks
            roots += [guard, rate, new]
    through = way.through | free
    if graph.reads(clause for clause, *_ in helping) <= through:
        return unchanged
    return [
        cause
        for clause, *more in helping
        for cause in causes(dynamics, way._replace(roots=(*roots, *more), through=through), clause)
    ]


def _setters(dynamics: Dynamics, variable: Node) -> Iterator[tuple[Node, Node, Node]]:
    """The guard, rate and new value of each branch that sets `variable`."""
    graph, is_alone = dynamics.graph, len(dynamics.rules.commands) == 1
    for _, parts in dynamics.rules.actions:
        for part in parts:
            for _, guard, branches in part:
                for branch in (branch for branch in branches if variable in branch.update):
                    others = (
                        graph.join(Op.OR, (c.guard for c in x)) for x in parts if x is not part
                    )
                    guards = [
                        *others,
                        branch.guard,
                        TRUE if is_alone and branch.guard != TRUE else guard,
                    ]
                    yield graph.join(Op.AND, guards), branch.rate, branch.update[variable]
