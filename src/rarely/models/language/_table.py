"""A model's rules written out again, to be read in a notebook."""

import html
from collections.abc import Iterator
from functools import partial
from itertools import islice

from rarely.models.language._graph import FALSE, TRUE, Node
from rarely.models.language._machine import Op
from rarely.models.language._rules import UNBOUNDED, Rules
from rarely.models.language._scope import BINARY, Scope
from rarely.models.language._syntax import BINDING

_ROWS = 20  # of a table: about a screenful
_DEPTH = 12  # of an expression, which written out may be exponentially long
_WIDTH = 120  # of an expression, in characters
_ENDLESS = dict(zip(UNBOUNDED, ("−∞", "∞"), strict=True))
_SIGNS = {BINARY[sign]: sign for sign in ("|", "&", "=", "!=", "<", "<=", "+", "-", "*", "/")}


def tables(rules: Rules, scope: Scope) -> str:
    """HTML tables of the variables, the events and the labels."""
    graph = scope.graph
    names = {term.node: name for name, term in reversed(scope.terms.items()) if name[0] != '"'}

    def written(node: Node, outer: float = 0, depth: int = _DEPTH) -> str:
        """In brackets if it binds less tightly than `outer`."""
        op = graph.ops[node]
        operands = graph.operands[node]
        if op == Op.CONSTANT:
            return f"{graph.values[node]:.10g}"
        if node in names or not depth:
            return names.get(node, "…")
        inner = partial(written, depth=depth - 1)
        if op == Op.NOT:
            return "!" + inner(operands[0], BINDING["^"])
        if op == Op.WHERE:
            return "({} ? {} : {})".format(*map(inner, operands))
        if op not in _SIGNS:
            return f"{op.name.lower()}({', '.join(map(inner, operands))})"
        sign = _SIGNS[op]
        left, right = operands
        if "<" in sign and left in graph.values:
            sign = sign.replace("<", ">")
            left, right = right, left
        binding = BINDING[sign]
        text = f"{inner(left, binding)} {sign} {inner(right, binding + (sign not in '|&+*'))}"
        return f"({text})" if binding < outer else text

    def write(node: Node, boolean: bool = False) -> str:
        if boolean and node in (FALSE, TRUE):
            return "true" if node else "false"
        text = written(node)
        return text[:_WIDTH] + " …" * (len(text) > _WIDTH)

    def variables() -> Iterator[list[str]]:
        yield ["variable", "range", "start"]
        for name, low, high, start, boolean in rules.variables:
            span = f"{_ENDLESS.get(low, low)} to {_ENDLESS.get(high, high)}"
            yield [name, "bool", str(bool(start))] if boolean else [name, span, str(start)]

    def events() -> Iterator[list[str]]:
        yield ["event", "when", "rate" if rules.continuous else "probability", "update"]
        for action in rules.actions:
            for command in action.commands:
                for rule, guard, rate, update, _ in command.branches:
                    name = rule.removeprefix("the command of ").removeprefix("events[").strip("']")
                    changes = ", ".join(f"{write(old)} ← {write(x)}" for old, x in update.items())
                    when = write(command.guard if guard == TRUE else guard, boolean=True)
                    name += action.name and f" [{action.name}]"
                    yield [name, when, str(command.delay or write(rate)), changes]

    def labels() -> Iterator[list[str]]:
        yield ["label", "holds when"]
        for name, node in scope.labels.items():
            yield [f'"{name}"', write(node, boolean=True)]

    return _table(variables()) + _table(events()) + _table(labels())


def _table(rows: Iterator[list[str]]) -> str:
    """The first row is the head. A table of no others is left out."""
    head, *shown = islice(rows, _ROWS + 2)
    if len(shown) > _ROWS:
        shown[-1] = ["…"] * len(head)

    def line(tag: str, cells: list[str]) -> str:
        parts = (f'<{tag} style="text-align: left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(line("td", row) for row in shown)
    return body and f'<table class="dataframe"><thead>{line("th", head)}</thead>{body}</table>'
