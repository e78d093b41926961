"""Static analysis of rules: interval arithmetic, the cone of influence, and slicing.

See Moore, Interval Analysis (1966), and Clarke, Grumberg and Peled, Model Checking (1999).
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, TypeAlias

from rarely.models.language._graph import FALSE, Graph, Node
from rarely.models.language._machine import Op, fold
from rarely.models.language._rules import Action, Command, Rules

Box: TypeAlias = Mapping[Node, Any]  # (low, high) by node

_ANY = (-math.inf, math.inf)
_MOST_BOXES = 50_000  # that a search for states tries: some seconds


def _union(masks: Mapping[Node, int], nodes: Iterable[Node]) -> int:
    """Of the masks of `nodes`."""
    return reduce(or_, map(masks.__getitem__, nodes), 0)


def supports(graph: Graph, roots: Iterable[Node]) -> dict[Node, int]:
    """The variables that each node below `roots` reads, with bit i for variable i."""
    masks = {node: 1 << i for i, node in enumerate(graph.variables)}
    for node in graph.below(roots):
        masks.setdefault(node, _union(masks, graph.operands[node]))
    return masks


def bits(mask: int) -> list[int]:
    """The variables of a mask, by their indices."""
    return [i for i in range(mask.bit_length()) if mask >> i & 1]


def occurrences(graph: Graph, roots: Sequence[Node]) -> Counter[int]:
    """By variable, how many terms of it alone `roots` hold when they are written out."""
    masks = supports(graph, roots)
    counts = Counter(roots)
    found: Counter[int] = Counter()
    for node in reversed(graph.below(roots)):
        if masks[node].bit_count() == 1:
            found[masks[node].bit_length() - 1] += counts[node]
        else:
            for operand in graph.operands[node]:
                counts[operand] += counts[node]
    return found


def limits(rules: Rules, graph: Graph) -> dict[Node, Any]:
    """The variables' ranges."""
    return dict(zip(graph.variables, map(tuple, rules.limits.T.tolist()), strict=True))


def ranges(rules: Rules, graph: Graph, roots: Sequence[Node]) -> list[tuple[float, float]]:
    """For each root, (low, high) that holds all its values."""
    known = intervals(graph, roots, limits(rules, graph))
    return [known[root] for root in roots]


def intervals(graph: Graph, roots: Iterable[Node], box: Box, calculate: Any = fold) -> Box:
    """The range of each node below `roots` within `box`, by interval arithmetic."""
    known = dict(box)
    for node in graph.below(roots, box):
        if node not in known:
            if node in graph.values:
                ends = [graph.values[node]]
            else:
                ends = _ends(calculate, graph.ops[node], *map(known.get, graph.operands[node]))
            known[node] = _ANY if any(map(math.isnan, ends)) else (min(ends), max(ends))
    return known


def _ends(calculate: Callable[..., float], op: Op, *operands: Any) -> Any:
    """Values between whose least and greatest the result of `op` lies."""
    a, b = operands[0]
    c, d = operands[-1]
    match op:
        case Op.WHERE:
            return operands[1] * bool(a or b) + (c, d) * (a <= 0 <= b)
        case _ if a == b and c == d and op != Op.LOOKUP:
            return [calculate(op.value, a, c)]
        case Op.EQ | Op.NE if a <= d and c <= b:
            return 0.0, 1.0
    if op in (Op.MOD, Op.LOOKUP) or (op == Op.DIV and c <= 0 <= d) or (op == Op.POW and a < 0):
        return _ANY
    # What is left is monotone in each operand, so its extremes lie at the ends of their ranges.
    return [calculate(op.value, x, y) for x in (a, b) for y in (c, d)]


def states_where(graph: Graph, condition: Node, box: Box) -> Iterator[Box]:
    """The points of `box` at which `condition` holds, by branch and prune."""
    pending = [dict(box)]
    for _ in range(_MOST_BOXES):
        if not pending:
            return
        box = pending.pop()
        if intervals(graph, [condition], box)[condition][1]:
            widest = max(box, key=lambda x: box[x][1] - box[x][0], default=FALSE)
            low, high = box.get(widest, (0, 0))
            if low == high:
                yield box
            else:
                middle = (low + high) // 2
                pending += [box | {widest: half} for half in ((middle + 1, high), (low, middle))]
    raise ValueError("the search for the state that init ... endinit means takes too long")


def cone_of_influence(
    rules: Rules, graph: Graph, roots: Sequence[Node], ends: Collection[Node] = ()
) -> int:
    """The mask of the variables that `roots` read, and of all that bears on how those change.

    What bears on the variables `ends` is left out.
    """
    masks = supports(graph, [*roots, *rules.expressions])
    needs = dict.fromkeys(graph.variables, 0)
    for action in rules.actions:
        # Probabilities sum to 1 in each command, but the rates of modules multiply.
        is_joint = rules.continuous and len(action.parts) > 1
        shared = _union(masks, _timing(action.commands)) if is_joint else 0
        for command in action.commands:
            own = shared | masks[command.guard] * rules.continuous
            for _, guard, rate, update, _ in command.branches:
                for old, new in update.items():
                    needs[old] |= own | _union(masks, (guard, rate, new))
    needs.update(dict.fromkeys(ends, 0))
    fresh = _union(masks, [*roots, *ends])
    if not rules.continuous and len(rules.commands) > 1:  # the enabled ones share a step
        fresh |= _union(masks, (command.guard for command in rules.commands))
    cone = 0
    while fresh:
        cone |= fresh
        fresh = _union(needs, (graph.variables[i] for i in bits(fresh))) & ~cone
    return cone


def _timing(commands: Iterable[Command]) -> list[Node]:
    """The guards and rates of `commands`."""
    return [node for c in commands for b in c.branches for node in (c.guard, b.guard, b.rate)]


def sliced(rules: Rules, graph: Graph, roots: Sequence[Node]) -> Rules:
    """The rules under which the variables that have no bearing on `roots` stay at their start."""
    if not rules.continuous:  # any probability may be at fault
        roots = [*roots, *_timing(rules.commands)]
    roots = [*roots, *(node for c in rules.clocks if c.earns for node in (c.guard, c.earns))]
    kept = {graph.variables[i] for i in bits(cone_of_influence(rules, graph, roots))}

    def cut(command: Command) -> Command:
        """Without the updates of variables that are not kept."""
        branches = [
            branch._replace(update={old: new for old, new in branch.update.items() if old in kept})
            for branch in command.branches
        ]
        return command._replace(branches=branches)

    keys = dict(rules.paid)
    paid = {c.rule for a in rules.actions for c in a.commands if a.name in keys or c.rule in keys}

    def matters(command: Command) -> bool:
        """In discrete time even a command that changes nothing takes a step."""
        changes = any(branch.update for branch in command.branches)
        return not rules.continuous or changes or command.rule in paid

    actions = []
    for name, parts in rules.actions:
        parts = [list(map(cut, part)) for part in parts]
        if len(parts) == 1:
            parts = [list(filter(matters, parts[0]))]
        actions.append(Action(name, parts))
    return replace(rules, actions=[a for a in actions if any(map(matters, a.commands))])
