"""The ways to a condition on a few variables, through the guards of the moves that bring it nearer.

A flag that any of twenty queues can set says nothing of how near it is to being set. Each of its
causes does, and has few variables where all of them together have too many.
"""

from collections.abc import Iterator
from typing import NamedTuple

from rarely.models.language import TRUE, Node, Op, evaluate
from rarely.models.listing._clauses import clauses, distance
from rarely.models.listing._dynamics import Dynamics

_DEEPEST = 4  # causes of causes
_MOST_READ = 3  # variables of a clause, of which the one with most causes is followed


class Cause(NamedTuple):
    """One way to a cost. Its system follows `roots`, and `through` without their other causes."""

    cost: Node
    roots: tuple[Node, ...]
    condition: Node = TRUE  # at which the way begins
    through: frozenset[Node] = frozenset()


def causes(dynamics: Dynamics, way: Cause, condition: Node) -> list[Cause]:
    """`way`, once for each cause of `condition`, which may be only that condition itself."""
    free = sorted(dynamics.graph.reads([condition]) - way.through)
    way = way._replace(condition=condition)
    found = [[way._replace(roots=(*way.roots, condition))]]
    if len(way.through) < _DEEPEST and len(free) <= (1 if way.through else _MOST_READ):
        found += [_through(dynamics, way, variable) for variable in free]
    return max(reversed(found), key=len)


def _through(dynamics: Dynamics, way: Cause, variable: Node) -> list[Cause]:
    """The causes of `way`'s condition that move this variable; none if they read no other."""
    graph, start = dynamics.graph, dynamics.rules.start
    gap = distance(graph, way.condition, start)
    helping, roots = [], [*way.roots]
    for guard, rate, new in _setters(dynamics, variable):
        now, then = evaluate(
            graph, [gap, graph.after([gap], [{variable: new}])[0].get(gap, gap)], start
        )
        if then < now:
            helping += [(clause, rate, new) for clause in clauses(graph, guard)]
        else:  # every way must get past the setbacks
            roots += [guard, rate, new]
    through = way.through | {variable}
    if graph.reads(clause for clause, *_ in helping) <= through:
        return []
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
