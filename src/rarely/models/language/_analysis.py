"""What can be told of rules without running them: ranges, dependencies, and what may be dropped."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

from rarely.models.language._graph import Graph, Node
from rarely.models.language._machine import Op
from rarely.models.language._rules import Action, Branch, Command, Rules

_ANY = (-math.inf, math.inf)


def supports(graph: Graph, roots: Iterable[Node]) -> dict[Node, int]:
    """The variables that each node below `roots` reads, with bit i for variable i."""
    masks = {node: 1 << i for i, node in enumerate(graph.variables)}
    for node in graph.below(roots):
        masks.setdefault(node, reduce(or_, map(masks.__getitem__, graph.operands[node]), 0))
    return masks


def bits(mask: int) -> list[int]:
    """The variables of a mask, by their indices."""
    return [i for i in range(mask.bit_length()) if mask >> i & 1]


def occurrences(graph: Graph, roots: Sequence[Node]) -> Counter[int]:
    """By variable, how many terms of it alone `roots` hold when they are written out."""
    masks, counts = supports(graph, roots), Counter(roots)
    found: Counter[int] = Counter()
    for node in reversed(graph.below(roots)):
        if masks[node].bit_count() == 1:
            found[masks[node].bit_length() - 1] += counts[node]
        else:
            for operand in graph.operands[node]:
                counts[operand] += counts[node]
    return found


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


def cone_of_influence(
    rules: Rules, graph: Graph, roots: Sequence[Node], ends: Collection[Node] = ()
) -> int:
    """The mask of the variables that `roots` read, and of all that bears on how those change.

    What bears on the variables `ends` is left out.
    """
    masks = supports(graph, [*roots, *rules.expressions])

    def reads(nodes: Iterable[Node]) -> int:
        return reduce(or_, map(masks.__getitem__, nodes), 0)

    needs = dict.fromkeys(graph.variables, 0)
    for _, parts in rules.actions:
        commands = [command for part in parts for command in part]
        branches = [(command, branch) for command in commands for branch in command.branches]
        # Probabilities sum to 1 in each command, but the rates of modules multiply.
        own = [reads([c.guard, b.guard, b.rate][not rules.continuous :]) for c, b in branches]
        shared = reduce(or_, own, 0) * (rules.continuous and len(parts) > 1)
        for mask, (_, branch) in zip(own, branches, strict=True):
            for old, new in branch.update.items():
                needs[old] |= shared | mask | masks[new]
    needs.update(dict.fromkeys(ends, 0))
    fresh = reads([*roots, *ends])
    if not rules.continuous and len(rules.commands) > 1:  # the enabled ones share a step
        fresh |= reads(command.guard for command in rules.commands)
    cone = 0
    while fresh:
        cone |= fresh
        fresh = reduce(or_, (needs[graph.variables[i]] for i in bits(fresh))) & ~cone
    return cone


def sliced(rules: Rules, graph: Graph, roots: Sequence[Node]) -> Rules:
    """The rules under which the variables that have no bearing on `roots` stay at their start."""
    if not rules.continuous:  # any probability may be at fault
        branches = (branch for command in rules.commands for branch in command.branches)
        roots = [*roots, *(node for b in branches for node in (b.guard, b.rate))]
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
