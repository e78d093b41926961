"""What can be told of rules without running them: ranges, dependencies, and what may be dropped."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

from rarely.models.language._graph import Graph, Node
from rarely.models.language._machine import CONDITIONS, Op
from rarely.models.language._rules import Action, Branch, Command, Rules

_ANY = (-math.inf, math.inf)
_NEVER_WHOLE = (Op.DIV, Op.POW, Op.LOG, Op.EXP, Op.LOOKUP)


def supports(graph: Graph, roots: Iterable[Node]) -> dict[Node, int]:
    """The variables that each node below `roots` reads, with bit i for variable i."""
    masks = {node: 1 << i for i, node in enumerate(graph.variables)}
    for node in graph.below(roots):
        masks.setdefault(node, reduce(or_, map(masks.__getitem__, graph.operands[node]), 0))
    return masks


def bits(mask: int) -> list[int]:
    """The variables of a mask, by their indices."""
    return [i for i in range(mask.bit_length()) if mask >> i & 1]


def whole_nodes(graph: Graph, roots: Iterable[Node]) -> set[Node]:
    """The nodes below `roots` that are sure to be whole numbers."""
    whole: set[Node] = set()
    for node in graph.below(roots):
        op = graph.ops[node]
        inherits = op not in _NEVER_WHOLE and whole.issuperset(graph.operands[node])
        if op in (Op.FLOOR, *CONDITIONS) or (inherits and graph.values.get(node, 0.0).is_integer()):
            whole.add(node)
    return whole


def ranges(rules: Rules, graph: Graph, roots: Sequence[Node]) -> list[tuple[float, float]]:
    """For each root, (low, high) that holds all its values, by interval arithmetic."""
    known = dict(zip(graph.variables, zip(*rules.limits.tolist(), strict=True), strict=True))
    for node in graph.below(roots):
        if node in graph.values:
            known[node] = graph.values[node], graph.values[node]
        elif node not in known:
            ends = _ends(graph.ops[node], *map(known.__getitem__, graph.operands[node]))
            known[node] = _ANY if any(map(math.isnan, ends)) else (min(ends), max(ends))
    return [known[root] for root in roots]


def _ends(op: Op, *operands: Sequence[float]) -> Sequence[float]:
    """Values between whose least and greatest the result of `op` lies."""
    (a, b), (c, d) = operands[0], operands[-1]
    match op:
        case Op.ADD:
            return a + c, b + d
        case Op.SUB:
            return a - d, b - c
        case Op.MUL | Op.AND | Op.JOINT:
            return a * c, a * d, b * c, b * d
        case Op.MIN:
            return min(a, c), min(b, d)
        case Op.MAX | Op.OR:
            return max(a, c), max(b, d)
        case Op.LT:
            return b < c, a < d
        case Op.LE:
            return b <= c, a <= d
        case Op.EQ:
            return 0, a <= d and c <= b
        case Op.NE:
            return 0, 1
        case Op.NOT:
            return 1 - a, 1 - b
        case Op.WHERE:
            return *operands[1], c, d
    return _ANY


def cone_of_influence(rules: Rules, graph: Graph, roots: Sequence[Node]) -> int:
    """The mask of the variables that `roots` read, and of all that bears on how those change."""
    masks = supports(graph, [*roots, *rules.expressions])

    def reads(commands: Iterable[Command]) -> int:
        nodes = (node for c in commands for b in c.branches for node in (c.guard, b.guard, b.rate))
        return reduce(or_, map(masks.__getitem__, nodes), 0)

    needs = dict.fromkeys(graph.variables, 0)
    for _, parts in rules.actions:
        commands = [command for part in parts for command in part]
        shared = reads(commands) if len(parts) > 1 else 0
        for command in commands:
            for _, guard, rate, update in command.branches:
                for old, new in update.items():
                    needs[old] |= shared | masks[command.guard] | masks[guard] | masks[rate]
                    needs[old] |= masks[new]
    fresh = reduce(or_, map(masks.__getitem__, roots), 0)
    if not rules.continuous:  # all commands share the probability of a step
        fresh |= reads(rules.commands)
    cone = 0
    while fresh:
        cone |= fresh
        fresh = reduce(or_, (needs[graph.variables[i]] for i in bits(fresh))) & ~cone
    return cone


def sliced(rules: Rules, graph: Graph, roots: Sequence[Node]) -> Rules:
    """The rules under which the variables that have no bearing on `roots` stay at their start."""
    kept = {graph.variables[i] for i in bits(cone_of_influence(rules, graph, roots))}

    def cut(command: Command) -> Command:
        branches = [
            Branch(*branch[:-1], {old: new for old, new in branch.update.items() if old in kept})
            for branch in command.branches
        ]
        return command._replace(branches=branches)

    def matters(commands: Iterable[Command]) -> bool:
        return not rules.continuous or any(b.update for c in commands for b in c.branches)

    actions = []
    for name, parts in rules.actions:
        parts = [list(map(cut, part)) for part in parts]
        if len(parts) == 1:
            parts = [[command for command in parts[0] if matters([command])]]
        if any(map(matters, parts)):
            actions.append(Action(name, parts))
    return replace(rules, actions=actions)


def balanced(graph: Graph, roots: Sequence[Node]) -> dict[Node, Node]:
    """An equal of each node below `roots`, in which a + b + c + ... is a tree and no long chain."""
    nodes, whole = graph.below(roots), whole_nodes(graph, roots)
    users: dict[Node, list[Op]] = {root: [Op.CONSTANT] for root in roots}
    for node in nodes:
        for operand in graph.operands[node]:
            users.setdefault(operand, []).append(graph.ops[node])
    equal: dict[Node, Node] = {}
    open_nests: dict[Node, list[Node]] = {}
    for node in nodes:
        op, operands = graph.ops[node], graph.operands[node]
        if op in (Op.ADD, Op.AND, Op.OR) and node in whole:  # real sums would round otherwise
            terms, more = (open_nests.pop(x, None) or [equal[x]] for x in operands)
            terms += more
            if users[node] == [op]:
                open_nests[node] = terms
            else:
                equal[node] = graph.join(op, terms)
        elif any(open_nests.keys() & operands):
            parts = (graph.join(op, open_nests.pop(x, None) or [equal[x]]) for x in operands)
            equal[node] = graph.apply(op, *parts)
        else:
            equal[node] = graph.apply(op, *map(equal.__getitem__, operands)) if operands else node
    return equal
